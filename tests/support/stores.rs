//! A store that takes a moment to answer, and can be made to fail or hang.

use std::sync::{Arc, Mutex};

use waxseal::store::{
    Answer, Charge, Charged, Claim, Claimed, DeliveryName, MemoryStore, RateStore, ReplayStore,
    Settlement, StoreError,
};

#[derive(Clone, Copy, Default)]
pub enum Health {
    #[default]
    Up,
    Failing,
    Hanging,
}

#[derive(Clone, Default)]
pub struct FlakyStore(MemoryStore, Arc<Mutex<Health>>);

impl FlakyStore {
    /// One replica's connection to records that others may share.
    pub fn around(records: MemoryStore) -> Self {
        Self(records, Arc::default())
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

impl RateStore for FlakyStore {
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Charged> {
        self.answer(move || self.0.charge(charges))
    }
}

impl ReplayStore for FlakyStore {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Claimed> {
        self.answer(move || self.0.claim(claim, charge))
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        self.answer(move || self.0.settle(claim, settlement))
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        self.answer(move || self.0.forget(delivery))
    }
}
