//! A small part of a time slice, in which each kind of record takes as few bytes as it can.

use std::num::NonZeroU32;

use hashbrown::HashTable;

use super::entry::{Entry, Fingerprint, NEVER, Second, expiry_second};
use crate::clock::NANOS_PER_SECOND;
use crate::store::rules::{Record, State};

/// An entry that is done and bound to nothing, in 20 bytes.
struct Done {
    name: Fingerprint,
    owner: u32,
    expires: Second,
}

impl Done {
    fn expand(&self) -> Entry {
        let record = Record::new(State::Done, u64::from(self.expires) * NANOS_PER_SECOND);
        Entry { name: self.name, owner: self.owner, record }
    }
}

/// The same for a delivery, which may be forgotten from the second `needed_until`.
struct Forgettable {
    done: Done,
    needed_until: Second,
    variant: Option<NonZeroU32>,
}

impl Forgettable {
    fn expand(&self) -> Entry {
        let mut entry = self.done.expand();
        entry.record.variant = self.variant;
        if self.needed_until != NEVER {
            entry.record.needed_until = u64::from(self.needed_until) * NANOS_PER_SECOND;
        }
        entry
    }
}

/// A fingerprint is already a keyed hash, so the hash tables use its bits as they are.
#[derive(Default)]
pub(super) struct Table {
    done: HashTable<Done>,
    forgettable: HashTable<Forgettable>,
    /// Leases, records that are bound to a body, and increasing nonces.
    other: HashTable<Entry>,
}

impl Table {
    pub(super) fn get(&self, name: Fingerprint) -> Option<Entry> {
        let done = || self.done.find(name.0, |it| it.name == name);
        let forgettable = || self.forgettable.find(name.0, |it| it.done.name == name);
        (self.other.find(name.0, |it| it.name == name).copied())
            .or_else(|| done().map(Done::expand))
            .or_else(|| forgettable().map(Forgettable::expand))
    }

    /// Adds an entry whose name is not in the table.
    pub(super) fn insert(&mut self, entry: Entry) {
        let Entry { name, owner, record } = entry;
        let done = Done { name, owner, expires: entry.expires() };
        let needed_until = expiry_second(record.needed_until);
        if record.state != State::Done || record.body.is_some() {
            self.other.insert_unique(name.0, entry, |it| it.name.0);
        } else if needed_until == NEVER && record.variant.is_none() {
            self.done.insert_unique(name.0, done, |it| it.name.0);
        } else {
            let forgettable = Forgettable { done, needed_until, variant: record.variant };
            self.forgettable.insert_unique(name.0, forgettable, |it| it.done.name.0);
        }
    }

    pub(super) fn remove(&mut self, name: Fingerprint) {
        if let Ok(found) = self.other.find_entry(name.0, |it| it.name == name) {
            found.remove();
        } else if let Ok(found) = self.done.find_entry(name.0, |it| it.name == name) {
            found.remove();
        } else if let Ok(found) = self.forgettable.find_entry(name.0, |it| it.done.name == name) {
            found.remove();
        }
    }

    /// The owner and the expiry of each entry.
    pub(super) fn expiries(&self) -> impl Iterator<Item = (u32, Second)> {
        let done = self.done.iter().chain(self.forgettable.iter().map(|it| &it.done));
        let other = self.other.iter().map(|entry| (entry.owner, entry.expires()));
        done.map(|it| (it.owner, it.expires)).chain(other)
    }

    /// Removes the oldest live deliveries that may be forgotten, and gives them.
    ///
    /// It takes up to an eighth of the deliveries of `owner`, or of everyone's, so that one pass
    /// over the table makes room for many claims.
    pub(super) fn forget_oldest(&mut self, owner: Option<u32>, now: u64) -> Vec<Entry> {
        let entries =
            self.forgettable.iter().map(Forgettable::expand).chain(self.other.iter().copied());
        let mut held = 0_usize;
        let mut oldest: Vec<_> = entries
            .filter(|entry| owner.is_none_or(|owner| owner == entry.owner))
            .inspect(|_| held += 1)
            .filter(|entry| entry.record.may_be_forgotten(now))
            .collect();
        let quota = held.div_ceil(8);
        if quota < oldest.len() {
            oldest.select_nth_unstable_by_key(quota, |entry| entry.record.needed_until);
            oldest.truncate(quota);
        }
        oldest.iter().for_each(|entry| self.remove(entry.name));
        // An old slice gets no new entries, and would keep its memory for days.
        self.forgettable.shrink_to(2 * self.forgettable.len(), |it| it.done.name.0);
        self.other.shrink_to(2 * self.other.len(), |it| it.name.0);
        oldest
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.done.allocation_size()
            + self.forgettable.allocation_size()
            + self.other.allocation_size()
    }
}
