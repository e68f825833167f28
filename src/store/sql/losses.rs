//! Notices that the database has lost records, and keeps since when it is complete.
//!
//! The database may go back in time, as in a restore or a failover to a replica that lags. A running
//! process sees that by the count of batches, and one that starts later by the tables' home. It may
//! be new, in place of one that was lost. Or its clock may go back, to before records ended that
//! were deleted since.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::clock::{Clock, SystemClock, nanos};
use crate::crypto::Id;
use crate::store::steady_clock::SteadyClock;

/// A record whose number is the Unix millisecond since which the records are complete.
pub(crate) static COMPLETE_SINCE: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"complete since"]));
/// A record whose number is the latest expiry among the requests that were swept away.
pub(super) static SWEPT_TO: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"swept to"]));
/// A share that counts the batches of claims. It counts down, so that it is never the largest.
pub(super) static BATCHES: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"batches"]));
/// A record whose number is that of the [`Home`] in which the last claim was made.
pub(super) static HOME: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"home"]));

/// Where a connection found the tables. A copy of them has another number.
#[derive(Clone, Copy)]
pub(crate) struct Home {
    /// It is never zero.
    pub(crate) number: u64,
    /// The database has had at least this many batches.
    pub(super) least_batches: i64,
    pub(super) found_at: SystemTime,
}

impl Home {
    pub(super) fn new(description: &str, least_batches: i64) -> Self {
        let name = u128::from_be_bytes(*Id::of(&[description.as_bytes()]).as_bytes());
        Self { number: name as u64 | 1, least_batches, found_at: SystemTime::now() }
    }
}

/// The clocks of replicas differ by less than this.
const SKEW: Duration = Duration::from_secs(5);

/// The time on this host, and the same without its jumps.
#[derive(Clone, Copy)]
pub(super) struct HostTime {
    pub(super) wall: SystemTime,
    steady: SystemTime,
}

impl HostTime {
    /// Whether the moment was noted by a clock that was ahead. Every clock must say so, since one
    /// that is behind would take the moment from all replicas.
    pub(super) fn is_too_late(self, moment: SystemTime, database: SystemTime) -> bool {
        moment > self.wall.max(self.steady).max(database) + SKEW
    }

    /// While this host's clock has jumped back, its clients' may have too. Their requests then pass,
    /// but not those that were signed by the clock as it was.
    pub(super) fn is_before(self, signed_by: SystemTime, moment: SystemTime) -> bool {
        let (latest, jump) = (self.wall + SKEW, self.steady.duration_since(self.wall));
        match jump {
            Ok(jump) if jump > SKEW && moment > latest && signed_by <= latest => {
                signed_by + jump <= moment
            }
            _ => signed_by <= moment,
        }
    }
}

/// What this process remembers of the database.
pub(super) struct Witness {
    pub(super) clock: SteadyClock,
    /// It follows this host's clock, by which timestamps are checked.
    host_clock: SteadyClock,
    /// Since when new tables are complete, if they may have taken the place of another store.
    pub(super) fence_if_new: Option<SystemTime>,
    /// The count of batches that is known to be committed, and that of the open transaction.
    committed: AtomicI64,
    open: AtomicI64,
}

impl Witness {
    pub(super) fn new(fences_if_new: bool) -> Self {
        let (clock, host_clock, committed, open) = Default::default();
        Self {
            clock,
            host_clock,
            fence_if_new: fences_if_new.then(SystemTime::now),
            committed,
            open,
        }
    }

    pub(super) fn host_time(&self) -> HostTime {
        let wall = SystemTime::now();
        let calendar = nanos(wall.duration_since(UNIX_EPOCH).unwrap_or_default());
        let steady = self.host_clock.read(calendar, SystemClock.elapsed());
        HostTime { wall, steady: UNIX_EPOCH + Duration::from_nanos(steady) }
    }

    /// Says whether the database has fewer batches than it had, and notes that one is added.
    pub(super) fn has_gone_back(&self, batches: i64) -> bool {
        self.open.store(batches + 1, SeqCst);
        batches < self.committed.load(SeqCst)
    }

    /// Call it while the transaction is open, and call the result once that is committed.
    pub(super) fn on_commit(&self) -> impl FnOnce() + Send {
        let open = self.open.swap(0, SeqCst);
        move || {
            if open > 0 {
                self.committed.store(open, SeqCst);
            }
        }
    }
}
