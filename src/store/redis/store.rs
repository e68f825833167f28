//! `RedisStore`, which turns each call of the store into a job for the Lua script.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use super::queue::Queue;
use super::reply::{Reply, UNREADABLE};
use super::script::Job;
use crate::store::contract::ONE_OR_TWO;
use crate::store::{Answer, Charge, Claim, ClaimKind, Decision, Id, Store};
use crate::store::{DeliveryName, Settlement, StoreError};

/// Keeps records, leases and budgets in Redis or Valkey. Clones share one connection.
///
/// It connects in the background and again after any failure, so it can be made while Redis is down.
/// Until Redis answers, every call fails and the layer refuses with 503. It notices when
/// Redis has lost records, in a crash, a failover, a flush or an eviction. The
/// manual explains [how to set up replicas](crate::manual::replicas).
///
/// ```
/// use waxseal::store::RedisStore;
/// use waxseal::{Secret, VerifyLayer, schemes};
///
/// let store = RedisStore::builder("rediss://app:password@redis.example").prefix("shop").build()?;
/// let layer = VerifyLayer::builder(schemes::stripe())
///     .keys(Secret::new("an-example-secret")?)
///     .store(store)
///     .endpoint("stripe-payments")
///     .build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct RedisStore(pub(super) Arc<Queue>);

impl RedisStore {
    fn ask<T: Copy + Unpin + Send + 'static>(
        &self,
        job: Job,
        read: fn(Reply) -> Option<T>,
    ) -> Answer<'_, T> {
        answer(self.0.submit(job), read)
    }
}

fn answer<'a, T: Copy + Unpin + Send + 'static>(
    reply: impl Future<Output = Result<Reply, StoreError>> + Send + 'a,
    read: fn(Reply) -> Option<T>,
) -> Answer<'a, T> {
    Answer::later(async move { read(reply.await?).ok_or_else(|| StoreError::new(UNREADABLE)) })
}

impl Store for RedisStore {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        let job = move || Job::Claim(claim.clone(), charge.cloned());
        answer(self.0.decide(claim.is_lease(), job), Reply::decision)
    }

    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        let ([first] | [first, _]) = charges else {
            return Answer::later(async { Err(StoreError::new(ONE_OR_TWO)) });
        };
        let job = move || Job::Charge(first.clone(), charges.get(1).cloned());
        answer(self.0.decide(false, job), Reply::decision)
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        let ClaimKind::Lease { token, .. } = claim.kind else { return Answer::ready(false) };
        self.ask(Job::Settle { claim: claim.clone(), token, settlement }, Reply::settled)
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        self.ask(Job::Forget(delivery.clone()), Reply::settled)
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        self.ask(Job::QuotaUsed(charge.clone()), Reply::number)
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        answer(self.0.label(name, first), Reply::label)
    }

    /// An eviction can make this later for the one partition that it hit.
    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        self.ask(Job::CompleteSince, Reply::time)
    }

    /// Redis has no list of the keys' shares, so this goes by those that this process has used.
    fn fill(&self) -> Answer<'_, f64> {
        // The script writes, so it fails on a read-only replica, as a claim would.
        Answer::later(async { self.complete_since().await.map(|_| self.0.fill()) })
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("server", &format_args!("{}", self.0.manager.server))
            .field("prefix", &self.0.prefix)
            .finish_non_exhaustive()
    }
}
