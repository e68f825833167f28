//! The timestamp window.

use super::{Accepted, Verifier};
use crate::scheme::{Credentials, Timestamp, Unit, Window};
use crate::text::Seconds;
use crate::{Reason, Refusal, clock};

/// When a dated request was found fresh, and the last moment at which it is. Unix milliseconds.
#[derive(Clone, Copy)]
pub(super) struct Fresh {
    pub(super) at: i64,
    pub(super) until: i64,
    /// The length of one step of its timestamp.
    pub(super) tick: i64,
}

impl Verifier {
    pub(super) fn now(&self) -> i64 {
        clock::unix_millis(self.clock.now())
    }

    #[inline]
    pub(super) fn check_window(
        &self,
        accepted: &Accepted,
        credentials: &Credentials<'_>,
    ) -> Result<Option<Fresh>, Refusal> {
        let Some(timestamp) = &credentials.timestamp else { return Ok(None) };
        let (window, extras) = (accepted.window, credentials.extras());
        let past = extras.window.as_ref().map_or(window.past, |(_, asked)| *asked);
        if past > window.longest {
            let (past, longest) = (Seconds(past), Seconds(window.longest));
            return Err(Reason::MalformedCredentials.because(format!(
                "The request asks for a window of {past}; the limit is {longest}."
            )));
        }
        // The clock is read in the timestamp's own unit, as the sender read it.
        let (exact, tick) = (self.now(), timestamp.tick());
        let now = if tick == 1 { exact } else { exact - exact % 1000 };
        let (age, lead) =
            (now.saturating_sub(timestamp.millis), timestamp.millis.saturating_sub(now));
        if age > past || lead > window.future {
            return Err(outside(Window { past, ..window }, timestamp, now));
        }
        let expires = extras.expires.unwrap_or(i64::MAX);
        if now > expires {
            return Err(expired(now - expires));
        }
        if self.options.restart_fence && timestamp.millis < self.started {
            return Err(Reason::SignedBeforeStart
                .because("The request was signed before the server started. Sign it afresh."));
        }
        let until = timestamp.millis.saturating_add(past).min(expires).saturating_add(tick - 1);
        Ok(Some(Fresh { at: exact, until, tick }))
    }
}

#[cold]
fn outside(window: Window, timestamp: &Timestamp<'_>, now: i64) -> Refusal {
    let (age, lead) = (now.saturating_sub(timestamp.millis), timestamp.millis.saturating_sub(now));
    wrong_unit(timestamp, now).unwrap_or_else(|| match (age > window.past, window.is_deadline) {
        (true, true) => expired(age),
        (true, false) => Reason::StaleTimestamp.because(format!(
            "The timestamp is {} old; the limit is {}. Check the sender's clock, and sign each attempt afresh.",
            Seconds(age),
            Seconds(window.past)
        )),
        (false, _) => Reason::FutureTimestamp.because(format!(
            "The timestamp is {} ahead of the server's clock; the limit is {}. Check the sender's clock.",
            Seconds(lead),
            Seconds(window.future)
        )),
    })
}

#[cold]
fn expired(ago: i64) -> Refusal {
    Reason::StaleTimestamp
        .because(format!("The signature expired {} ago. Sign the request afresh.", Seconds(ago)))
}

/// The refusal, if another unit would put the timestamp within a day of the clock.
fn wrong_unit(timestamp: &Timestamp<'_>, now: i64) -> Option<Refusal> {
    let is_near = |millis: i64| millis.abs_diff(now) < 86_400_000;
    if is_near(timestamp.millis) {
        return None;
    }
    let sent = Unit::COUNTS
        .into_iter()
        .find(|unit| unit.parse(&timestamp.text, true).is_some_and(is_near))?;
    let (sent, wanted) = (sent.describe(), timestamp.unit.describe());
    Some(
        Reason::WrongTimestampUnit
            .because(format!("The timestamp is in {sent}; this scheme wants {wanted}.")),
    )
}
