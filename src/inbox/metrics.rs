//! The inbox's counters and gauges. Without the feature `metrics`, these do nothing.
#![cfg_attr(not(feature = "metrics"), allow(unused, reason = "nothing is recorded"))]

use std::time::{Duration, SystemTime};

use super::entry::Backlog;

const ATTEMPTS: &str = "waxseal_inbox_attempts_total";
const ATTEMPT_TIME: &str = "waxseal_inbox_attempt_milliseconds_total";
const OUTCOMES: [&str; 5] = ["done", "unhandled", "failed", "dead", "interrupted"];

type Gauge = (&'static str, &'static str);

const OF_BACKLOG: [Gauge; 5] = [
    ("waxseal_inbox_pending", "Deliveries in the inbox that are not handled yet."),
    ("waxseal_inbox_dead", "Deliveries in the inbox that are no longer retried."),
    ("waxseal_inbox_oldest_age_seconds", "How long ago the oldest pending delivery was received."),
    ("waxseal_inbox_bytes", "The size of all of a route's deliveries in the inbox."),
    ("waxseal_inbox_fill_ratio", "How much of `max_size` is pending. At 1, deliveries get 503."),
];
const HOLDING_OFF: Gauge =
    ("waxseal_inbox_holding_off", "1 while the workers only probe a failing handler.");
const OF_DISK: [Gauge; 2] = [
    ("waxseal_inbox_disk_bytes", "The size of the SQLite file and its log."),
    ("waxseal_inbox_disk_free_bytes", "The room that is left on the SQLite file's disk."),
];

/// Makes the endpoint's series, since one that first appeared at one would hide that event.
pub(super) fn announce(endpoint: &str) {
    #[cfg(feature = "metrics")]
    {
        metrics::describe_counter!(
            ATTEMPTS,
            "Attempts at deliveries that have ended, by their outcome."
        );
        metrics::describe_counter!(ATTEMPT_TIME, "The time that those attempts took together.");
        for (name, meaning) in OF_BACKLOG.into_iter().chain([HOLDING_OFF]) {
            metrics::describe_gauge!(name, meaning);
            metrics::gauge!(name, "route" => endpoint.to_owned()).increment(0);
        }
        for outcome in OUTCOMES {
            metrics::counter!(ATTEMPTS, "route" => endpoint.to_owned(), "outcome" => outcome)
                .increment(0);
        }
    }
}

pub(super) fn count_attempt(endpoint: &str, outcome: &'static str, time: Duration) {
    #[cfg(feature = "metrics")]
    {
        metrics::counter!(ATTEMPTS, "route" => endpoint.to_owned(), "outcome" => outcome)
            .increment(1);
        let millis = (time.as_micros() as u64 + 500) / 1000;
        metrics::counter!(ATTEMPT_TIME, "route" => endpoint.to_owned()).increment(millis);
    }
}

pub(super) fn holding_off(endpoint: &str, is_holding_off: bool) {
    set(HOLDING_OFF, endpoint, u8::from(is_holding_off).into());
}

pub(super) fn set_backlog(backlog: &Backlog, now: SystemTime) {
    let age = backlog.oldest_pending.and_then(|received| now.duration_since(received).ok());
    let [pending, dead, size] = [backlog.pending, backlog.dead, backlog.size].map(|it| it as f64);
    let values = [
        pending,
        dead,
        age.unwrap_or_default().as_secs_f64(),
        size,
        backlog.fill.unwrap_or_default(),
    ];
    OF_BACKLOG
        .into_iter()
        .zip(values)
        .for_each(|(gauge, value)| set(gauge, &backlog.endpoint, value));
}

pub(super) fn set_disk(used: u64, free: u64) {
    #[cfg(feature = "metrics")]
    for ((name, meaning), bytes) in OF_DISK.into_iter().zip([used, free]) {
        metrics::describe_gauge!(name, meaning);
        metrics::gauge!(name).set(bytes as f64);
    }
}

fn set((name, _): Gauge, endpoint: &str, value: f64) {
    #[cfg(feature = "metrics")]
    metrics::gauge!(name, "route" => endpoint.to_owned()).set(value);
}
