//! Notices that the database has lost records, and keeps since when it is complete.
//!
//! That happens in two ways. The database goes back in time, as in a restore or a failover to a
//! replica that lags. Or its clock goes back, to before records ended that were deleted since.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use crate::crypto::Id;
use crate::store::steady_clock::SteadyClock;

/// A record whose number is the Unix millisecond since which the records are complete.
pub(super) static COMPLETE_SINCE: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"complete since"]));
/// A record whose number is the latest expiry among the requests that were swept away.
pub(super) static SWEPT_TO: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"swept to"]));
/// A share that counts the batches of claims. It counts down, so that it is never the largest.
pub(super) static BATCHES: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"batches"]));

/// What this process remembers of the database.
#[derive(Default)]
pub(super) struct Witness {
    pub(super) clock: SteadyClock,
    /// The count of batches that is known to be committed, and that of the open transaction.
    committed: AtomicI64,
    open: AtomicI64,
}

impl Witness {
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
