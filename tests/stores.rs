//! The conformance suite passes the memory store, and catches stores that break a rule.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use waxseal::ManualClock;
use waxseal::store::{Answer, Charge, Claim, ClaimKind, Decision, Grant, Id, MemoryStore};
use waxseal::store::{DeliveryName, Settlement, Store, StoreError, conformance};

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_memory_store_conforms() {
    let clock = ManualClock::from_unix_millis(0);
    let store = MemoryStore::with_capacity_and_clock(10_000, clock.clone());
    conformance::check(store, async |time| clock.advance(time)).await.unwrap();
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Flaw {
    Fails,
    RecordsPerOwner,
    ExpiresEarly,
    NumbersAsFloats,
    ReleaseCommits,
    TokensAsFloats,
    IgnoresRenewals,
    CommitKeepsOldExpiry,
    IgnoresBodies,
    BurstOfOne,
    NeverRefills,
    ChargesPairsInTurn,
    ChargesFirst,
    RecordsFirst,
    ResetsWhenFlooded,
    ReadsThenWrites,
    NeverExpires,
    OneShareForAll,
    EvictsWhenFull,
    IgnoresItsStart,
    ReadingSetsLabels,
    IgnoresVariants,
    ForgetsInSilence,
}

/// The memory store, with one mistake that a real store could make.
struct Flawed {
    flaw: Flaw,
    store: Mutex<MemoryStore>,
    clock: ManualClock,
    names: Mutex<HashSet<Id>>,
}

impl Flawed {
    fn new(flaw: Flaw, clock: &ManualClock) -> Self {
        let store = Mutex::new(MemoryStore::with_capacity_and_clock(10_000, clock.clone()));
        Self { flaw, store, clock: clock.clone(), names: Mutex::default() }
    }

    fn store(&self) -> MemoryStore {
        self.store.lock().unwrap().clone()
    }

    fn forget_everything(&self) {
        *self.store.lock().unwrap() = Self::new(self.flaw, &self.clock).store();
    }

    fn apply_flaw(&self, claim: &Claim) -> Claim {
        let mut claim = claim.clone();
        match (self.flaw, &mut claim.kind) {
            (Flaw::RecordsPerOwner, _) => claim.id = claim.owner,
            (Flaw::ExpiresEarly, _) => claim.keep /= 2,
            (Flaw::NeverExpires, _) => claim.keep = Duration::MAX,
            (Flaw::OneShareForAll, _) => claim.owner = claim.partition,
            (Flaw::NumbersAsFloats, ClaimKind::Increasing(n)) => *n = *n as f64 as u64,
            (Flaw::TokensAsFloats, ClaimKind::Lease { token, .. }) => *token = *token as f64 as u64,
            (Flaw::IgnoresBodies, ClaimKind::Lease { body, .. }) => *body = None,
            (Flaw::IgnoresVariants, ClaimKind::Lease { variant, .. }) => *variant = None,
            (Flaw::IgnoresItsStart, _) => claim.signed_by = None,
            _ => {}
        }
        claim
    }
}

impl Store for Flawed {
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        Answer::later(async move {
            let mut charges = charges.to_vec();
            let paired = charges.len() == 2;
            let Some(first) = &mut charges[0].budget else {
                return self.store().charge(&charges).await;
            };
            match self.flaw {
                Flaw::BurstOfOne => first.rate = first.rate.with_burst(1),
                Flaw::NeverRefills => {
                    first.rate = waxseal::Rate::per_hour(1).with_burst(first.rate.burst());
                }
                Flaw::ChargesPairsInTurn if paired => {
                    self.store().charge(&charges[..1]).await?;
                    charges.remove(0);
                }
                Flaw::ResetsWhenFlooded => {
                    let mut names = self.names.lock().unwrap();
                    if names.insert(first.name) && names.len() == 5000 {
                        self.forget_everything();
                    }
                }
                _ => {}
            }
            self.store().charge(&charges).await
        })
    }

    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        Answer::later(async move {
            let (store, claim) = (self.store(), self.apply_flaw(claim));
            if self.flaw == Flaw::ReadsThenWrites && claim.kind == ClaimKind::Once {
                let unseen = !self.names.lock().unwrap().contains(&claim.id);
                tokio::task::yield_now().await;
                return Ok(match store.claim(&claim, charge).await? {
                    Decision::Seen if unseen => Decision::Granted(Grant::default()),
                    answer @ Decision::Granted(_) => {
                        self.names.lock().unwrap().insert(claim.id);
                        answer
                    }
                    answer => answer,
                });
            }
            let answer = store.claim(&claim, charge).await?;
            match (self.flaw, answer, charge) {
                (Flaw::Fails, ..) => return Err(StoreError::new("down")),
                (Flaw::ChargesFirst, Decision::Seen, Some(charge)) => {
                    store.charge(std::slice::from_ref(charge)).await?;
                }
                (Flaw::RecordsFirst, Decision::Limited { .. }, _) => {
                    store.claim(&claim, None).await?;
                }
                (Flaw::ForgetsInSilence, Decision::Granted(_), None)
                    if claim.keep_when_full.is_some() =>
                {
                    return Ok(Decision::Granted(Grant::default()));
                }
                (Flaw::EvictsWhenFull, Decision::Full, _) => {
                    self.forget_everything();
                    return self.store().claim(&claim, charge).await;
                }
                _ => {}
            }
            Ok(answer)
        })
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        Answer::later(async move {
            let mut claim = self.apply_flaw(claim);
            if self.flaw == Flaw::CommitKeepsOldExpiry {
                claim.keep = Duration::ZERO;
            }
            let settlement = match (self.flaw, settlement, claim.kind) {
                (Flaw::ReleaseCommits, Settlement::Release, _) => Settlement::Commit,
                (Flaw::IgnoresRenewals, Settlement::Renew(_), ClaimKind::Lease { term, .. }) => {
                    Settlement::Renew(term)
                }
                _ => settlement,
            };
            self.store().settle(&claim, settlement).await
        })
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        Answer::later(async move { self.store().forget(delivery).await })
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        Answer::later(async move { self.store().quota_used(charge).await })
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        let first = if self.flaw == Flaw::ReadingSetsLabels { Some(name) } else { first };
        Answer::later(async move { self.store().label(name, first).await })
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        Answer::later(async move { self.store().complete_since().await })
    }

    fn fill(&self) -> Answer<'_, f64> {
        Answer::later(async move { self.store().fill().await })
    }
}

