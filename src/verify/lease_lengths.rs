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
    /// How long after its start an attempt with an unknown outcome keeps the lease.
    pub(crate) hold_if_unknown: Duration,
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
        let chosen = options.longest_lease.or(before_last_retry);
        let hold = chosen.unwrap_or(time_limit);
        let term = options.lease_term.unwrap_or(TERM.min(hold));
        Self { term, hold: hold.max(term), hold_if_unknown: chosen.unwrap_or(term), time_limit }
    }
}
