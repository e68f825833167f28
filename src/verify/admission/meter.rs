//! What one request is charged, and what its caller is told about the store's answer.

use std::time::Duration;

use super::claim::register;
use super::record::Owner;
use super::refusals::store_unavailable;
use crate::rate::{QuotaState, RateFields, over_quota, over_rate};
use crate::scheme::Definition;
use crate::store::{Budget, Charge, Decision, Grant, QuotaCharge, StoreError};
use crate::verify::policy::Policy;
use crate::verify::policy::tiers::Limits;
use crate::{Key, KeyLookup, Refusal, Usage};

/// A counter outlives its period by this much, because the clocks of replicas differ.
const COUNTER_MARGIN: Duration = Duration::from_secs(3600);

/// The charge of one request by a verified key.
pub(super) struct Meter {
    pub(super) charge: Charge,
    /// The Unix second of the request, if it has a quota.
    now: u64,
}

/// What a request that was charged for has left of its limits.
#[derive(Default)]
pub(super) struct Reading {
    pub(super) fields: Option<RateFields>,
    pub(super) usage: Option<Usage>,
}

impl Meter {
    /// It gives `None` for a key with no limits.
    pub(super) fn new(
        policy: &Policy,
        scheme: &Definition,
        key: &Key,
        limits: Limits<'_>,
        cost: u32,
    ) -> Option<Self> {
        if limits.are_none() {
            return None;
        }
        let owner = Owner::of(policy, scheme, key);
        let now = limits.quota.map_or(0, |_| policy.now().unsigned_abs() / 1000);
        let quota = limits.quota.map(|named| {
            // An API key has one quota in every scheme. A webhook's belongs to its endpoint.
            let holder = if scheme.is_webhook { owner.id } else { key.name() };
            let period = named.quota.period(now);
            let keep = Duration::from_secs(period.end - now) + COUNTER_MARGIN;
            QuotaCharge {
                counter: named.counter_of(holder, period),
                limit: named.quota.limit,
                keep,
            }
        });
        let budget = limits.rate.map(|rate| Budget::named(key.budget_at(rate, owner.id), rate));
        Some(Self { charge: Charge { partition: owner.partition, cost, budget, quota }, now })
    }

    pub(super) fn read(&self, limits: Limits<'_>, decision: Decision) -> Result<Reading, Refusal> {
        read(limits, self.now, self.charge.cost, decision, "")
    }

    pub(super) fn usage(&self, limits: Limits<'_>, used: u64) -> Option<Usage> {
        limits.quota.map(|named| named.usage(used, named.quota.period(self.now)))
    }
}

/// Turns a store's answer into fields or a refusal. `more` names any other limit that was charged.
pub(super) fn read(
    Limits { rate, quota }: Limits<'_>,
    now: u64,
    cost: u32,
    decision: Decision,
    more: &str,
) -> Result<Reading, Refusal> {
    let state = |used: Option<u64>| {
        quota.map(|quota| {
            let usage = quota.usage(used.unwrap_or(0), quota.quota.period(now));
            QuotaState { quota, usage, is_counted: used.is_some(), now }
        })
    };
    let (remaining, used) = match (decision, rate) {
        (Decision::Granted(Grant { remaining, used, .. }), _) => (remaining, used),
        (Decision::Limited { wait }, Some(rate)) => {
            return Err(over_rate(rate, state(None), wait, more));
        }
        (Decision::OverQuota { used }, _) if let Some(state) = state(Some(used)) => {
            return Err(over_quota(rate, state, cost));
        }
        _ => {
            return Err(store_unavailable(StoreError::new(
                "the store's answer does not fit the charge",
            )));
        }
    };
    // The IETF's draft defines `t` as the time until more is available, which is one interval at most.
    let rate =
        rate.map(|rate| (rate, remaining.map(|remaining| (remaining, rate.rate.interval()))));
    let quota = state(used);
    Ok(Reading { fields: RateFields::new(rate, quota), usage: quota.map(|it| it.usage) })
}

/// It gives `None` for a key that is unknown or has no quota.
pub(crate) async fn usage(policy: &Policy, key_id: &str) -> Result<Option<Usage>, StoreError> {
    other_usage(policy, key_id, &mut Vec::new()).await
}

/// The same, and `None` too for a counter and limit that are among those `seen`, to which it adds.
pub(crate) async fn other_usage(
    policy: &Policy,
    key_id: &str,
    seen: &mut Vec<(crate::crypto::Id, u64)>,
) -> Result<Option<Usage>, StoreError> {
    let (mut head, ()) = http::Request::new(()).into_parts();
    // A tenant's key is otherwise looked for in the path.
    head.extensions.insert(crate::keys::ChosenKey(Some(key_id.to_owned())));
    let failed = |it: Refusal| StoreError::new(it.cause().unwrap_or(it.detail()).to_owned());
    let key = match policy.key(Some(key_id), &head).await.map_err(failed)? {
        Some(key) => key,
        None if policy.is_shedding(&head) => {
            return Err(failed(KeyLookup::refusal_while_shedding()));
        }
        None => return Ok(None),
    };
    register(policy).await.map_err(StoreError::new)?;
    let (scheme, limits) =
        (policy.schemes[0].definition(), policy.tiers.of(&key).map_err(StoreError::new)?);
    let meter = Meter::new(policy, scheme, &key, limits, 1);
    let Some(meter) = meter.filter(|_| limits.quota.is_some()) else { return Ok(None) };
    if let Some(quota) = meter.charge.quota.as_ref().map(|it| (it.counter, it.limit)) {
        if seen.contains(&quota) {
            return Ok(None);
        }
        seen.push(quota);
    }
    let used = policy.store.quota_used(&meter.charge).within(policy.options.store_timeout).await?;
    Ok(meter.usage(limits, used))
}