#[tokio::test]
async fn each_flaw_is_caught_by_its_rule() {
    let cases = [
        (Flaw::Fails, "a record is granted once: it failed: down"),
        (Flaw::RecordsPerOwner, "a record is granted once"),
        (Flaw::ExpiresEarly, "a record lives for all of `keep`"),
        (Flaw::NumbersAsFloats, "a number must be above the last"),
        (Flaw::ReleaseCommits, "a lease has one holder"),
        (Flaw::TokensAsFloats, "only the holder settles a lease"),
        (Flaw::IgnoresRenewals, "a lease runs out unless renewed"),
        (Flaw::CommitKeepsOldExpiry, "a commit is kept from its own time"),
        (Flaw::IgnoresBodies, "a record stays bound to its body"),
        (Flaw::BurstOfOne, "a budget starts with its burst"),
        (Flaw::NeverRefills, "a budget refills at its rate"),
        (Flaw::ChargesPairsInTurn, "two budgets are charged together or not at all"),
        (Flaw::ChargesFirst, "a replay costs no budget"),
        (Flaw::RecordsFirst, "a request over its rate leaves no record"),
        (Flaw::ResetsWhenFlooded, "a flood of budgets resets nobody"),
        (Flaw::ReadsThenWrites, "racing claims have one winner"),
        (Flaw::NeverExpires, "expired records make room"),
        (Flaw::OneShareForAll, "spares other owners: another owner's record gave Full"),
        (Flaw::IgnoresItsStart, "signed before a loss"),
        (Flaw::ReadingSetsLabels, "a label keeps its first value"),
        (Flaw::IgnoresVariants, "a record keeps its variant"),
        (Flaw::ForgetsInSilence, "forgotten early comes back flagged"),
        (Flaw::EvictsWhenFull, "a full share forgets nothing"),
    ];
    for (flaw, rule) in cases {
        let clock = ManualClock::from_unix_millis(0);
        let result =
            conformance::check(Flawed::new(flaw, &clock), async |t| clock.advance(t)).await;
        let message = result.err().map(|violation| violation.to_string()).unwrap_or_default();
        assert!(message.contains(rule), "{flaw:?}: {message:?}");
    }
}
