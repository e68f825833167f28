//! The counters of quotas. Only verified keys have one, so they need no cap.

use std::collections::HashMap;

use super::sharded::{Sharded, index_from};
use crate::clock::{NANOS_PER_SECOND, nanos};
use crate::crypto::Id;
use crate::store::contract::Verdict;
use crate::store::{Grant, QuotaCharge, rules};

const SHARDS: usize = 32;
const PRUNE_INTERVAL: u64 = 600 * NANOS_PER_SECOND;

pub(super) struct Counters(Sharded<Shard>);

#[derive(Default)]
struct Shard {
    counters: HashMap<Id, Counter>,
    prune_at: u64,
}

#[derive(Default)]
struct Counter {
    used: u64,
    expires: u64,
}

fn shard_of(quota: &QuotaCharge) -> usize {
    index_from(u128::from_le_bytes(*quota.counter.as_bytes()) as u32, SHARDS)
}

impl Counters {
    pub(super) fn new() -> Self {
        Self(Sharded::new(SHARDS, |_| Shard::default()))
    }

    pub(super) fn used(&self, quota: &QuotaCharge) -> u64 {
        self.0.lock(shard_of(quota)).counters.get(&quota.counter).map_or(0, |it| it.used)
    }

    /// `charge_rate` runs under the counter's lock, so that both are spent or neither.
    pub(super) fn charge(
        &self,
        quota: &QuotaCharge,
        cost: u32,
        now: u64,
        charge_rate: impl FnOnce() -> Verdict,
    ) -> Verdict {
        let mut shard = self.0.lock(shard_of(quota));
        if now >= shard.prune_at {
            shard.prune_at = now.saturating_add(PRUNE_INTERVAL);
            shard.counters.retain(|_, counter| counter.expires > now);
        }
        let counter = shard.counters.entry(quota.counter).or_default();
        let charged = rules::charge_quota(quota, counter.used, cost, charge_rate);
        if let Ok(Grant { used: Some(used), .. }) = charged {
            *counter = Counter { used, expires: now.saturating_add(nanos(quota.keep)) };
        }
        charged
    }
}
