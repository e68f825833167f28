//! How a webhook's sender behaves. The layer derives its defaults from these facts.

use std::time::Duration;

/// A fact that is `None` is not known.
#[derive(Clone, Default)]
pub(crate) struct Sender {
    /// The largest body that it sends, in bytes.
    pub(crate) max_body: Option<usize>,
    /// The wait before each retry. The list is empty if it never retries.
    pub(crate) retries: Option<Vec<Duration>>,
    /// How long it waits for an answer.
    pub(crate) timeout: Option<Duration>,
}

impl Sender {
    pub(crate) fn never_retries(&self) -> bool {
        self.retries.as_ref().is_some_and(Vec::is_empty)
    }

    /// The time from the first attempt to the last retry, if it is known to retry.
    pub(crate) fn retry_period(&self) -> Option<Duration> {
        self.retries.as_ref().filter(|waits| !waits.is_empty()).map(|waits| waits.iter().sum())
    }
}
