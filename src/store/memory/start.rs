//! Since when a memory store's records are complete.
//!
//! It lacks those of earlier processes, and those that other stores in this process took before it
//! was made. So a store that is made late, for one tenant or for one call, refuses no request that
//! nobody can have seen.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use crate::clock::{self, Clock};
use crate::store::Claim;

/// Partitions that share a slot only refuse more.
const SLOTS: usize = 256;
/// The calendar and the monotonic clock are not read at the same instant.
const CLOCK_NOISE: Duration = Duration::from_millis(500);

/// When the process made its first store. The standard library does not tell when it started.
static FIRST_STORE: OnceLock<SystemTime> = OnceLock::new();
/// The latest time of signing that any store has been asked about, in Unix milliseconds.
static NEWEST: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];

pub(super) struct Start {
    /// When the store was made.
    made_at: SystemTime,
    /// How many milliseconds before then the records of each slot are complete.
    earlier_by: Box<[u32]>,
}

impl Start {
    pub(super) fn new(clock: &dyn Clock, is_system_clock: bool) -> Self {
        let made_at = clock.now();
        let first =
            *FIRST_STORE.get_or_init(|| if is_system_clock { made_at } else { SystemTime::now() });
        let first = if is_system_clock { first } else { made_at };
        let earlier_by = |newest: &AtomicU64| {
            let since = first.max(clock::from_unix_millis(newest.load(Relaxed)));
            made_at
                .duration_since(since)
                .map_or(0, |it| it.as_millis().try_into().unwrap_or(u32::MAX))
        };
        Self { made_at, earlier_by: NEWEST.iter().map(earlier_by).collect() }
    }

    /// Notes the claim for later stores, and says whether it is from before this one's records.
    pub(super) fn misses(&self, claim: &Claim, clock: &dyn Clock, age: Duration) -> bool {
        let Some(signed_by) = claim.signed_by else { return false };
        let slot = usize::from(claim.partition.as_bytes()[0]) % SLOTS;
        let millis = clock::unix_millis(signed_by).unsigned_abs();
        // The load spares most requests a write to memory that all cores share.
        if NEWEST[slot].load(Relaxed) < millis {
            NEWEST[slot].fetch_max(millis, Relaxed);
        }
        // The first test spares nearly every request a reading of the calendar.
        claim.predates(self.made_at)
            && (self
                .made_by_now(clock, age)
                .checked_sub(Duration::from_millis(self.earlier_by[slot].into())))
            .is_some_and(|since| claim.predates(since))
    }

    /// When the store was made, by the calendar as it is now. A clock that was set back takes that
    /// time with it, or fresh requests would be refused until it had caught up.
    fn made_by_now(&self, clock: &dyn Clock, age: Duration) -> SystemTime {
        let by_now = clock.now().checked_sub(age);
        by_now.filter(|by_now| *by_now + CLOCK_NOISE < self.made_at).unwrap_or(self.made_at)
    }

    /// The moment before which no partition's records are complete.
    pub(super) fn earliest(&self, clock: &dyn Clock, age: Duration) -> SystemTime {
        let most = self.earlier_by.iter().max().copied().unwrap_or(0);
        self.made_by_now(clock, age) - Duration::from_millis(most.into())
    }
}
