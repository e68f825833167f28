//! What the layer asks of a store.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::answer::Answer;
use super::charge::Charge;
use super::claim::{Claim, Settlement};
use super::delivery_name::DeliveryName;
use crate::crypto::Id;

/// The error for a call of [`Store::charge`] with any other number of charges.
pub(super) const ONE_OR_TWO: &str = "a store makes one or two charges at a time";

/// Keeps replay records, webhook leases, rate budgets and quotas.
///
/// They are in one trait because recording a request and charging for it are one decision.
pub trait Store: Send + Sync + 'static {
    /// Records a request and charges for it, in one atomic step.
    ///
    /// Only [`Decision::Granted`] records or charges: a replay costs nothing, and a request over
    /// its rate leaves no record. The record is looked at first, then [`Claim::signed_by`], then
    /// room, then the charge. One owner cannot take all the room. A live record is never forgotten,
    /// except as [`Claim::keep_when_full`] allows.
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision>;

    /// Makes one or two charges in one partition, all or none, in one atomic step.
    ///
    /// Of two, each has a budget and neither has a quota. `remaining` is then the least that is
    /// left in either, and `wait` is the longer wait.
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision>;

    /// Renews or ends the lease that `claim` was granted.
    ///
    /// It answers `false`, and changes nothing, unless the claim's token still holds the lease. A
    /// token holds the lease even past its term, until another copy takes it or the record expires.
    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool>;

    /// Deletes a delivery's record, whether it is done or leased, so that its next copy is handled.
    /// It answers whether there was such a record.
    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool>;

    /// The count of the charge's quota, which is zero for a new one. It charges nothing.
    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64>;

    /// Gives the value that is kept under `name`. If there is none, `first` becomes that value,
    /// in the same atomic step. It is kept for good. A layer asks for a few before its first
    /// delivery, to learn whose endpoint it serves.
    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>>;

    /// The moment since which the store has lost no record, or `None` if it never lost any.
    ///
    /// For a store in memory that is its start. For a server it moves when records go missing, as
    /// in a crash. [`Claim::signed_by`] says what follows from it.
    fn complete_since(&self) -> Answer<'_, Option<SystemTime>>;

    /// How much of its room the key with the most records has used, from 0 to 1.
    ///
    /// It is also the check of the store's health, so it fails if a claim would.
    fn fill(&self) -> Answer<'_, f64>;
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        (**self).claim(claim, charge)
    }

    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        (**self).charge(charges)
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        (**self).settle(claim, settlement)
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        (**self).forget(delivery)
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        (**self).quota_used(charge)
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        (**self).label(name, first)
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        (**self).complete_since()
    }

    fn fill(&self) -> Answer<'_, f64> {
        (**self).fill()
    }
}

/// What became of a claim or a charge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// It is recorded and charged for.
    Granted(Grant),
    /// The record is there, the lease was committed, or the number is not above the last.
    Seen,
    /// Another holder has the lease.
    Leased {
        /// What is left of its term.
        wait: Duration,
    },
    /// The record is bound to another body, whatever the state of its lease.
    OtherBody,
    /// The record was made by another [`Variant`](super::Variant), whatever the state of its lease.
    OtherVariant,
    /// There is no record, but the request was signed before the store's records are complete.
    Unknown,
    /// The store, or the owner's share of it, is full.
    Full,
    /// The budget is spent.
    Limited {
        /// When it has room for this request.
        wait: Duration,
    },
    /// The cost would take the quota past its limit.
    OverQuota {
        /// The quota's count.
        used: u64,
    },
}

/// What a store says about a request that it lets through.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    /// How many more requests could be made at once, if a budget was charged.
    pub remaining: Option<u32>,
    /// The quota's count with this request's cost, if a quota was charged.
    pub used: Option<u64>,
    /// For a lease, whether an earlier copy may have been handled: the store has lost or forgotten
    /// its record, or its holder let the lease run out. It stays set for each later holder.
    pub may_be_copy: bool,
}

impl Grant {
    /// A grant that nothing was charged for.
    pub(crate) const FREE: Self = Self { remaining: None, used: None, may_be_copy: false };
}

impl Decision {
    pub(crate) fn is_granted(self) -> bool {
        matches!(self, Self::Granted(_))
    }
}

/// A decision whose refusals are errors, for the stores' own steps.
pub(crate) type Verdict = Result<Grant, Decision>;

pub(crate) fn decision(verdict: Verdict) -> Decision {
    verdict.map_or_else(|refused| refused, Decision::Granted)
}
