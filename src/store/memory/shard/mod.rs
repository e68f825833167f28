//! One shard of the records. Its lock makes a claim atomic across all of its time slices.

mod room;

use std::sync::{Arc, Mutex, Weak};

use smallvec::SmallVec;

use super::cache::SliceCache;
use super::entry::{Entry, Fingerprint, Second, second_of};
use super::forgotten::Forgotten;
use super::shares::Shares;
use super::slice::Slice;
use crate::store::contract::Verdict;
use crate::store::pressure::Pressure;
use crate::store::rules::{self, Known, Ruling, Settled};
use crate::store::{Claim, Settlement};
use crate::sync::lock;

/// A slice outlives a record by at most the record's lifetime divided by this. Wider slices keep
/// expired records in memory for longer, and narrower ones leave more slices to search.
const MAX_OVERSTAY_DIVISOR: u32 = 3;

/// A slice gets one table for each this many records that its shard has room for.
const RECORDS_PER_TABLE: usize = 65_536;

pub(super) struct Shard {
    /// The slices that have not ended, oldest first.
    slices: SmallVec<[SliceHandle; 5]>,
    pub(super) capacity: usize,
    forgotten: Forgotten,
    /// The latest time that any caller has read, so that time never runs backwards in a shard.
    now: u64,
    /// From 0 to 255. It makes the shards' slices end at different times, so that no single
    /// request pays for freeing them all.
    stagger: u8,
    /// What the last claim found, for the caller to log once it has unlocked the shard.
    pub(super) pressure: Option<Pressure>,
    /// The second from which the shard looks again whether it is nearly full.
    next_warning: Second,
}

struct SliceHandle {
    slice: Weak<Mutex<Slice>>,
    end: Second,
    /// The entries in the slice, expired ones included.
    len: u32,
    /// These are counted only once an owner could be near the end of its share.
    shares: Option<Box<Shares>>,
}

impl SliceHandle {
    fn count(&self, now: Second) -> Shares {
        match self.slice.upgrade() {
            Some(slice) => Shares::count(lock(&slice).live(now)),
            None => Shares::count(std::iter::empty()),
        }
    }
}

/// A live entry, and the slice that holds it.
struct Found {
    entry: Entry,
    index: usize,
    slice: Arc<Mutex<Slice>>,
}

impl Shard {
    pub(super) fn new(capacity: usize, stagger: u8) -> Self {
        let (slices, forgotten) = Default::default();
        Self { slices, capacity, forgotten, now: 0, stagger, pressure: None, next_warning: 0 }
    }

    /// Moves the shard's time on, and lets go of the slices that have ended.
    pub(super) fn advance(&mut self, now: u64) {
        self.now = self.now.max(now);
        let second = second_of(self.now);
        self.slices.retain(|handle| handle.end > second);
    }

    /// Decides on the claim. `charge` spends the budget.
    pub(super) fn claim(
        &mut self,
        cache: &SliceCache,
        (name, owner): (Fingerprint, u32),
        claim: &Claim,
        predates_store: bool,
        charge: impl FnOnce() -> Verdict,
    ) -> Verdict {
        let (found, now) = (self.find(name), self.now);
        let may_be_lost = predates_store
            || found.is_none()
                && claim.keep_when_full.is_some()
                && self.forgotten.may_have(name, second_of(now));
        // No record here outlives a release, so none has a former name.
        let known =
            Known { record: found.as_ref().map(|it| it.entry.record), former: &[], may_be_lost };
        let has_room = || self.make_room(owner, claim.is_lease());
        let Ruling { write, verdict } = rules::decide(known, claim, now, has_room, charge);
        match (write, found) {
            (Some(record), Some(found)) => {
                self.update(cache, Entry { record, ..found.entry }, &found);
            }
            (Some(record), None) => self.insert(cache, Entry { name, owner, record }),
            (None, _) => {}
        }
        verdict
    }

