//! A rate or a quota under a tier's name, from which their counts in a store are named.

use http::HeaderValue;

use super::gcra::Rate;
use super::quota::{Period, Quota, Usage};
use crate::crypto::Id;
use crate::{ConfigError, text};

/// The name of the limits of a key that has no tier.
pub(crate) const NO_TIER: &str = "signed";

#[derive(Clone)]
pub(crate) struct NamedRate {
    pub(crate) name: String,
    pub(crate) rate: Rate,
    /// Its item in `RateLimit-Policy`.
    pub(super) policy: HeaderValue,
    /// A budget is only meaningful at one rate, so the rate is part of its name.
    pub(crate) id: Id,
}

#[derive(Clone)]
pub(crate) struct NamedQuota {
    pub(crate) name: String,
    pub(crate) quota: Quota,
    /// The limit is not part of this, so that a key keeps its count when its limit changes.
    id: Id,
}

/// Checks a tier's limit and its name.
fn check(
    setting: &'static str,
    name: &str,
    limit: Result<(), ConfigError>,
) -> Result<(), ConfigError> {
    let is_plain = !name.is_empty()
        && name.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte));
    let message = "the name goes into a header, so it must be printable ASCII with no quotes";
    let named = is_plain.then_some(()).ok_or_else(|| ConfigError::invalid(setting, message));
    limit.and(named).map_err(|error| error.within(format_args!("tier {}", text::quoted(name))))
}

impl NamedRate {
    pub(crate) fn new(setting: &'static str, name: &str, rate: Rate) -> Result<Self, ConfigError> {
        check(setting, name, rate.validate(setting))?;
        let policy = format!("\"{name}\";q={};w={}", rate.count, rate.period_secs).try_into();
        let [count, period, burst] =
            [rate.count, rate.period_secs, rate.burst()].map(u32::to_be_bytes);
        Ok(Self {
            name: name.to_owned(),
            rate,
            policy: policy.unwrap_or(HeaderValue::from_static("")),
            id: Id::of(&[name.as_bytes(), &count, &period, &burst]),
        })
    }

    /// The name of the budget that `holder` has at this rate.
    pub(crate) fn budget_of(&self, holder: Id) -> Id {
        Id::of(&[self.id.as_bytes(), holder.as_bytes()])
    }
}

impl NamedQuota {
    pub(crate) fn new(
        setting: &'static str,
        name: &str,
        quota: Quota,
    ) -> Result<Self, ConfigError> {
        check(setting, name, quota.validate(setting))?;
        Ok(Self { name: name.to_owned(), quota, id: Id::of(&[b"q", name.as_bytes()]) })
    }

    /// The name of the counter that `holder` has in this period.
    pub(crate) fn counter_of(&self, holder: Id, Period { start, end }: Period) -> Id {
        Id::of(&[self.id.as_bytes(), holder.as_bytes(), &start.to_be_bytes(), &end.to_be_bytes()])
    }

    pub(crate) fn usage(&self, used: u64, period: Period) -> Usage {
        Usage { used, limit: self.quota.limit, period }
    }
}
