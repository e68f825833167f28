//! How long one attempt at a delivery may keep the sender's retries out.

use std::time::Duration;

use super::settings::Options;
use crate::scheme::Sender;

const TERM: Duration = Duration::from_secs(30);
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// Even a sender that retries at once gets this much, so that a lease can be renewed in time.
const SHORTEST_HOLD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct LeaseLengths {
    /// How long the lease holds between renewals.
    pub(crate) term: Duration,
    /// How long a running handler keeps the lease. After that, a retry may run beside it.
    pub(crate) hold: Duration,
    /// How long an unknown outcome keeps the lease. If this is `None`, it does for the rest of `hold`.
    after_unknown: Option<Duration>,
    /// How long a handler may run before it is stopped.
    pub(crate) time_limit: Duration,
}

impl LeaseLengths {
    /// A length that the user did not set ends before the sender's last retry.
    pub(super) fn new(options: &Options, sender: &Sender) -> Self {
        let time_limit = options.longest_lease.unwrap_or(TIME_LIMIT);
        let before_last_retry = sender
            .earliest_last_retry()
            .map(|period| (period * 3 / 4).clamp(SHORTEST_HOLD, TIME_LIMIT));
        let hold = options.longest_lease.or(before_last_retry).unwrap_or(time_limit);
        let term = options.lease_term.unwrap_or(TERM.min(hold));
        let after_unknown = options.longest_lease.or(before_last_retry.is_none().then_some(term));
        Self { term, hold: hold.max(term), after_unknown, time_limit }
    }

    /// How much longer the lease holds when a handler has run for `spent` with an unknown outcome.
    pub(crate) fn after_unknown(&self, spent: Duration) -> Duration {
        self.after_unknown.unwrap_or(self.hold.saturating_sub(spent))
    }
}
