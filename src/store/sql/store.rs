//! `SqlStore`, which turns each call of the store into a job for a batch.

use std::sync::Arc;
use std::time::SystemTime;

use super::batch::{Batcher, Job};
use super::database::{Database, Lane, Transaction};
use super::driver::Result;
use super::records::{self, Records, Wanted};
use super::row::Number;
use super::statement::Statement;
use super::sweeper::Sweeper;
use crate::store::contract::{ONE_OR_TWO, decision};
use crate::store::{Answer, Charge, Claim, Decision, Id, Store};
use crate::store::{DeliveryName, Settlement, StoreError, pressure};

/// Keeps records, leases and budgets in PostgreSQL or SQLite, on a pool of sqlx 0.9. Clones share
/// their connections.
///
/// It takes a few connections out of the pool for itself, and opens them again after any
/// failure. While the database is down, every call fails and the layer refuses with 503. The
/// manual describes [the tables and their migrations](crate::manual::sql).
///
/// ```no_run
/// use waxseal::store::SqlStore;
/// use waxseal::{Secret, VerifyLayer, schemes};
///
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: sqlx::PgPool) -> Result<(), Box<dyn std::error::Error>> {
/// let layer = VerifyLayer::builder(schemes::stripe())
///     .keys(Secret::from_env("STRIPE_SECRET")?)
///     .store(SqlStore::open(pool).await?)
///     .endpoint("stripe-payments")
///     .build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SqlStore {
    pub(crate) database: Arc<Database>,
    calls: Arc<Batcher<Call>>,
    pub(crate) sweeper: Arc<Sweeper<Arc<Database>>>,
}

impl SqlStore {
    pub(super) fn on(database: Database) -> Self {
        let database = Arc::new(database);
        let sweeper = Sweeper::new(database.clone());
        Self { calls: Batcher::new(database.clone()), sweeper, database }
    }

    /// Connects now and applies any migrations, as the first call would otherwise.
    ///
    /// # Errors
    /// If the database cannot be reached or is not fit for the store, or if a migration is missing
    /// and cannot be applied.
    pub async fn connect(&self) -> std::result::Result<(), StoreError> {
        let connect = async { self.database.write().await?.commit().await };
        connect.await.map_err(StoreError::new)
    }

    /// The SQL of each migration, oldest first, for a team that applies them with its own tool.
    /// Later releases only add to this list. It needs no connection.
    pub fn migrations(&self) -> Vec<String> {
        self.database.schema.migrations().collect()
    }

    fn ask<T: Copy + Unpin + Send + 'static>(
        &self,
        call: Call,
        read: fn(Reply) -> Option<T>,
    ) -> Answer<'_, T> {
        Answer::later(async move {
            self.sweeper.keep_running();
            let reply = self.calls.submit(call).await?;
            read(reply).ok_or_else(|| StoreError::new("a call got the reply to another kind"))
        })
    }
}

enum Call {
    Charge(Vec<Charge>),
    Claim(Claim, Option<Charge>),
    Settle(Claim, Settlement),
    Forget(DeliveryName),
    QuotaUsed(Id),
    Label(Id, Option<Id>),
    CompleteSince,
}

enum Reply {
    Decided(Decision),
    Changed(bool),
    Used(u64),
    Label(Option<Id>),
    Since(Option<SystemTime>),
}

impl Reply {
    fn decided(self) -> Option<Decision> {
        if let Self::Decided(decision) = self { Some(decision) } else { None }
    }

    fn changed(self) -> Option<bool> {
        if let Self::Changed(changed) = self { Some(changed) } else { None }
    }
}

impl Job for Call {
    type Output = Reply;

    async fn run(calls: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Reply>> {
        let mut wanted = Wanted::default();
        calls.iter().for_each(|call| call.add_to(&mut wanted));
        let mut records = Records::load(tx, wanted).await?;
        let replies = calls.iter().map(|call| call.answer(&mut records)).collect();
        tx.change(records.changes()).await.map(|()| replies)
    }
}

impl Call {
    fn add_to(&self, wanted: &mut Wanted) {
        match self {
            Self::Charge(charges) => charges.iter().for_each(|charge| wanted.charge(charge)),
            Self::Claim(claim, charge) => {
                wanted.claim(claim);
                charge.iter().for_each(|charge| wanted.charge(charge));
            }
            Self::QuotaUsed(name) | Self::Label(name, _) => wanted.record(*name),
            Self::Settle(claim, _) => wanted.record(claim.id),
            Self::Forget(delivery) => {
                wanted.delivery(delivery.id());
                delivery.former_ids().iter().for_each(|name| wanted.delivery(*name));
            }
            Self::CompleteSince => wanted.complete_since(),
        }
    }

    fn answer(&self, records: &mut Records) -> Reply {
        match self {
            Self::Charge(charges) => Reply::Decided(decision(records.charge(charges))),
            Self::Claim(claim, charge) => {
                Reply::Decided(decision(records.claim(claim, |it| it.charge(charge.as_slice()))))
            }
            Self::QuotaUsed(counter) => Reply::Used(records.number(*counter)),
            Self::Settle(claim, settlement) => Reply::Changed(records.settle(claim, *settlement)),
            Self::Forget(delivery) => {
                let names = delivery.former_ids().iter().copied().chain([delivery.id()]);
                Reply::Changed(names.filter(|name| records.forget(*name)).count() > 0)
            }
            Self::Label(name, first) => Reply::Label(records.label(*name, *first)),
            Self::CompleteSince => Reply::Since(records.complete_since()),
        }
    }
}

impl Store for SqlStore {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        self.ask(Call::Claim(claim.clone(), charge.cloned()), Reply::decided)
    }

    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        if !(1..=2).contains(&charges.len()) {
            return Answer::later(async { Err(StoreError::new(ONE_OR_TWO)) });
        }
        self.ask(Call::Charge(charges.to_vec()), Reply::decided)
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        self.ask(Call::Settle(claim.clone(), settlement), Reply::changed)
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        self.ask(Call::Forget(delivery.clone()), Reply::changed)
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        let Some(quota) = &charge.quota else { return Answer::ready(0) };
        let read = |reply| if let Reply::Used(it) = reply { Some(it) } else { None };
        self.ask(Call::QuotaUsed(quota.counter), read)
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        let read = |reply| if let Reply::Label(it) = reply { Some(it) } else { None };
        self.ask(Call::Label(name, first), read)
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        let read = |reply| if let Reply::Since(it) = reply { Some(it) } else { None };
        self.ask(Call::CompleteSince, read)
    }

    fn fill(&self) -> Answer<'_, f64> {
        Answer::later(async {
            self.connect().await?;
            let select = async {
                // After a failover the database may only read, which is of no use here.
                let mut tx = self.database.write().await?;
                tx.run(Statement::new("UPDATE {p}shares SET held = held WHERE 1 = 0")).await?;
                tx.commit().await?;
                let most = Statement::new(
                    "SELECT coalesce(max(held), 0) AS number FROM {p}shares WHERE owner <> ?",
                );
                self.database.select::<Number>(Lane::Reader, most.bind(*records::UNLIMITED)).await
            };
            let held = select.await.map_err(StoreError::new)?.pop().map_or(0, |row| row.number);
            let room = self.database.records_per_key;
            Ok(pressure::fill(held.max(0).unsigned_abs(), room.unsigned_abs()))
        })
    }
}

crate::text::debug_only!(SqlStore, |it| database: it.database.dialect().name, prefix: it.database.schema.prefix);
