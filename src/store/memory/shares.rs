//! How many live records each owner holds in one shard.

use std::collections::HashMap;

use super::slice::Second;

/// A count that follows additions and deletions, but not expiry. It is exact during the second in
/// which it was made, and can only be too high afterwards.
pub(super) struct Shares {
    pub(super) counted_at: Second,
    total: usize,
    held: HashMap<u32, usize>,
}

impl Shares {
    pub(super) fn new(counted_at: Second) -> Self {
        Self { counted_at, total: 0, held: HashMap::new() }
    }

    /// An owner may add a record only while it holds fewer than remain free.
    pub(super) fn has_room(&self, owner: u32, capacity: usize) -> bool {
        self.held.get(&owner).copied().unwrap_or(0) < capacity.saturating_sub(self.total)
    }

    pub(super) fn add(&mut self, owner: u32) {
        self.total += 1;
        *self.held.entry(owner).or_default() += 1;
    }

    pub(super) fn remove(&mut self, owner: u32) {
        self.total = self.total.saturating_sub(1);
        self.held.entry(owner).and_modify(|held| *held = held.saturating_sub(1));
    }
}