    /// Says whether the claim's token held the lease.
    pub(super) fn settle(
        &mut self,
        cache: &SliceCache,
        name: Fingerprint,
        claim: &Claim,
        settlement: Settlement,
    ) -> bool {
        let Some(found) = self.find(name) else { return false };
        match rules::settle(found.entry.record, claim, settlement, self.now) {
            Settled::NotHeld => return false,
            Settled::Updated(record) => self.update(cache, Entry { record, ..found.entry }, &found),
            Settled::Deleted => self.remove(&found),
        }
        true
    }

    /// Removes the record of this name, and says whether there was one.
    pub(super) fn forget(&mut self, name: Fingerprint) -> bool {
        self.find(name).map(|found| self.remove(&found)).is_some()
    }

    /// How many records are live.
    pub(super) fn len(&self) -> usize {
        self.slices.iter().map(|handle| handle.count(second_of(self.now)).total).sum()
    }

    /// The live entry of this name. An expired one is removed, so a name is never there twice.
    fn find(&mut self, name: Fingerprint) -> Option<Found> {
        // The newest slice comes first, because a lease that is being settled is usually there.
        let found = self.slices.iter().enumerate().rev().find_map(|(index, handle)| {
            let slice = handle.slice.upgrade()?;
            let entry = lock(&slice).get(name)?;
            Some(Found { entry, index, slice })
        })?;
        if found.entry.expires() > second_of(self.now) {
            return Some(found);
        }
        self.remove(&found);
        None
    }

    /// Replaces `found` with `entry`, which moves to another slice if it outlives this one.
    fn update(&mut self, cache: &SliceCache, entry: Entry, found: &Found) {
        if entry.expires() <= self.slices[found.index].end {
            let mut slice = lock(&found.slice);
            slice.remove(entry.name);
            slice.insert(entry, self.now);
        } else {
            self.remove(found);
            self.insert(cache, entry);
        }
    }

    fn remove(&mut self, found: &Found) {
        lock(&found.slice).remove(found.entry.name);
        let handle = &mut self.slices[found.index];
        handle.len -= 1;
        // An expired entry may never have been counted. If it was, the count is already stale.
        if let Some(shares) = &mut handle.shares
            && found.entry.expires() > second_of(self.now)
        {
            shares.remove(found.entry.owner);
        }
    }

    /// Puts the entry in a slice that ends soon after it expires, and makes one if none does.
    fn insert(&mut self, cache: &SliceCache, entry: Entry) {
        let (now, expires) = (second_of(self.now), entry.expires());
        let max_overstay = expires.saturating_sub(now) / MAX_OVERSTAY_DIVISOR;
        let suitable_ends = expires..=expires.saturating_add(max_overstay);
        for handle in self.slices.iter_mut().rev() {
            if suitable_ends.contains(&handle.end)
                && let Some(slice) = handle.slice.upgrade()
            {
                handle.len += 1;
                handle.shares.iter_mut().for_each(|shares| shares.add(entry.owner, expires));
                return lock(&slice).insert(entry, self.now);
            }
        }
        // The stagger takes up to a quarter off the overstay.
        let stagger = (u64::from(max_overstay) * u64::from(self.stagger) / 1024) as Second;
        let end = expires.saturating_add(max_overstay - stagger);
        let slice =
            cache.insert(Slice::new((self.capacity / RECORDS_PER_TABLE).clamp(1, 64)), end, now);
        lock(&slice).insert(entry, self.now);
        self.slices.push(SliceHandle { slice: Arc::downgrade(&slice), end, len: 1, shares: None });
    }

    /// For each slice that was counted, the total and how long it stays exact.
    #[cfg(test)]
    pub(super) fn counts(&self) -> Vec<Option<(usize, Second)>> {
        let summary = |shares: &Shares| (shares.total, shares.exact_until);
        self.slices.iter().map(|handle| handle.shares.as_deref().map(summary)).collect()
    }

    #[cfg(test)]
    pub(super) fn slice_ends(&self) -> Vec<Second> {
        self.slices.iter().map(|handle| handle.end).collect()
    }
}
