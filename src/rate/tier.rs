//! Named rates, and the fields that tell a client about them.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::crypto::Id;
use crate::refusal::whole_seconds;
use crate::{ConfigError, Key, Rate, Reason, Refusal, text};

const LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

pub(crate) struct Tier {
    name: String,
    rate: Rate,
    policy: HeaderValue,
    /// A budget is only meaningful at one rate, so the rate is part of its name.
    id: Id,
}

impl Tier {
    pub(crate) fn new(setting: &'static str, name: &str, rate: Rate) -> Result<Self, ConfigError> {
        let within = |error: ConfigError| error.within(format_args!("tier {}", text::quoted(name)));
        rate.validate(setting).map_err(within)?;
        let is_plain = !name.is_empty()
            && name.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte));
        let policy =
            HeaderValue::try_from(format!("\"{name}\";q={};w={}", rate.count, rate.period_secs));
        let policy = policy.ok().filter(|_| is_plain).ok_or_else(|| {
            within(ConfigError::invalid(
                setting,
                "the name goes into a header, so it must be printable ASCII with no quotes",
            ))
        })?;
        let [count, period, burst] =
            [rate.count, rate.period_secs, rate.burst()].map(u32::to_be_bytes);
        Ok(Self {
            name: name.to_owned(),
            rate,
            policy,
            id: Id::of(&[name.as_bytes(), &count, &period, &burst]),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn rate(&self) -> Rate {
        self.rate
    }

    /// The name of the budget that `holder` has in this tier.
    pub(crate) fn budget_of(&self, holder: Id) -> Id {
        Id::of(&[self.id.as_bytes(), holder.as_bytes()])
    }

    /// The fields for a request that was let through. The IETF draft defines `t` as the time until
    /// more quota is available, and the budget earns a request within one interval.
    pub(crate) fn report(&self, remaining: u32) -> Option<RateFields> {
        self.fields(remaining, self.rate.interval())
    }

    fn fields(&self, remaining: u32, reset: Duration) -> Option<RateFields> {
        // `format!` would cost more than the rate check itself.
        let (mut r, mut t) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (remaining, reset) = (r.format(remaining), t.format(whole_seconds(reset)));
        let state = ["\"", &self.name, "\";r=", remaining, ";t=", reset].concat();
        Some(RateFields(Box::new([self.policy.clone(), state.try_into().ok()?])))
    }

    /// The refusal of a request that is over the rate. `other_limit` is added to its first sentence.
    pub(crate) fn refuse(&self, wait: Duration, other_limit: &str) -> Refusal {
        let (name, count, period) = (&self.name, self.rate.count, self.rate.period_secs);
        let seconds = whole_seconds(wait).max(1);
        let detail = format!(
            "Over the rate \"{name}\" ({count} in {period} s){other_limit}. Try again in {seconds} s."
        );
        let mut refusal = Reason::RateLimited.because(detail).retry_in(wait);
        self.fields(0, wait).into_iter().for_each(|fields| fields.add_to(refusal.headers_mut()));
        refusal
    }
}

/// The IETF `RateLimit-Policy` and `RateLimit` fields of one response.
pub(crate) struct RateFields(Box<[HeaderValue; 2]>);

impl RateFields {
    pub(crate) fn add_to(self, headers: &mut HeaderMap) {
        let [policy, state] = *self.0;
        // A handler may have filled the map. Its response then goes out without these fields.
        let _ = headers.try_append(POLICY, policy).and(headers.try_append(LIMIT, state));
    }
}

/// The rates of verified callers.
#[derive(Default)]
pub(crate) struct Tiers {
    pub(crate) named: Vec<Tier>,
    /// The rate of keys that have no tier.
    pub(crate) default: Option<Tier>,
}

impl Tiers {
    fn has_rates(&self) -> bool {
        !self.named.is_empty() || self.default.is_some()
    }

    /// The key's tier, or none if it is not limited.
    pub(crate) fn of(&self, key: &Key) -> Result<Option<&Tier>, ConfigError> {
        match key.tier() {
            None => Ok(self.default.as_ref()),
            // Without any rates, a tier is only a label for handlers.
            Some(_) if !self.has_rates() => Ok(None),
            Some(name) => match self.named.iter().rfind(|tier| tier.name == name) {
                Some(tier) => Ok(Some(tier)),
                None => Err(ConfigError::invalid(
                    "tier",
                    text::unknown("tier", name, self.named.iter().map(|tier| &*tier.name)),
                )),
            },
        }
    }
}
