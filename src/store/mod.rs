//! Where replay records, webhook leases and rate budgets are kept.
//!
//! A layer keeps them in a [`MemoryStore`] of its own unless it is given a store. To write your
//! own, implement [`Store`] and run [`conformance::check`] on it.

mod answer;
mod charge;
mod claim;
mod clock_jumps;
pub mod conformance;
mod contract;
mod delivery_name;
mod memory;
mod pressure;
#[cfg(feature = "redis")]
mod redis;
mod rules;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) mod sql;
#[cfg(any(feature = "postgres", feature = "redis", feature = "sqlite"))]
mod steady_clock;

use std::hash::{BuildHasher, RandomState};

pub use answer::{Answer, StoreError};
pub use charge::{Budget, Charge, QuotaCharge};
pub use claim::{Claim, ClaimKind, Settlement, Variant};
pub(crate) use clock_jumps::ClockJumps;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use contract::Verdict;
pub use contract::{Decision, Grant, Store};
pub use delivery_name::DeliveryName;
pub use memory::MemoryStore;

pub use crate::crypto::Id;

#[cfg(feature = "redis")]
pub use self::redis::{RedisStore, RedisStoreBuilder};
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use self::sql::{SqlConnection, SqlStore, SqlStoreBuilder};

/// Unpredictable bits. The standard library seeds them from the system, and returns no error.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(0u8)
}
