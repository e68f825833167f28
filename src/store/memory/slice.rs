//! A time slice: the records of one shard that expire at about the same time.

use hashbrown::HashTable;

use super::sharded::index_from;
use crate::clock::NANOS_PER_SECOND;
use crate::store::rules::{Record, State};

/// A whole second on the store's clock.
pub(super) type Second = u32;

/// The expiry of a record that never expires. No clock reading reaches it.
pub(super) const NEVER: Second = Second::MAX;

/// The second that this time lies in.
pub(super) fn second_of(nanos: u64) -> Second {
    (nanos / NANOS_PER_SECOND).min(u64::from(NEVER - 1)) as Second
}

/// The first whole second in which a record with this expiry is gone.
pub(super) fn expiry_second(nanos: u64) -> Second {
    nanos.div_ceil(NANOS_PER_SECOND).try_into().unwrap_or(NEVER)
}

/// 96 bits of a keyed hash of a record's name. A collision refuses a request and never admits one.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub(super) struct Fingerprint(pub(super) u64, pub(super) u32);

/// A record with its name, and with a hash of the owner whose share it counts against.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) name: Fingerprint,
    pub(super) owner: u32,
    pub(super) record: Record,
}

impl Entry {
    pub(super) fn expires(&self) -> Second {
        expiry_second(self.record.expires)
    }
}

/// An entry that is done and bound to no body, in 20 bytes. Nearly all entries are like this.
struct Compact {
    name: Fingerprint,
    owner: u32,
    expires: Second,
}

impl Compact {
    fn expand(&self) -> Entry {
        let expires = u64::from(self.expires) * NANOS_PER_SECOND;
        let record = Record { state: State::Done, body: None, expires };
        Entry { name: self.name, owner: self.owner, record }
    }
}

/// A fingerprint is already a keyed hash, so the tables use its bits as they are.
pub(super) struct Slice {
    /// A table that grows moves all its entries at once, which stalls one request. Many small
    /// tables keep that stall short.
    compact: Box<[HashTable<Compact>]>,
    /// Leases, records that are bound to a body, and increasing nonces.
    full: HashTable<Entry>,
}

impl Slice {
    pub(super) fn new(tables: usize) -> Self {
        Self { compact: (0..tables).map(|_| HashTable::new()).collect(), full: HashTable::new() }
    }

    fn table_of(&self, name: Fingerprint) -> usize {
        index_from(name.1, self.compact.len())
    }

    pub(super) fn get(&self, name: Fingerprint) -> Option<Entry> {
        if let Some(entry) = self.full.find(name.0, |entry| entry.name == name) {
            return Some(*entry);
        }
        self.compact[self.table_of(name)].find(name.0, |it| it.name == name).map(Compact::expand)
    }

    /// Adds an entry whose name is not in the slice.
    pub(super) fn insert(&mut self, entry: Entry) {
        let Entry { name, owner, record } = entry;
        if record.state == State::Done && record.body.is_none() {
            let compact = Compact { name, owner, expires: entry.expires() };
            self.compact[self.table_of(name)].insert_unique(name.0, compact, |it| it.name.0);
        } else {
            self.full.insert_unique(name.0, entry, |it| it.name.0);
        }
    }

    pub(super) fn remove(&mut self, name: Fingerprint) {
        let table = self.table_of(name);
        if let Ok(found) = self.full.find_entry(name.0, |it| it.name == name) {
            found.remove();
        } else if let Ok(found) = self.compact[table].find_entry(name.0, |it| it.name == name) {
            found.remove();
        }
    }

    /// The owner and the expiry of each record that is live at `now`.
    pub(super) fn live(&self, now: Second) -> impl Iterator<Item = (u32, Second)> {
        let compact = self.compact.iter().flatten().map(|entry| (entry.owner, entry.expires));
        let full = self.full.iter().map(|entry| (entry.owner, entry.expires()));
        compact.chain(full).filter(move |(_, expires)| *expires > now)
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        let compact: usize = self.compact.iter().map(HashTable::allocation_size).sum();
        compact + self.full.allocation_size()
    }
}
