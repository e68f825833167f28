//! Rate budgets, with a fixed cap on those that strangers can create.
//!
//! A budget is one number: the time at which it has refilled. That time changes with every
//! request, and a million budgets must fit in 32 MiB, so they are not kept in moka.

use std::time::Duration;

use hashbrown::HashTable;

use super::sharded::{Sharded, index_from};
use crate::Rate;
use crate::clock::NANOS_PER_SECOND;
use crate::rate::Spent;
use crate::store::contract::Verdict;
use crate::store::{self, Decision, Grant};

const VERIFIED_SHARDS: usize = 32;
const ANONYMOUS_SHARDS: usize = 96;
/// This many fit in a table of 16,384 buckets, each of 17 bytes.
const ANONYMOUS_PER_SHARD: usize = 11_000;
const OVERFLOW_CELLS_PER_SHARD: usize = 4096;
/// How often a shard that has room drops its refilled budgets. One with no room does so every second.
const PRUNE_INTERVAL: u64 = 15 * NANOS_PER_SECOND;

/// Where a budget is kept, its rate, and a request's cost.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    shard: usize,
    overflow_cell: usize,
    fingerprint: u64,
    rate: Rate,
    cost: u32,
}

impl Slot {
    /// The two numbers are independent hashes of the budget's name.
    pub(super) fn new(
        (fingerprint, placement): (u64, u64),
        budget: &store::Budget,
        cost: u32,
    ) -> Self {
        let shard = if budget.anonymous {
            VERIFIED_SHARDS + index_from(placement as u32, ANONYMOUS_SHARDS)
        } else {
            index_from(placement as u32, VERIFIED_SHARDS)
        };
        let overflow_cell = index_from((placement >> 32) as u32, OVERFLOW_CELLS_PER_SHARD);
        Self { shard, overflow_cell, fingerprint, rate: budget.rate, cost }
    }
}

pub(super) struct Budgets(Sharded<Shard>);

impl Budgets {
    pub(super) fn new() -> Self {
        Self(Sharded::new(VERIFIED_SHARDS + ANONYMOUS_SHARDS, |index| Shard {
            budgets: HashTable::new(),
            overflow_cells: Vec::new(),
            capacity: if index < VERIFIED_SHARDS { usize::MAX } else { ANONYMOUS_PER_SHARD },
            now: 0,
            pruned_at: 0,
        }))
    }

    /// How long until the budget has room, or `None` if it has room now. It spends nothing.
    pub(super) fn wait(&self, slot: Slot, now: u64) -> Option<Duration> {
        self.0.lock(slot.shard).try_spend(slot, now).err()
    }

    pub(super) fn charge(&self, slot: Slot, now: u64) -> Verdict {
        let mut shard = self.0.lock(slot.shard);
        match shard.try_spend(slot, now) {
            Ok(spent) => {
                shard.save(slot, spent);
                Ok(Grant { remaining: Some(spent.remaining), ..Grant::FREE })
            }
            Err(wait) => Err(Decision::Limited { wait }),
        }
    }

    /// Charges both budgets or neither.
    pub(super) fn charge_both(&self, a: Slot, b: Slot, now: u64) -> Verdict {
        // Locking in the order of the shards rules out a deadlock.
        let (a, b) = if a.shard <= b.shard { (a, b) } else { (b, a) };
        let mut first = self.0.lock(a.shard);
        let mut second = (a.shard != b.shard).then(|| self.0.lock(b.shard));
        match (first.try_spend(a, now), second.as_mut().unwrap_or(&mut first).try_spend(b, now)) {
            (Ok(of_a), Ok(of_b)) => {
                first.save(a, of_a);
                second.as_mut().unwrap_or(&mut first).save(b, of_b);
                Ok(Grant { remaining: Some(of_a.remaining.min(of_b.remaining)), ..Grant::FREE })
            }
            (of_a, of_b) => {
                Err(Decision::Limited { wait: of_a.err().max(of_b.err()).unwrap_or_default() })
            }
        }
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        let bytes =
            |shard: &Shard| shard.budgets.allocation_size() + size_of_val(&*shard.overflow_cells);
        self.0.each().map(|shard| bytes(&shard)).sum()
    }
}

#[derive(Clone, Copy)]
struct Budget {
    fingerprint: u64,
    refilled_at: u64,
}

struct Shard {
    budgets: HashTable<Budget>,
    /// Budgets that find no room in the table share these. There are none until that happens.
    overflow_cells: Vec<u64>,
    capacity: usize,
    /// The latest time that any caller has read. A thread that read the clock and then waited for
    /// the lock would otherwise find a spend that is later than its own reading, and
    /// lose the last request of a burst.
    now: u64,
    pruned_at: u64,
}

impl Shard {
    fn is_full(&self) -> bool {
        self.budgets.len() >= self.capacity
    }

    /// What one request would leave of the budget, or how long to wait. `save` makes it count.
    fn try_spend(&mut self, slot: Slot, now: u64) -> Result<Spent, Duration> {
        self.now = self.now.max(now);
        let interval = if self.is_full() { NANOS_PER_SECOND } else { PRUNE_INTERVAL };
        if self.now - self.pruned_at >= interval {
            self.prune();
        }
        let found = self.budgets.find(slot.fingerprint, |it| it.fingerprint == slot.fingerprint);
        // A budget that is not in the table may have been spent in its cell, so it starts there.
        let in_cell = || self.overflow_cells.get(slot.overflow_cell).copied().unwrap_or(0);
        slot.rate.spend(
            found.map_or_else(in_cell, |budget| budget.refilled_at),
            self.now,
            slot.cost,
        )
    }

    fn save(
        &mut self,
        Slot { fingerprint, overflow_cell, .. }: Slot,
        Spent { refilled_at, .. }: Spent,
    ) {
        let is_full = self.is_full();
        let saved = match self.budgets.find_mut(fingerprint, |it| it.fingerprint == fingerprint) {
            Some(budget) => &mut budget.refilled_at,
            None if is_full => {
                self.overflow_cells.resize(OVERFLOW_CELLS_PER_SHARD, 0);
                &mut self.overflow_cells[overflow_cell]
            }
            None => return self.insert(Budget { fingerprint, refilled_at }),
        };
        *saved = refilled_at.max(*saved);
    }

    fn insert(&mut self, budget: Budget) {
        self.budgets.insert_unique(budget.fingerprint, budget, |it| it.fingerprint);
    }

    /// Drops the budgets that have refilled, since those are the same as none. The table is
    /// built anew, because deleting in place leaves tombstones that make it double in size.
    fn prune(&mut self) {
        let now = self.now;
        self.pruned_at = now;
        if self.budgets.iter().any(|budget| budget.refilled_at <= now) {
            let budgets = std::mem::take(&mut self.budgets).into_iter();
            budgets
                .filter(|budget| budget.refilled_at > now)
                .for_each(|budget| self.insert(budget));
        }
        if self.overflow_cells.iter().all(|&refilled_at| refilled_at <= now) {
            self.overflow_cells = Vec::new();
        }
    }
}
