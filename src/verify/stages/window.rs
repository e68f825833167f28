//! Checks a timestamp against the window around the clock. Times are Unix milliseconds.

use crate::scheme::{Credentials, Timestamp, Unit, Window};
use crate::text::Seconds;
use crate::verify::policy::Policy;
use crate::verify::policy::accepted::AcceptedScheme;
use crate::{Reason, Refusal};

/// How long a timestamp that is within the window stays there.
#[derive(Clone, Copy)]
pub(crate) struct Freshness {
    /// The last moment at which the timestamp passes.
    pub(crate) until: i64,
    /// The milliseconds that one step of the timestamp spans: 1 or 1000.
    pub(crate) resolution: i64,
}

impl Freshness {
    /// The window is checked again at admission. Otherwise a copy with a slow body could outlast
    /// the record of the original.
    pub(crate) fn recheck(self, now: i64) -> Result<(), Refusal> {
        if now <= self.until {
            return Ok(());
        }
        let late = Seconds(now - self.until);
        Err(Reason::StaleTimestamp.because(format!(
            "The timestamp left the window {late} before the request had fully arrived."
        )))
    }
}

/// Refuses a timestamp that is too old or too far ahead. It gives `None` if there is no timestamp.
pub(super) fn check_window(
    policy: &Policy,
    scheme: &AcceptedScheme,
    credentials: &Credentials<'_>,
) -> Result<Option<Freshness>, Refusal> {
    let (window, extras) = (scheme.window, credentials.extras());
    if let Some(early) = extras.not_before.map(|start| start.saturating_sub(policy.now()))
        && early > window.future
    {
        let detail = format!("The token is not valid for another {}.", Seconds(early));
        return Err(Reason::FutureTimestamp.because(detail));
    }
    let Some(timestamp) = &credentials.timestamp else {
        let late = extras.expires.map(|end| policy.now().saturating_sub(end));
        return late.filter(|late| *late > 0).map_or(Ok(None), |late| Err(expired(late)));
    };
    let past = extras.window.as_ref().map_or(window.past, |(_, asked)| *asked);
    if past > window.longest {
        let (past, longest) = (Seconds(past), Seconds(window.longest));
        return Err(Reason::MalformedCredentials
            .because(format!("The request asks for a window of {past}; the limit is {longest}.")));
    }
    // The clock is rounded down to the timestamp's own unit, as the sender rounded it.
    let (exact, resolution) = (policy.now(), timestamp.resolution());
    let now = exact - exact % resolution;
    check_distance(Window { past, ..window }, timestamp, now)?;
    let expires = extras.expires.unwrap_or(i64::MAX);
    if now > expires {
        return Err(expired(now.saturating_sub(expires)));
    }
    if policy.restart_fence.is_some_and(|start| timestamp.millis < start) {
        return Err(Reason::SignedBeforeStart
            .because("The request was signed before the server started. Sign it afresh."));
    }
    let until = timestamp.millis.saturating_add(past).min(expires).saturating_add(resolution - 1);
    Ok(Some(Freshness { until, resolution }))
}

fn check_distance(window: Window, timestamp: &Timestamp<'_>, now: i64) -> Result<(), Refusal> {
    let (age, lead) = (now.saturating_sub(timestamp.millis), timestamp.millis.saturating_sub(now));
    let is_stale = age > window.past;
    if !is_stale && lead <= window.future {
        return Ok(());
    }
    Err(wrong_unit(timestamp, now).unwrap_or_else(|| match (is_stale, window.is_deadline) {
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
    }))
}

fn expired(ago: i64) -> Refusal {
    Reason::StaleTimestamp
        .because(format!("The signature expired {} ago. Sign the request afresh.", Seconds(ago)))
}

/// A more helpful refusal, if reading the timestamp in another unit puts it within a day of now.
fn wrong_unit(timestamp: &Timestamp<'_>, now: i64) -> Option<Refusal> {
    let is_near = |millis: i64| millis.abs_diff(now) < 86_400_000;
    if is_near(timestamp.millis) {
        return None;
    }
    let fits = |unit: &Unit| unit.parse(&timestamp.text, true).is_some_and(is_near);
    let (sent, wanted) =
        (Unit::COUNTS.into_iter().find(fits)?.describe(), timestamp.unit.describe());
    let detail = format!("The timestamp is in {sent}; this scheme wants {wanted}.");
    Some(Reason::WrongTimestampUnit.because(detail))
}
