//! Builds claims and charges, sends them to the store under test, and checks its answers.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use crate::Rate;
use crate::store::{Budget, Charge, Claim, ClaimKind, Decision, Grant, Id};
use crate::store::{Settlement, Store, StoreError, random};

/// The error says which step went wrong.
pub(super) type CheckResult<T = ()> = Result<T, String>;

pub(super) const SECOND: Duration = Duration::from_secs(1);
/// This is longer than the suite takes, and longer than any rounding by a store.
pub(super) const LONG: Duration = Duration::from_secs(600);
pub(super) const GRANTED: Decision = Decision::Granted(Grant::FREE);

pub(super) const MAY_BE_COPY: Decision =
    Decision::Granted(Grant { may_be_copy: true, ..Grant::FREE });

pub(super) fn random_id() -> Id {
    Id::of(&[&random().to_be_bytes(), &random().to_be_bytes()])
}

/// Returns from the check with an error unless the answer matches the pattern.
macro_rules! expect_answer {
    ($step:expr, $answer:expr, $pattern:pat $(if $guard:expr)?) => {
        match $answer {
            $pattern $(if $guard)? => {}
            other => return Err($crate::store::conformance::harness::unexpected($step, other)),
        }
    };
}
pub(super) use expect_answer;

pub(super) fn unexpected(step: &str, answer: impl Debug) -> String {
    format!("{step} gave {answer:?}")
}

/// Makes a lease on the same record, with a new token.
pub(super) fn leased(record: &Claim, term: Duration, body: Option<Id>) -> Claim {
    // The tokens are consecutive and near `u64::MAX`, to catch a store that keeps them as floats.
    let token = match record.kind {
        ClaimKind::Lease { token, .. } => token - 1,
        _ => u64::MAX,
    };
    Claim { kind: ClaimKind::Lease { token, term, body, variant: None }, ..record.clone() }
}

/// The same charge against a new budget at this rate.
pub(super) fn at_rate(rate: Rate, charge: Charge) -> Charge {
    Charge { budget: charge.budget.map(|it| Budget { name: random_id(), rate, ..it }), ..charge }
}

pub(super) fn numbered(record: &Claim, number: u64) -> Claim {
    Claim { kind: ClaimKind::Increasing(number), ..record.clone() }
}

#[derive(Clone)]
pub(super) struct Harness {
    store: Arc<dyn Store>,
    partition: Id,
}

pub(super) fn failed(error: StoreError) -> String {
    format!("it failed: {error}")
}

impl Harness {
    pub(super) fn new(store: impl Store) -> Self {
        Self { store: Arc::new(store), partition: random_id() }
    }

    /// A new record of a new owner.
    pub(super) fn record(&self, keep: Duration) -> Claim {
        let partition = self.partition;
        Claim::new(partition, random_id(), random_id(), keep, ClaimKind::Once)
    }

    /// A new record whose owner is its partition, as a delivery's is.
    pub(super) fn delivery(&self, keep_when_full: Option<Duration>) -> Claim {
        let owner = random_id();
        Claim { partition: owner, owner, keep_when_full, ..self.record(LONG) }
    }

    /// A new record of each kind.
    pub(super) fn record_of_each_kind(&self) -> [Claim; 3] {
        let record = || self.record(LONG);
        [record(), numbered(&record(), 7), leased(&record(), LONG, None)]
    }

    /// A new budget that refills too slowly to matter while the suite runs.
    pub(super) fn budget(&self, burst: u32, anonymous: bool) -> Charge {
        let rate = Rate::per_hour(1).with_burst(burst);
        Budget { name: random_id(), rate, anonymous }.charge(self.partition)
    }

    pub(super) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(super) async fn claim(&self, claim: &Claim) -> CheckResult<Decision> {
        self.store.claim(claim, None).await.map_err(failed)
    }

    pub(super) async fn claim_and_charge(
        &self,
        claim: &Claim,
        charge: &Charge,
    ) -> CheckResult<Decision> {
        self.store.claim(claim, Some(charge)).await.map_err(failed)
    }

    pub(super) async fn settle(&self, claim: &Claim, settlement: Settlement) -> CheckResult<bool> {
        self.store.settle(claim, settlement).await.map_err(failed)
    }

    pub(super) async fn charge(&self, charge: &Charge) -> CheckResult<Decision> {
        self.store.charge(std::slice::from_ref(charge)).await.map_err(failed)
    }

    pub(super) async fn quota_used(&self, charge: &Charge) -> CheckResult<u64> {
        self.store.quota_used(charge).await.map_err(failed)
    }

    pub(super) async fn charge_both(&self, a: &Charge, b: &Charge) -> CheckResult<Decision> {
        self.store.charge(&[a.clone(), b.clone()]).await.map_err(failed)
    }
}
