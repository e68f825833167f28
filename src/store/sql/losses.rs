//! Notices that the database has lost records, and keeps since when it is complete.
//!
//! The database may go back in time, as in a restore or a failover to a replica that lags. A running
//! process sees that by the count of batches, and one that starts later by the tables' home. It may
//! be new, in place of one that was lost. Or its clock may go back, to before records ended that
//! were deleted since.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::SystemTime;

use crate::crypto::Id;
use crate::store::steady_clock::SteadyClock;

/// A record whose number is the Unix millisecond since which the records are complete.
pub(super) static COMPLETE_SINCE: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"complete since"]));
/// A record whose number is the latest expiry among the requests that were swept away.
pub(super) static SWEPT_TO: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"swept to"]));
/// A share that counts the batches of claims. It counts down, so that it is never the largest.
pub(super) static BATCHES: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"batches"]));
/// A record whose number is that of the [`Home`] in which the last claim was made.
pub(super) static HOME: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"home"]));

/// Where a connection found the tables. A copy of them has another number.
#[derive(Clone, Copy)]
pub(super) struct Home {
    /// It is never zero.
    pub(super) number: u64,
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

/// What this process remembers of the database.
pub(super) struct Witness {
    pub(super) clock: SteadyClock,
    pub(super) made_at: SystemTime,
    /// The count of batches that is known to be committed, and that of the open transaction.
    committed: AtomicI64,
    open: AtomicI64,
}

impl Witness {
    pub(super) fn new() -> Self {
        let (clock, committed, open) = Default::default();
        Self { clock, made_at: SystemTime::now(), committed, open }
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
