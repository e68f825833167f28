//! A worker's right to an attempt, and what follows when the attempt has ended.

use std::time::Duration;

use super::handler_error::Kind;
use super::settings::Settings;
use crate::store::sql::row;

/// A delivery that has lost its worker this often is suspected of killing it, and runs alone.
const LOSSES_OF_A_SUSPECT: i64 = 2;
/// The most that a handler's `retry_after` is obeyed for.
pub(super) const LONGEST_RESPITE: Duration = Duration::from_secs(3600);
const WORKER_LOST: &str = "its worker died, or lost touch with the database";

row! {
    /// The right to make one attempt at a delivery.
    #[derive(Clone, Copy, Default)]
    pub(super) struct Lease {
        pub(super) seq: i64,
        pub(super) worker: i64,
        /// The number of this attempt.
        pub(super) attempts: i64,
        /// How many waits it has used since it arrived, or since it was last retried as a dead letter.
        pub(super) failures: i64,
        /// How many attempts in a row have lost their worker.
        pub(super) losses: i64,
        pub(super) replays: i64,
        /// When this attempt was due, if it is made ahead of that. Otherwise it is zero.
        pub(super) scheduled: i64,
    }
}

impl Lease {
    pub(super) const COLUMNS: &str = "seq, worker, attempts, failures, losses, replays, scheduled";

    pub(super) fn is_suspect(&self) -> bool {
        self.losses >= LOSSES_OF_A_SUSPECT
    }
}

/// What is kept of an attempt that failed.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) text: String,
    pub(super) answer: Option<String>,
}

impl From<&str> for Failure {
    fn from(text: &str) -> Self {
        Self { text: text.into(), answer: None }
    }
}

#[derive(Clone)]
pub(super) struct Ended {
    /// Its counts are those that the delivery has from now on.
    pub(super) lease: Lease,
    pub(super) error: Option<Failure>,
    pub(super) next: Next,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Next {
    Done,
    Unhandled,
    /// Not even a catch-up makes the next attempt before the `respite` is over.
    Retry {
        wait: Duration,
        respite: Duration,
    },
    /// It goes ahead of any backlog, because it has waited for a whole lease already.
    RetryFirst,
    /// Nothing with its ordering key runs for this long.
    Hold(Duration),
    Dead,
}

impl Next {
    pub(super) fn is_finished(self) -> bool {
        matches!(self, Self::Done | Self::Unhandled)
    }
}

impl Ended {
    /// `hold` is how long an unknown outcome holds the delivery's ordering key, if it has one.
    pub(super) fn failed(
        lease: Lease,
        kind: Kind,
        error: Failure,
        hold: Option<Duration>,
        endpoint: &Settings,
    ) -> Self {
        let respite = if let Kind::RetryAfter(wait) = kind { wait } else { Duration::ZERO };
        let respite = respite.min(LONGEST_RESPITE);
        // An attempt that was made early returns to its time, and one that was cut short uses no wait.
        let (wait, failures) = match kind {
            Kind::Interrupted | Kind::Conflict => (
                Some(Duration::from_secs(lease.attempts.clamp(1, 30).unsigned_abs())),
                lease.failures,
            ),
            _ if lease.scheduled > 0 => (Some(Duration::ZERO), lease.failures),
            _ => (endpoint.wait_after(lease.failures), lease.failures + 1),
        };
        let next = match (kind, hold, wait) {
            (Kind::Unknown, Some(hold), _) => Next::Hold(hold.max(wait.unwrap_or_default())),
            (Kind::Never, ..) | (.., None) => Next::Dead,
            (.., Some(wait)) => Next::Retry { wait: wait.max(respite), respite },
        };
        Self { lease: Lease { failures, losses: 0, ..lease }, error: Some(error), next }
    }

    /// Losing the worker uses a wait only if the delivery ran alone, so that it must be the cause.
    pub(super) fn lost(lease: Lease, endpoint: &Settings) -> Self {
        let ended = if lease.is_suspect() {
            Self::failed(lease, Kind::Failed, WORKER_LOST.into(), None, endpoint)
        } else {
            Self { lease, error: Some(WORKER_LOST.into()), next: Next::RetryFirst }
        };
        Self { lease: Lease { losses: lease.losses + 1, ..ended.lease }, ..ended }
    }

    pub(super) fn after_hold(lease: Lease, endpoint: &Settings) -> Self {
        let has_waits = usize::try_from(lease.failures).is_ok_and(|it| it <= endpoint.waits.len());
        Self { lease, error: None, next: if has_waits { Next::RetryFirst } else { Next::Dead } }
    }
}
