//! A rate with its burst, and the arithmetic of spending it (GCRA).

use std::time::Duration;

use crate::ConfigError;

/// How fast a caller earns requests, and how many it may save up to make at once.
///
/// **A rate is an average, and not a [`Quota`](crate::Quota).** A caller starts with the burst, which is the count
/// unless set, and earns requests back evenly. So any one period allows up to
/// `burst + count - 1` requests: 199 in a day for `per_day(100)`, and 100 with `with_burst(1)`.
///
/// It parses from `N/s`, `N/min`, `N/h` or `N/day`, and from usual spellings such as `10/minute`,
/// `10 per second`, `10r/s` and `100/15min`. A rate or burst of zero is refused when the layer is
/// built.
///
/// ```
/// use waxseal::Rate;
///
/// assert_eq!("10/s".parse::<Rate>()?, Rate::per_second(10));
/// let bursty = Rate::per_minute(60).with_burst(5);
/// assert_eq!((bursty.interval().as_secs(), bursty.burst()), (1, 5));
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    pub(crate) count: u32,
    pub(crate) period_secs: u32,
    burst: u32,
}

impl Rate {
    pub(super) const fn new(count: u32, period_secs: u32) -> Self {
        Self { count, period_secs, burst: count }
    }

    /// `count` requests a second.
    pub const fn per_second(count: u32) -> Self {
        Self::new(count, 1)
    }

    /// `count` requests a minute.
    pub const fn per_minute(count: u32) -> Self {
        Self::new(count, 60)
    }

    /// `count` requests an hour.
    pub const fn per_hour(count: u32) -> Self {
        Self::new(count, 3600)
    }

    /// `count` requests a day.
    pub const fn per_day(count: u32) -> Self {
        Self::new(count, 86_400)
    }

    /// Sets how many requests a caller with a full budget may make at once.
    #[must_use]
    pub const fn with_burst(mut self, burst: u32) -> Self {
        self.burst = burst;
        self
    }

    /// How many requests a caller with a full budget may make at once.
    pub const fn burst(&self) -> u32 {
        self.burst
    }

    /// The time in which a caller earns one more request.
    pub fn interval(&self) -> Duration {
        Duration::from_nanos(self.interval_nanos())
    }

    pub(crate) fn times(self, factor: u32) -> Self {
        let [count, burst] = [self.count, self.burst].map(|it| it.saturating_mul(factor));
        Self { count, burst, ..self }
    }

    fn interval_nanos(&self) -> u64 {
        (u64::from(self.period_secs) * 1_000_000_000).div_ceil(self.count.max(1).into())
    }

    pub(crate) fn validate(&self, setting: &'static str) -> Result<(), ConfigError> {
        const TEN_YEARS: Duration = Duration::from_secs(3650 * 86_400);
        if self.count == 0 || self.burst == 0 {
            return Err(ConfigError::invalid(
                setting,
                "a rate or burst of zero would refuse every request",
            ));
        }
        if self.interval().saturating_mul(self.burst) > TEN_YEARS {
            return Err(ConfigError::invalid(
                setting,
                "the burst would take over ten years to earn back",
            ));
        }
        Ok(())
    }

    /// Takes `cost` requests from a budget that has refilled at `refilled_at`, or says how long to
    /// wait. Times are nanoseconds on one monotonic clock.
    ///
    /// A cost above the burst could never be met, so it needs only a full budget, and leaves a debt.
    pub(crate) fn spend(&self, refilled_at: u64, now: u64, cost: u32) -> Result<Spent, Duration> {
        let (interval, owed) = (self.interval_nanos(), refilled_at.saturating_sub(now));
        let time_for = |requests: u32| interval.saturating_mul(requests.into());
        if let wait @ 1.. = owed.saturating_sub(time_for(self.burst.saturating_sub(cost))) {
            return Err(Duration::from_nanos(wait));
        }
        let debt = owed.saturating_add(time_for(cost));
        let remaining = time_for(self.burst).saturating_sub(debt) / interval;
        let remaining = u32::try_from(remaining).unwrap_or(u32::MAX);
        Ok(Spent { remaining, refilled_at: now.saturating_add(debt) })
    }
}

/// A budget after one request was taken from it.
#[derive(Clone, Copy)]
pub(crate) struct Spent {
    /// How many more requests it allows at once.
    pub(crate) remaining: u32,
    /// When it has refilled.
    pub(crate) refilled_at: u64,
}
