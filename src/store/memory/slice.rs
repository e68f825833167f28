//! A time slice: the records of one shard that expire at about the same time.

use super::entry::{Entry, Fingerprint, Second, second_of};
use super::sharded::index_from;
use super::table::Table;
use crate::clock::NANOS_PER_SECOND;

pub(super) struct Slice {
    /// A table that grows moves all its entries at once, which stalls one request. Many small
    /// tables keep that stall short.
    tables: Box<[Table]>,
    /// The table that is next to forget its oldest deliveries.
    turn: usize,
    /// The owners for whom nothing could be forgotten in this second. `None` is everyone. Without
    /// it, a full store would be searched for each request that it refuses.
    exhausted: (Second, Vec<Option<u32>>),
}

impl Slice {
    pub(super) fn new(tables: usize) -> Self {
        let tables = (0..tables).map(|_| Table::default()).collect();
        Self { tables, turn: 0, exhausted: Default::default() }
    }

    fn table_of(&self, name: Fingerprint) -> usize {
        index_from(name.1, self.tables.len())
    }

    pub(super) fn get(&self, name: Fingerprint) -> Option<Entry> {
        self.tables[self.table_of(name)].get(name)
    }

    /// Adds an entry whose name is not in the slice.
    pub(super) fn insert(&mut self, mut entry: Entry, now: u64) {
        if entry.record.may_be_forgotten(now) {
            // A table would round this time up, and so keep the record for the rest of the second.
            entry.record.needed_until -= entry.record.needed_until % NANOS_PER_SECOND;
            self.exhausted.1.clear();
        }
        self.tables[self.table_of(entry.name)].insert(entry);
    }

    pub(super) fn remove(&mut self, name: Fingerprint) {
        self.tables[self.table_of(name)].remove(name);
    }

    /// The owner and the expiry of each record that is live at `now`.
    pub(super) fn live(&self, now: Second) -> impl Iterator<Item = (u32, Second)> {
        self.tables.iter().flat_map(Table::expiries).filter(move |(_, expires)| *expires > now)
    }

    /// As [`Table::forget_oldest`], in the next table that has something to forget. Names are
    /// spread at random, so one table's oldest deliveries are among the slice's oldest.
    pub(super) fn forget_oldest(&mut self, owner: Option<u32>, now: u64) -> Vec<Entry> {
        if self.exhausted.0 != second_of(now) {
            self.exhausted = (second_of(now), Vec::new());
        }
        if self.exhausted.1.contains(&owner) {
            return Vec::new();
        }
        for _ in 0..self.tables.len() {
            self.turn = (self.turn + 1) % self.tables.len();
            let forgotten = self.tables[self.turn].forget_oldest(owner, now);
            if !forgotten.is_empty() {
                return forgotten;
            }
        }
        self.exhausted.1.push(owner);
        Vec::new()
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.tables.iter().map(Table::bytes).sum()
    }
}
