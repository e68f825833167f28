//! The moka cache that owns every time slice, and drops each one when it ends.
//!
//! A moka entry for each request would take about 340 bytes and 2 µs, so an entry is a whole slice.
//! The cache has no `max_capacity`, because moka would enforce one by dropping live entries.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::sync::Cache;

use super::entry::{NEVER, Second};
use super::slice::Slice;

pub(super) struct SliceCache {
    slices: Cache<u64, CachedSlice>,
    /// moka's timers run on the system's clock, which cannot be replaced. Under an injected clock
    /// they could drop a slice early, so slices then get no timer and are invalidated instead.
    follows_system_clock: bool,
    next_key: AtomicU64,
    maintained_at: AtomicU32,
}

#[derive(Clone)]
struct CachedSlice {
    /// The only lasting strong reference. Shards hold weak ones.
    #[cfg_attr(not(test), expect(dead_code, reason = "it keeps the slice alive"))]
    slice: Arc<Mutex<Slice>>,
    end: Second,
    time_to_live: Option<Duration>,
}

struct PerSliceExpiry;

impl Expiry<u64, CachedSlice> for PerSliceExpiry {
    fn expire_after_create(&self, _: &u64, slice: &CachedSlice, _: Instant) -> Option<Duration> {
        slice.time_to_live
    }
}

impl SliceCache {
    pub(super) fn new(follows_system_clock: bool) -> Self {
        Self {
            slices: Cache::builder().expire_after(PerSliceExpiry).build(),
            follows_system_clock,
            next_key: AtomicU64::new(0),
            maintained_at: AtomicU32::new(0),
        }
    }

    /// Takes ownership of a new slice, and keeps it at least until the second `end`.
    pub(super) fn insert(&self, slice: Slice, end: Second, now: Second) -> Arc<Mutex<Slice>> {
        let has_timer = self.follows_system_clock && end != NEVER;
        // `now` is rounded down and was read earlier, so the timer is not early.
        // moka may round it down by microseconds, and records have a margin of seconds.
        let time_to_live = has_timer.then(|| Duration::from_secs(end.saturating_sub(now).into()));
        let slice = Arc::new(Mutex::new(slice));
        let cached = CachedSlice { slice: slice.clone(), end, time_to_live };
        self.slices.insert(self.next_key.fetch_add(1, Relaxed), cached);
        slice
    }

    /// Lets moka drop the slices that have ended, at most once a second. moka has no thread of
    /// its own, and does this work only while it is being called.
    pub(super) fn maintain(&self, now: Second) {
        // The load spares nearly every call a write to memory that all cores share.
        if self.maintained_at.load(Relaxed) >= now
            || self.maintained_at.fetch_max(now, Relaxed) >= now
        {
            return;
        }
        if !self.follows_system_clock {
            let ended = self.slices.iter().filter(|(_, cached)| cached.end <= now);
            ended.for_each(|(key, _)| self.slices.invalidate(&*key));
        }
        self.slices.run_pending_tasks();
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.slices.iter().map(|(_, cached)| crate::sync::lock(&cached.slice).bytes()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many slices a cache holds after it made one that ends at once and two that end later.
    fn slices_left(follows_system_clock: bool) -> usize {
        let cache = SliceCache::new(follows_system_clock);
        for end in [7, 3600, NEVER] {
            cache.insert(Slice::new(1), end, 7);
        }
        cache.slices.iter().count()
    }

    #[test]
    fn moka_expires_a_slice_by_itself_but_never_ahead_of_an_injected_clock() {
        assert_eq!([true, false].map(slices_left), [2, 3]);
    }

    #[test]
    fn a_slice_lives_as_long_as_the_cache_holds_it() {
        let cache = SliceCache::new(false);
        let slice = Arc::downgrade(&cache.insert(Slice::new(1), 10, 0));
        cache.maintain(9);
        assert!(slice.upgrade().is_some() && cache.slices.entry_count() == 1);
        cache.maintain(10);
        assert_eq!(cache.slices.entry_count(), 0);
    }
}
