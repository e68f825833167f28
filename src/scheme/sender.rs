//! How a webhook's sender behaves. The layer derives its defaults from these facts.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::time::Window;
use crate::clock;

const DAY: Duration = Duration::from_secs(86_400);

/// What it means when two deliveries have the same body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EqualBodies {
    /// Every body holds its own id or a fine enough time.
    OneEvent,
    /// Two events can have the same body.
    MayDiffer,
}

/// A fact that is `None` is not known.
#[derive(Clone, Default)]
pub(crate) struct Sender {
    /// The largest body that it sends, in bytes.
    pub(crate) max_body: Option<usize>,
    /// The most events in one body.
    pub(super) max_batch: Option<u64>,
    /// The waits before its retries, as far as they are known.
    pub(crate) retries: Option<Vec<Duration>>,
    /// Further retries follow those, until at most this long after the first attempt.
    pub(super) retries_for: Option<Duration>,
    /// Whether a retry has the timestamp of the first attempt.
    pub(super) keeps_timestamp: Option<bool>,
    /// How long it waits for an answer.
    pub(crate) timeout: Option<Duration>,
    /// What it wants for a delivery that is done, if not every success will do.
    pub(crate) acknowledgement: Option<(StatusCode, Bytes)>,
    /// The kinds of delivery for which it uses what the handler answers.
    pub(crate) needs_answer: Option<String>,
    pub(crate) equal_bodies: Option<EqualBodies>,
    /// An unsigned header that is the same in each retry of an event, and differs between events.
    pub(crate) id_header: Option<http::HeaderName>,
    /// Unsigned headers that tell apart two events with one body.
    pub(crate) topic_headers: Vec<http::HeaderName>,
    /// Whether a retry has the nonce of the first attempt. If not, the nonce names no event.
    pub(crate) keeps_nonce: Option<bool>,
    /// The fields of `[sender]` whose values the vendor has not confirmed.
    pub(super) unconfirmed: Vec<&'static str>,
}

impl Sender {
    pub(crate) fn never_retries(&self) -> bool {
        self.retries.as_ref().is_some_and(Vec::is_empty) && self.retries_for.is_none()
    }

    /// The longest time from the first attempt to the last retry, if it is known to retry.
    pub(crate) fn retry_period(&self) -> Option<Duration> {
        self.retries_for.or_else(|| self.known_waits())
    }

    /// The shortest time from the first attempt to the last retry. A sender that doubles its waits
    /// "for up to an hour" may make its last attempt after half of that.
    pub(crate) fn earliest_last_retry(&self) -> Option<Duration> {
        self.known_waits().max(self.retries_for.map(|period| period / 2))
    }

    pub(super) fn known_waits(&self) -> Option<Duration> {
        self.retries.as_ref().filter(|waits| !waits.is_empty()).map(|waits| waits.iter().sum())
    }

    /// Whether a retry is known or suspected to have the timestamp of the first attempt.
    pub(crate) fn keeps_timestamp(&self) -> bool {
        self.keeps_timestamp == Some(true)
    }

    /// How long a delivery must be remembered, in milliseconds: a day past the last retry.
    pub(super) fn retention(&self) -> i64 {
        self.retry_period().map_or(0, |period| clock::millis(period + DAY))
    }

    /// Extends the window back, so that the last retry passes even if it has the first timestamp.
    ///
    /// The margin is for the sender's timeouts and queues. It is small, because a full store cannot
    /// drop a record that is still inside the window.
    pub(super) fn window(&self, window: Window) -> Window {
        let period = self.retry_period().filter(|_| self.keeps_timestamp()).unwrap_or_default();
        let past = window.past + clock::millis(period + period / 8);
        Window { past, longest: window.longest.max(past), ..window }
    }
}
