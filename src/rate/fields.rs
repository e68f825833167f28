//! The IETF's `RateLimit-Policy` and `RateLimit` fields, and the refusals that carry them.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::quota::{Unit, Usage};
use super::tier::{NamedQuota, NamedRate};
use crate::refusal::whole_seconds;
use crate::{Reason, Refusal};

const LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

/// A rate, with what remains of its budget and the time until that grows, if those are known.
pub(crate) type RateState<'a> = (&'a NamedRate, Option<(u32, Duration)>);

/// A quota in one period.
#[derive(Clone, Copy)]
pub(crate) struct QuotaState<'a> {
    pub(crate) quota: &'a NamedQuota,
    pub(crate) usage: Usage,
    /// A store that refuses a request for its rate does not give the count.
    pub(crate) is_counted: bool,
    /// The Unix second of the request.
    pub(crate) now: u64,
}

/// The two fields of one response. Each has an item for the rate, and one for the quota.
pub(crate) struct RateFields([HeaderValue; 2]);

impl RateFields {
    pub(crate) fn new(rate: Option<RateState<'_>>, quota: Option<QuotaState<'_>>) -> Option<Self> {
        let mut state = Vec::new();
        if let Some((rate, Some((remaining, reset)))) = rate {
            add_item(
                &mut state,
                [&rate.name, ""],
                [("r", remaining.into()), ("t", whole_seconds(reset))],
            );
        }
        let rate_policy = rate.map(|(rate, _)| &rate.policy);
        let Some(QuotaState { quota, usage, is_counted, now }) = quota else {
            return Some(Self([rate_policy?.clone(), state.try_into().ok()?]));
        };
        let (name, period) = ([&quota.name, "-quota"], usage.period);
        let mut policy = Vec::with_capacity(ITEMS_CAPACITY);
        policy.extend_from_slice(rate_policy.map_or(b"", HeaderValue::as_bytes));
        add_item(&mut policy, name, [("q", usage.limit), ("w", period.end - period.start)]);
        if is_counted {
            add_item(&mut state, name, [("r", usage.remaining()), ("t", period.end - now)]);
        }
        let [policy, state] = [policy, state].map(|items| HeaderValue::from_bytes(&items).ok());
        Some(Self([policy?, state?]))
    }

    pub(crate) fn add_to(self, headers: &mut HeaderMap) {
        let [policy, state] = self.0;
        // A handler may have filled the map. Its response then goes out without these fields.
        let _ = headers.try_append(POLICY, policy).and(headers.try_append(LIMIT, state));
    }
}

const ITEMS_CAPACITY: usize = 96;

/// `format!` would cost more than the rate check itself.
fn add_item(list: &mut Vec<u8>, [name, suffix]: [&str; 2], parameters: [(&str, u64); 2]) {
    list.reserve(ITEMS_CAPACITY.saturating_sub(list.len()));
    let start = if list.is_empty() { "\"" } else { ", \"" };
    [start, name, suffix, "\""].iter().for_each(|text| list.extend_from_slice(text.as_bytes()));
    for (name, value) in parameters {
        let mut digits = itoa::Buffer::new();
        let parameter = [";", name, "=", digits.format(value)];
        parameter.iter().for_each(|text| list.extend_from_slice(text.as_bytes()));
    }
}

/// The refusal of a request that is over its rate. `more` is added to its first sentence.
pub(crate) fn over_rate(
    rate: &NamedRate,
    quota: Option<QuotaState<'_>>,
    wait: Duration,
    more: &str,
) -> Refusal {
    let (name, count, period) = (&rate.name, rate.rate.count, rate.rate.period_secs);
    let seconds = whole_seconds(wait).max(1);
    let detail = format!(
        "Over the rate \"{name}\" ({count} in {period} s){more}. Try again in {seconds} s."
    );
    let fields = RateFields::new(Some((rate, Some((0, wait)))), quota);
    with_fields(Reason::RateLimited.because(detail).retry_in(wait), fields)
}

/// The refusal of a request of this cost, for which too little of the quota is left.
pub(crate) fn over_quota(rate: Option<&NamedRate>, state: QuotaState<'_>, cost: u32) -> Refusal {
    let QuotaState { quota, usage, now, .. } = state;
    let unit = match quota.quota.unit {
        Unit::Hour => "hour",
        Unit::Day => "day",
        Unit::Month => "month",
    };
    let (name, limit, left, wait) =
        (&quota.name, usage.limit, usage.remaining(), usage.period.end - now);
    let detail = format!(
        "Over the quota \"{name}\" ({limit} in each UTC {unit}): this request costs {cost}, and \
         {left} is left. It starts again in {wait} s."
    );
    let refusal = Reason::QuotaExceeded.because(detail).retry_in(Duration::from_secs(wait));
    with_fields(refusal, RateFields::new(rate.map(|rate| (rate, None)), Some(state)))
}

fn with_fields(mut refusal: Refusal, fields: Option<RateFields>) -> Refusal {
    fields.into_iter().for_each(|fields| fields.add_to(refusal.headers_mut()));
    refusal
}
