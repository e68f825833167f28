//! A time slice: the records of one shard that expire at about the same time.

use super::entry::{Entry, Fingerprint, Second, second_of};
use super::sharded::index_from;
use super::table::Table;
use crate::clock::NANOS_PER_SECOND;

const RECENT: usize = 16;

pub(super) struct Slice {
    /// The latest entries. A write to a large table misses the processor's cache, and several made
    /// together wait for memory only once. A lease is usually settled while it is still here.
    recent: Vec<Entry>,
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
        Self { recent: Vec::new(), tables, turn: 0, exhausted: Default::default() }
    }

    fn table_of(&self, name: Fingerprint) -> usize {
        index_from(name.1, self.tables.len())
    }

    pub(super) fn get(&self, name: Fingerprint) -> Option<Entry> {
        let recent = self.recent.iter().rfind(|entry| entry.name == name).copied();
        recent.or_else(|| self.tables[self.table_of(name)].get(name))
    }

    /// Adds an entry whose name is not in the slice.
    pub(super) fn insert(&mut self, mut entry: Entry, now: u64) {
        if entry.record.may_be_forgotten(now) {
            // A table would round this time up, and so keep the record for the rest of the second.
            entry.record.needed_until -= entry.record.needed_until % NANOS_PER_SECOND;
            self.exhausted.1.clear();
        }
        if self.recent.len() == RECENT {
            self.file_recent();
        }
        self.recent.push(entry);
    }

    fn file_recent(&mut self) {
        while let Some(entry) = self.recent.pop() {
            self.tables[self.table_of(entry.name)].insert(entry);
        }
    }

    pub(super) fn remove(&mut self, name: Fingerprint) {
        match self.recent.iter().rposition(|entry| entry.name == name) {
            Some(at) => _ = self.recent.swap_remove(at),
            None => self.tables[self.table_of(name)].remove(name),
        }
    }

    /// The owner and the expiry of each record that is live at `now`.
    pub(super) fn live(&self, now: Second) -> impl Iterator<Item = (u32, Second)> {
        let recent = self.recent.iter().map(|entry| (entry.owner, entry.expires()));
        self.tables
            .iter()
            .flat_map(Table::expiries)
            .chain(recent)
            .filter(move |(_, expires)| *expires > now)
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
        self.file_recent();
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
        self.tables.iter().map(Table::bytes).sum::<usize>() + size_of_val(&*self.recent)
    }
}
