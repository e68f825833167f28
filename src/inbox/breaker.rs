//! Notices that a handler or its upstream is down, holds off, probes it, and says when to catch up.
//!
//! It counts deliveries and not attempts, so one that keeps failing stops no other. Times are on the
//! monotonic clock.

use std::collections::VecDeque;
use std::time::Duration;

use super::handler_error::Kind;
use super::outcome::LONGEST_RESPITE;

/// The workers hold off when this many of the last deliveries have failed.
const RECENT: usize = 40;
const MOST_FAILED: usize = 32;
/// This many deliveries that fail with no success between them are an outage, and so is any failure
/// that no success follows for this long.
const FAILURES_OF_AN_OUTAGE: usize = 3;
const SILENCE_OF_AN_OUTAGE: Duration = Duration::from_secs(300);
const FIRST_PROBE: Duration = Duration::from_secs(1);
const SLOWEST_PROBE: Duration = Duration::from_secs(10);
/// When nothing is due, a probe is made at a 60th of the outage's length, within these bounds.
const EARLY_PROBES: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(300)];
/// Soon after a catch-up, an outage must last this long to get another. Otherwise a few bad
/// deliveries would be tried again after each good one.
const SHORT_OUTAGE: Duration = Duration::from_secs(30);
const SOON: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Breaker {
    /// The last deliveries, each with whether it failed.
    recent: VecDeque<(i64, bool)>,
    failing: Option<Failing>,
    holding_off: Option<HoldingOff>,
    /// How many attempts may run while the workers speed up again. Each success adds one.
    window: Option<usize>,
    has_succeeded: bool,
    caught_up_at: Option<Duration>,
    /// No probe waits longer than a retry would.
    longest_wait: Duration,
}

/// What has happened since the last success.
struct Failing {
    since: Duration,
    /// The first few deliveries that failed.
    deliveries: Vec<i64>,
    /// The first few keys whose deliveries failed.
    keys: Vec<String>,
    /// The last one that asked for a respite.
    asked_by: Option<i64>,
    probed_at: Duration,
}

struct HoldingOff {
    until: Duration,
    gap: Duration,
}

impl Breaker {
    pub(super) fn new(waits: &[Duration]) -> Self {
        Self { longest_wait: waits.iter().copied().max().unwrap_or_default(), ..Self::default() }
    }

    /// If this ends an outage, it gives the least number of failures of the deliveries to catch up.
    pub(super) fn succeeded(&mut self, seq: i64, now: Duration) -> Option<i64> {
        if self.holding_off.take().is_some() {
            (self.window, self.recent) = (Some(1), VecDeque::new());
        }
        self.window = self.window.map(|window| window + 1).filter(|window| *window < 1024);
        self.note(seq, false);
        // What failed before this process began may have met an outage too.
        let is_first = !std::mem::replace(&mut self.has_succeeded, true);
        let failing = self.failing.take();
        let length = failing.as_ref().map_or(Duration::ZERO, |it| now.saturating_sub(it.since));
        let least_failures =
            if failing.is_some_and(|it| it.deliveries.len() >= FAILURES_OF_AN_OUTAGE) {
                1
            } else {
                return (is_first || length >= SILENCE_OF_AN_OUTAGE).then_some(2);
            };
        let is_soon = self.caught_up_at.is_some_and(|at| now < at + SOON);
        (length >= SHORT_OUTAGE || !is_soon).then(|| {
            self.caught_up_at = Some(now);
            least_failures
        })
    }

    pub(super) fn failed(&mut self, seq: i64, key_id: String, kind: Kind, now: Duration) {
        // The handler works, and has judged the delivery.
        if matches!(kind, Kind::Never | Kind::Unhandled) {
            return;
        }
        self.note(seq, true);
        let start = || Failing {
            since: now,
            deliveries: Vec::new(),
            keys: Vec::new(),
            asked_by: None,
            probed_at: now,
        };
        let failing = self.failing.get_or_insert_with(start);
        if failing.deliveries.len() < FAILURES_OF_AN_OUTAGE && !failing.deliveries.contains(&seq) {
            failing.deliveries.push(seq);
        }
        if failing.keys.len() < FAILURES_OF_AN_OUTAGE && !failing.keys.contains(&key_id) {
            failing.keys.push(key_id);
        }
        let mut respite = None;
        if let Kind::RetryAfter(wait) = kind {
            // One delivery may ask only for itself.
            let is_second = failing.asked_by.replace(seq).is_some_and(|other| other != seq);
            respite =
                (is_second || self.holding_off.is_some()).then_some(wait.min(LONGEST_RESPITE));
        }
        if respite.is_some()
            || self.recent.iter().filter(|(_, failed)| *failed).count() >= MOST_FAILED
        {
            let gap = FIRST_PROBE.min(self.longest_wait);
            let holding_off = self.holding_off.get_or_insert(HoldingOff { until: now + gap, gap });
            holding_off.until = holding_off.until.max(now + respite.unwrap_or_default());
        }
    }

    fn note(&mut self, seq: i64, has_failed: bool) {
        self.recent.retain(|(other, _)| *other != seq);
        self.recent.truncate(RECENT - 1);
        self.recent.push_front((seq, has_failed));
    }

    pub(super) fn is_holding_off(&self) -> bool {
        self.holding_off.is_some()
    }

    /// Whether time alone may change what it allows.
    pub(super) fn is_watching(&self) -> bool {
        self.failing.is_some()
    }

    /// How many attempts may be running.
    pub(super) fn allows(&self, now: Duration) -> usize {
        match &self.holding_off {
            Some(holding_off) => usize::from(now >= holding_off.until),
            None => self.window.unwrap_or(usize::MAX),
        }
    }

    /// The keys that no attempt may start for now, if they are so few that the fault may be theirs.
    pub(super) fn suspected_keys(&self, now: Duration) -> Option<&[String]> {
        let keys = &self.failing.as_ref()?.keys;
        (self.allows(now) == 0 && keys.len() < FAILURES_OF_AN_OUTAGE).then_some(keys)
    }

    /// Whether an outage has gone unprobed for so long that a delivery should be tried early.
    pub(super) fn wants_early_probe(&self, now: Duration) -> bool {
        self.failing.as_ref().is_some_and(|it| {
            let gap = (now.saturating_sub(it.since) / 60).clamp(EARLY_PROBES[0], EARLY_PROBES[1]);
            let is_outage = it.deliveries.len() >= FAILURES_OF_AN_OUTAGE || self.is_holding_off();
            is_outage && now >= it.probed_at + gap
        })
    }

    /// Notes that attempts have started, or that there was none to make early.
    pub(super) fn probed(&mut self, now: Duration) {
        self.failing.iter_mut().for_each(|failing| failing.probed_at = now);
        if let Some(HoldingOff { until, gap }) = &mut self.holding_off {
            *gap = (2 * *gap).min(SLOWEST_PROBE).min(self.longest_wait);
            *until = (*until).max(now + *gap);
        }
    }
}
