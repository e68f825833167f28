//! What a request costs, as a store is told it.

use std::time::Duration;

use crate::Rate;
use crate::crypto::Id;
use crate::rate::NamedRate;

/// One request against a budget, a quota or both.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Charge {
    /// As [`Claim::partition`](super::Claim::partition).
    pub partition: Id,
    /// How many requests this one counts as. A cost above the burst needs only a full budget, and
    /// leaves the rest as a debt.
    pub cost: u32,
    /// The budget that the cost is taken from.
    pub budget: Option<Budget>,
    /// The quota that the cost is added to. It is looked at before the budget, which is then never
    /// anonymous.
    pub quota: Option<QuotaCharge>,
}

/// A budget starts with its burst, and earns one request back every
/// [`Rate::interval`](crate::Rate::interval).
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Budget {
    /// The budget's name.
    pub name: Id,
    /// Its size, and how fast it refills.
    pub rate: Rate,
    /// Whether strangers can create budgets like this one at will, as with client addresses.
    /// However many arrive, the store's size stays bounded and no spent budget is reset.
    pub anonymous: bool,
}

/// One key's quota in one period.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct QuotaCharge {
    /// The counter's name. Each period has another. A key that signs in several schemes may bring it
    /// with several partitions, and it should then be one counter if the store can manage that.
    pub counter: Id,
    /// The count may reach this, and not pass it.
    pub limit: u64,
    /// The counter must be kept at least this long from now.
    pub keep: Duration,
}

impl Budget {
    /// The budget that a verified `holder` has at this rate.
    pub(crate) fn of_key(rate: &NamedRate, holder: Id) -> Self {
        Self::named(rate.budget_of(holder), rate)
    }

    pub(crate) fn named(name: Id, rate: &NamedRate) -> Self {
        Self { name, rate: rate.rate, anonymous: false }
    }

    /// The same for a holder that anyone can make up.
    pub(crate) fn of_stranger(rate: &NamedRate, holder: Id) -> Self {
        Self { anonymous: true, ..Self::of_key(rate, holder) }
    }

    /// One request against this budget.
    pub(crate) fn charge(self, partition: Id) -> Charge {
        Charge { partition, cost: 1, budget: Some(self), quota: None }
    }
}
