//! The store that replicas share.

mod builder;
mod link;
mod queue;
mod script;
mod server;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

pub use self::builder::RedisStoreBuilder;
use self::queue::Queue;
use self::script::{Job, Reply};
use super::{Answer, Charge, Charged, Claim, ClaimKind, Claimed, RateStore, ReplayStore};
use super::{Settlement, StoreError};
use crate::ConfigError;

const UNREADABLE: &str = "Redis gave a reply that the script cannot have made";

/// Keeps records, leases and budgets in Redis or Valkey. Clones share one connection.
///
/// It connects on first use and again after any failure, so it can be made while Redis is down.
/// Until Redis answers, every call fails and the layer refuses with 503. Redis must run with
/// `maxmemory-policy noeviction`; each new connection checks that, and warns through `tracing`.
///
/// ```
/// use waxseal::store::RedisStore;
///
/// let store = RedisStore::builder("rediss://app:password@redis.example").prefix("shop").build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct RedisStore(Arc<Queue>);

impl RedisStore {
    /// A store on one server, with the default settings.
    ///
    /// # Errors
    ///
    /// When the URL is not `redis://[[user]:password@]host[:port][/database]`, or the same with
    /// `rediss://` for TLS.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Self::builder(url).build()
    }

    /// Starts the settings of a store on one server.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder::new([url], false)
    }

    /// Starts the settings of a store on Redis Cluster, given some of its nodes.
    pub fn cluster_builder(urls: impl IntoIterator<Item = impl AsRef<str>>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(urls, true)
    }

    fn ask<T>(&self, job: Job, read: fn(Reply) -> Option<T>) -> Answer<'_, T>
    where
        T: Copy + Unpin + Send + 'static,
    {
        Answer::later(async move {
            read(self.0.submit(job).await?).ok_or_else(|| StoreError::new(UNREADABLE))
        })
    }
}

impl RateStore for RedisStore {
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Charged> {
        let job = match charges {
            [only] => Job::Charge(only.clone(), None),
            [first, second] => Job::Charge(first.clone(), Some(second.clone())),
            _ => return Answer::later(async { Err(StoreError::new(super::contract::ONE_OR_TWO)) }),
        };
        self.ask(job, Reply::charged)
    }
}

impl ReplayStore for RedisStore {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Claimed> {
        self.ask(Job::Claim(claim.clone(), charge.cloned()), Reply::claimed)
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        let ClaimKind::Lease { token, .. } = claim.kind else { return Answer::ready(false) };
        self.ask(Job::Settle { claim: claim.clone(), token, settlement }, Reply::settled)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("server", &format_args!("{}", self.0.link.server))
            .field("prefix", &self.0.prefix)
            .finish_non_exhaustive()
    }
}
