//! One endpoint's settings, and their defaults.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;

use crate::request::json::Path;
use crate::{ConfigError, Rate, store, text};

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
/// The first waits are short enough to follow a deployment closely. All together last three days.
const FIRST_WAITS: [u64; 13] =
    [1, 2, 5, 10, 15, 30, MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR];
const LATER_WAITS: [u64; 18] = [4 * HOUR; 18];
pub(super) const YEAR: Duration = Duration::from_secs(366 * 24 * HOUR);

pub(super) type OrderingFn = dyn Fn(&Request<Bytes>) -> Option<String> + Send + Sync;

/// Where a delivery's ordering key comes from.
#[derive(Clone)]
pub(super) enum Ordering {
    Scheme,
    Json(Vec<Path>),
    Custom(Arc<OrderingFn>),
}

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) name: String,
    pub(super) ordering: Ordering,
    pub(super) max_size: u64,
    /// Its receiver may have several keys, of which none may take all the room.
    pub(super) has_many_keys: bool,
    pub(super) waits: Vec<Duration>,
    pub(super) concurrency: Option<usize>,
    pub(super) rate: Option<Rate>,
    pub(super) timeout: Duration,
    pub(super) commit_timeout: Option<Duration>,
    pub(super) keep_done: Duration,
}

impl Settings {
    pub(super) fn new(name: String) -> Self {
        Self {
            name,
            ordering: Ordering::Scheme,
            max_size: 4 << 30,
            has_many_keys: false,
            waits: FIRST_WAITS.into_iter().chain(LATER_WAITS).map(Duration::from_secs).collect(),
            concurrency: None,
            rate: None,
            timeout: Duration::from_secs(10 * MINUTE),
            commit_timeout: None,
            keep_done: Duration::from_secs(7 * 24 * HOUR),
        }
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let require = |is_valid: bool, setting, message: &str| {
            is_valid.then_some(()).ok_or_else(|| ConfigError::invalid(setting, message))
        };
        let is_name = (1..=512).contains(&self.name.len()) && !self.name.contains(char::is_control);
        let name = text::quoted(&self.name);
        let bad_name = format!("the endpoint's name {name} must be 1 to 512 printable bytes");
        require(is_name, "endpoint", &bad_name)?;
        require(self.max_size > 0, "max_size", "a size of zero would refuse every delivery")?;
        let is_bounded = self.concurrency.is_none_or(|it| (1..=1024).contains(&it));
        require(is_bounded, "concurrency", "the concurrency must be from 1 to 1024")?;
        self.rate.map_or(Ok(()), |rate| rate.validate("rate"))?;
        let are_bounded = self.waits.len() <= 1000 && self.waits.iter().all(|wait| *wait <= YEAR);
        require(are_bounded, "retry", "there may be 1,000 waits, each of at most a year")?;
        require(self.keep_done <= 10 * YEAR, "keep_done", "`keep_done` may be ten years at most")?;
        let is_limit = |limit: Duration| (Duration::from_millis(1)..=YEAR).contains(&limit);
        let bad_limit = "a timeout must be above zero and at most a year";
        require(is_limit(self.timeout), "timeout", bad_limit)?;
        require(self.commit_timeout.is_none_or(is_limit), "commit_timeout", bad_limit)
    }

    /// The wait after a failure that has this many before it, unless the attempts are used up. Up
    /// to a fifth is added at random, so that deliveries which failed together come back apart.
    pub(super) fn wait_after(&self, failures: i64) -> Option<Duration> {
        let wait = *self.waits.get(usize::try_from(failures).ok()?)?;
        Some(wait + wait * (store::random() % 200) as u32 / 1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_waits_last_over_three_days_and_have_jitter() {
        let settings = Settings::new("a".into());
        let total: Duration = (0..).map_while(|failures| settings.wait_after(failures)).sum();
        assert!((75 * HOUR..92 * HOUR).contains(&total.as_secs()), "{total:?}");
        let waits: Vec<_> = (0..200).filter_map(|_| settings.wait_after(0)).collect();
        assert!(waits.iter().all(|wait| (1000..1200).contains(&wait.as_millis())));
        assert!(waits.iter().any(|wait| *wait != waits[0]));
    }
}
