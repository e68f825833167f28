//! How a handler gets a connection for its transaction: from the application's pool on PostgreSQL,
//! and on SQLite a turn on the store's own.

use std::any::Any;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::AssertSqlSafe;
use sqlx::pool::PoolConnection;
use sqlx_core::transaction::TransactionManager;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, sleep};

use crate::store::sql::{Batcher, Database, Job, Result, Session, Transaction};
use crate::store::{SqlConnection, StoreError};
use crate::sync::lock;

/// The pool tests a connection when it lends it and when it gets it back. So handlers pass one on if
/// the next comes within the first time, and until the pool has lacked it for the second.
const PASSED_ON_WITHIN: Duration = Duration::from_millis(10);
const PASSED_ON_FOR: Duration = Duration::from_millis(100);
/// No delivery is acknowledged during SQLite's shared transaction, so no turn begins after this.
const LAST_TURN: Duration = Duration::from_millis(5);

/// Takes connections from the pool for one set of workers.
pub(super) struct Borrower {
    /// They leave half of the pool to the application and to other endpoints.
    connections: Arc<Semaphore>,
    /// Each is a [`Pooled`] that waits for the next handler.
    idle: Mutex<Vec<(Instant, Box<dyn Any + Send>)>>,
}

/// sqlx counts a transaction as open on it all the time, so that a handler's own `begin` makes a
/// savepoint. Until that count is put right, dropping it closes it.
struct Pooled<C: SqlConnection> {
    connection: PoolConnection<C::Database>,
    since: Instant,
    is_sound: bool,
}

impl<C: SqlConnection> Pooled<C> {
    async fn return_to_pool(mut self) {
        if self.connection.script("BEGIN".into()).await.is_ok() {
            let commit = <C::Database as sqlx::Database>::TransactionManager::commit;
            self.is_sound = commit(&mut self.connection).await.is_ok();
        }
    }
}

impl<C: SqlConnection> Drop for Pooled<C> {
    fn drop(&mut self) {
        if !self.is_sound {
            self.connection.close_on_drop();
        }
    }
}

/// A connection with an open transaction. Unless it is given back, it is closed.
pub(super) struct Borrowed<C: SqlConnection> {
    pooled: Pooled<C>,
    borrower: Arc<Borrower>,
    _permit: OwnedSemaphorePermit,
}

impl Borrower {
    pub(super) fn new(database: &Database) -> Arc<Self> {
        let half = (database.pool_size() / 2).clamp(1, 1024);
        Arc::new(Self { connections: Arc::new(Semaphore::new(half)), idle: Mutex::default() })
    }

    /// Gets a connection, and runs the statements that begin its transaction.
    pub(super) async fn begin<C: SqlConnection>(
        self: &Arc<Self>,
        pool: &sqlx::Pool<C::Database>,
        begin: String,
    ) -> Result<Borrowed<C>> {
        let _permit = self.connections.clone().acquire_owned().await?;
        let idle = lock(&self.idle).pop().and_then(|(_, idle)| idle.downcast::<Pooled<C>>().ok());
        let pooled = if let Some(mut pooled) = idle {
            pooled.connection.script(begin).await?;
            *pooled
        } else {
            let connection = pool.acquire().await?;
            let mut pooled = Pooled::<C> { connection, since: Instant::now(), is_sound: false };
            std::mem::forget(pooled.connection.begin_with(AssertSqlSafe(begin)).await?);
            pooled
        };
        Ok(Borrowed { pooled, borrower: self.clone(), _permit })
    }
}

impl<C: SqlConnection> Borrowed<C> {
    pub(super) fn connection(&mut self) -> &mut C {
        &mut self.pooled.connection
    }

    /// Its transaction must have ended.
    pub(super) fn give_back(self) {
        let (Self { pooled, borrower, _permit }, now) = (self, Instant::now());
        if now > pooled.since + PASSED_ON_FOR {
            return drop(tokio::spawn(async {
                pooled.return_to_pool().await;
                drop(_permit);
            }));
        }
        lock(&borrower.idle).push((now, Box::new(pooled)));
        tokio::spawn(async move {
            sleep(PASSED_ON_WITHIN).await;
            let unused = lock(&borrower.idle).extract_if(.., |(since, _)| *since <= now).next();
            if let Some(pooled) = unused.and_then(|(_, it)| it.downcast::<Pooled<C>>().ok()) {
                pooled.return_to_pool().await;
            }
        });
    }
}

/// A handler's wish to write in the next transaction of SQLite's one writer.
pub(super) struct Turn {
    /// It shares the transaction with no other handler.
    is_alone: bool,
    lend: Mutex<Option<oneshot::Sender<Loan>>>,
}

/// The store's connection. Unless it is given back, the whole transaction is rolled back.
pub(super) struct Loan {
    pub(super) session: Box<dyn Session>,
    back: oneshot::Sender<Box<dyn Session>>,
}

impl Loan {
    pub(super) fn give_back(self) {
        let _ = self.back.send(self.session);
    }
}

type Answer = std::result::Result<(), StoreError>;

impl Turn {
    /// Gives the connection, and a future that says whether the transaction was committed.
    pub(super) async fn wait(
        turns: &Arc<Batcher<Self>>,
        is_alone: bool,
    ) -> std::result::Result<(Loan, impl Future<Output = Answer> + Send), StoreError> {
        loop {
            let (lend, lent) = oneshot::channel();
            let mut answer =
                Box::pin(turns.submit(Self { is_alone, lend: Mutex::new(Some(lend)) }));
            tokio::select! {
                biased;
                Ok(loan) = lent => return Ok((loan, answer)),
                // The transaction had no time left for this turn.
                passed_over = &mut answer => passed_over?,
            }
        }
    }
}

impl Job for Turn {
    type Output = ();

    fn weight(&self) -> usize {
        4
    }

    async fn run(turns: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<()>> {
        let began = Instant::now();
        for (place, turn) in turns.iter().enumerate() {
            if place > 0 && (turn.is_alone || turns[0].is_alone || began.elapsed() > LAST_TURN) {
                break;
            }
            let Some(lend) = lock(&turn.lend).take() else { continue };
            let session = tx.session_mut().take().ok_or("the connection is lent already")?;
            let (back, returned) = oneshot::channel();
            lend.send(Loan { session, back }).unwrap_or_else(Loan::give_back);
            let session =
                returned.await.map_err(|_| "a handler broke off the shared transaction")?;
            *tx.session_mut() = Some(session);
        }
        Ok(vec![(); turns.len()])
    }
}
