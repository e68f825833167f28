//! A store that takes a moment to answer, keeps what it was asked, and can be made to fail or hang.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use waxseal::store::{
    Answer, Charge, Claim, Decision, DeliveryName, Id, MemoryStore, Settlement, Store, StoreError,
};

#[derive(Clone, Copy, Default)]
pub enum Health {
    #[default]
    Up,
    Failing,
    Hanging,
}

#[derive(Clone, Default)]
pub struct FlakyStore(MemoryStore, Arc<Mutex<Health>>, Arc<Mutex<Vec<Claim>>>);

impl FlakyStore {
    /// One replica's connection to records that others may share.
    pub fn around(records: MemoryStore) -> Self {
        Self(records, Arc::default(), Arc::default())
    }

    pub fn take_claims(&self) -> Vec<Claim> {
        std::mem::take(&mut self.2.lock().unwrap())
    }

    pub fn set(&self, health: Health) {
        *self.1.lock().unwrap() = health;
    }

    fn answer<'a, T: Copy + Unpin + Send + 'a>(
        &self,
        ask: impl FnOnce() -> Answer<'a, T> + Send + 'a,
    ) -> Answer<'a, T> {
        match *self.1.lock().unwrap() {
            Health::Up => Answer::later(async {
                tokio::task::yield_now().await;
                ask().await
            }),
            Health::Failing => Answer::later(async { Err(StoreError::new("the disk is on fire")) }),
            Health::Hanging => Answer::later(std::future::pending()),
        }
    }
}

impl Store for FlakyStore {
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        self.answer(move || self.0.charge(charges))
    }

    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        self.2.lock().unwrap().push(claim.clone());
        self.answer(move || self.0.claim(claim, charge))
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        self.answer(move || self.0.settle(claim, settlement))
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        self.answer(move || self.0.forget(delivery))
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        self.answer(move || self.0.quota_used(charge))
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        self.answer(move || self.0.label(name, first))
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        self.answer(move || self.0.complete_since())
    }

    fn fill(&self) -> Answer<'_, f64> {
        self.answer(move || self.0.fill())
    }
}
