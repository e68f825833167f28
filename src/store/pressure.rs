//! The warnings that a store logs as it runs out of room.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A store that stays full repeats each warning this often, in seconds.
const REPEAT_AFTER: u64 = 600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pressure {
    /// A key has used 80% of its room.
    NearlyFull,
    /// Deliveries were forgotten before their retention ended.
    Forgetting,
}

/// Whether `used` is enough of `room` to be warned about.
pub(super) fn is_nearly_full(used: u64, room: u64) -> bool {
    used >= room - room / 5
}

pub(super) fn fill(used: u64, room: u64) -> f64 {
    (used as f64 / room.max(1) as f64).min(1.0)
}

#[derive(Default)]
pub(super) struct PressureLog {
    /// For each kind of pressure, the second from which it is logged again.
    due: [AtomicU64; 2],
}

impl PressureLog {
    /// `now` is on any monotonic clock, and `setting` names what gives the store more room.
    pub(super) fn report(&self, pressure: Pressure, now: Duration, setting: &str) {
        let now = now.as_secs();
        let next = |due| (due <= now).then(|| now.saturating_add(REPEAT_AFTER));
        if self.due[pressure as usize].fetch_update(Relaxed, Relaxed, next).is_err() {
            return;
        }
        match pressure {
            Pressure::NearlyFull => tracing::warn!(
                "a key's share of the store is 80% full. When it is full, the oldest deliveries are \
                 forgotten, and API requests are refused. Raise {setting}."
            ),
            Pressure::Forgetting => tracing::warn!(
                "the store is full, so it forgets the oldest deliveries early. A replay within the \
                 window is still refused, and a late duplicate passes flagged. Raise {setting}."
            ),
        }
    }
}
