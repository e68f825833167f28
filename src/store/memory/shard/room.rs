//! Whether a shard has room for an owner's record, and what it forgets to make some.

use super::Shard;
use crate::store::memory::entry::{Second, second_of};
use crate::store::pressure::{Pressure, is_nearly_full};
use crate::sync::lock;

/// The live records in a shard, and how many of them one owner holds.
#[derive(Clone, Copy)]
struct Usage {
    total: usize,
    held: usize,
}

impl Usage {
    /// An owner may add a record only while it holds fewer records than the shard has free slots.
    /// So this must stay below the capacity.
    fn demand(self) -> usize {
        self.total + self.held
    }
}

impl Shard {
    /// Says whether `owner` may add a record, after forgetting old deliveries if that helps.
    pub(super) fn make_room(&mut self, owner: u32, is_delivery: bool) -> bool {
        let stored: usize = self.slices.iter().map(|handle| handle.len as usize).sum();
        if !self.is_nearly_full(Usage { total: stored, held: stored }) {
            return true;
        }
        // A stale count can only be too high. So slices are counted again only before a warning,
        // and before anything is forgotten or refused.
        let mut usage = self.usage(owner, false);
        let now = second_of(self.now);
        if self.is_nearly_full(usage) && now >= self.next_warning {
            // Counting takes about a millisecond for each 100,000 records.
            self.next_warning = now.saturating_add(1 + (stored / 100_000) as Second);
            usage = self.usage(owner, true);
            self.pressure = self.is_nearly_full(usage).then_some(Pressure::NearlyFull);
        }
        if usage.demand() >= self.capacity {
            usage = self.usage(owner, true);
        }
        while usage.demand() >= self.capacity {
            if !self.forget_for(owner, usage, is_delivery) {
                return false;
            }
            self.pressure = Some(Pressure::Forgetting);
            usage = self.usage(owner, false);
        }
        true
    }

    /// The demand of the owner that holds the most. Counting anew would stall requests, so this
    /// includes the expired records of a slice that has not ended.
    pub(in crate::store::memory) fn greatest_demand(&mut self) -> usize {
        let total = self.usage(0, false).total;
        let shares = self.slices.iter().filter_map(|handle| handle.shares.as_ref());
        Usage { total, held: shares.map(|it| it.most_held()).sum() }.demand()
    }

    fn is_nearly_full(&self, usage: Usage) -> bool {
        is_nearly_full(usage.demand() as u64, self.capacity as u64)
    }

    fn usage(&mut self, owner: u32, exact: bool) -> Usage {
        let (now, mut usage) = (second_of(self.now), Usage { total: 0, held: 0 });
        for handle in &mut self.slices {
            let kept = handle.shares.take().filter(|it| !exact || now < it.exact_until);
            let shares = kept.unwrap_or_else(|| Box::new(handle.count(now)));
            usage.total += shares.total;
            usage.held += shares.held_by(owner);
            handle.shares = Some(shares);
        }
        usage
    }

    /// An owner that holds much of the shard gives up its own deliveries first. Other owners' go
    /// for a new delivery, but for an API request only when the shard is seven eighths full. Otherwise any
    /// holder of an API key could make the store forget them.
    fn forget_for(&mut self, owner: u32, usage: Usage, is_delivery: bool) -> bool {
        let holds_much = usage.held > self.capacity / 8;
        let others_could_help = usage.held < self.capacity.div_ceil(2);
        holds_much && self.forget_oldest(Some(owner))
            || others_could_help && (is_delivery || !holds_much) && self.forget_oldest(None)
    }

    /// Forgets some deliveries of `owner`, or of anyone, from the slice that ends first.
    fn forget_oldest(&mut self, owner: Option<u32>) -> bool {
        self.slices.sort_by_key(|handle| handle.end);
        self.slices.iter_mut().any(|handle| {
            let Some(slice) = handle.slice.upgrade() else { return false };
            let forgotten = lock(&slice).forget_oldest(owner, self.now);
            handle.len -= forgotten.len() as u32;
            for entry in &forgotten {
                handle.shares.iter_mut().for_each(|shares| shares.remove(entry.owner));
                let now = second_of(self.now);
                self.forgotten.add(entry.name, entry.expires(), now, self.capacity);
            }
            !forgotten.is_empty()
        })
    }
}
