//! A check on the calendar clock of a store whose records outlive the process.
//!
//! Such records must carry calendar times, and that clock can jump. So a record is written to
//! expire by the later of the calendar and this clock, and is dropped by the earlier of the two.

use std::sync::Mutex;
use std::time::Duration;

use crate::clock::nanos;
use crate::sync::lock;

/// A smaller difference is the time that a reading took to arrive. Records have a wider margin.
const TOLERANCE: Duration = Duration::from_secs(2);
/// A calendar that has kept its new time for this long was set right.
const BELIEVED_AFTER: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct SteadyClock(Mutex<Option<Anchor>>);

#[derive(Clone, Copy)]
struct Anchor {
    /// The last calendar time that was believed, and the monotonic time at which it was read.
    calendar: u64,
    elapsed: Duration,
    doubted_since: Option<Duration>,
}

impl SteadyClock {
    /// The time in Unix nanoseconds, had the calendar not jumped.
    pub(super) fn read(&self, calendar: u64, elapsed: Duration) -> u64 {
        let mut anchor = lock(&self.0);
        if let Some(anchor) = &mut *anchor {
            let steady =
                anchor.calendar.saturating_add(nanos(elapsed.saturating_sub(anchor.elapsed)));
            if steady.abs_diff(calendar) > nanos(TOLERANCE)
                && elapsed.saturating_sub(*anchor.doubted_since.get_or_insert(elapsed))
                    < BELIEVED_AFTER
            {
                return steady;
            }
        }
        *anchor = Some(Anchor { calendar, elapsed, doubted_since: None });
        calendar
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::NANOS_PER_SECOND;

    #[test]
    fn a_jump_is_believed_only_once_it_has_lasted_an_hour() {
        let clock = SteadyClock::default();
        let read = |calendar: u64, elapsed| {
            clock.read(calendar * NANOS_PER_SECOND, Duration::from_secs(elapsed)) / NANOS_PER_SECOND
        };
        assert_eq!(
            [read(1000, 0), read(1901, 1), read(762, 2), read(1004, 3)],
            [1000, 1001, 1002, 1004]
        );
        assert_eq!([read(9000, 10), read(12_599, 3609), read(12_600, 3610)], [1011, 4610, 12_600]);
    }
}
