//! The transaction that `Delivery::commit` gives a handler. It begins with the delivery's mark, so
//! that the handler cannot have changed its role or its `search_path` by then.

use std::any::Any;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::timeout;

use super::borrowing::{Borrower, Turn};
use super::handler_error::{HandlerError, Kind};
use super::marks;
use super::outcome::Lease;
use super::settings::Settings;
use crate::store::SqlConnection;
use crate::store::sql::{Batcher, Database, has_code};

const TIMEOUT_WITH_ONE_WRITER: Duration = Duration::from_secs(1);
/// It exists only for as long as the transaction, and so shows whether the handler ended that.
const SAVEPOINT: &str = "waxseal_commit";
/// PostgreSQL lets no handler change the isolation after the mark, only ask for the one it has. So
/// when one tries, these are tried in turn.
const ISOLATIONS: [&str; 4] = [
    "",
    "ISOLATION LEVEL SERIALIZABLE",
    "ISOLATION LEVEL REPEATABLE READ",
    "ISOLATION LEVEL READ COMMITTED",
];

pub(super) struct Committer {
    pub(super) database: Arc<Database>,
    timeout: Duration,
    borrower: Arc<Borrower>,
    turns: Arc<Batcher<Turn>>,
    isolation: AtomicUsize,
}

impl Committer {
    pub(super) fn new(
        database: Arc<Database>,
        turns: Arc<Batcher<Turn>>,
        endpoint: &Settings,
    ) -> Self {
        let has_one_writer = database.dialect().has_one_writer;
        let usual = if has_one_writer { TIMEOUT_WITH_ONE_WRITER } else { endpoint.timeout };
        let (timeout, borrower) =
            (endpoint.commit_timeout.unwrap_or(usual), Borrower::new(&database));
        Self { database, timeout, borrower, turns, isolation: AtomicUsize::new(0) }
    }

    pub(super) fn kind_of(&self, error: &HandlerError) -> Kind {
        error.kind(&self.database)
    }

    /// `is_rerun` says that an earlier commit of this attempt has met a conflict.
    pub(super) async fn commit<C: SqlConnection, T>(
        &self,
        lease: Lease,
        is_rerun: bool,
        write: impl AsyncFnOnce(&mut C) -> Result<T, HandlerError>,
    ) -> Result<T, HandlerError> {
        let (database, dialect) = (&self.database, self.database.dialect());
        let pool = database.pool::<C::Database>().ok_or_else(|| {
            format!("the inbox is on {}, and `commit` wants {}", dialect.name, C::DIALECT.name)
        })?;
        let mark = marks::insert(database, lease);
        if dialect.has_one_writer {
            self.commit_with_others(mark, is_rerun, write).await
        } else {
            self.commit_alone(pool, mark, lease.attempts > 1, write).await
        }
    }

    /// On PostgreSQL, what one handler sets or locks would reach another that shared its transaction.
    async fn commit_alone<C: SqlConnection, T>(
        &self,
        pool: &sqlx::Pool<C::Database>,
        mut mark: String,
        may_have_rival: bool,
        write: impl AsyncFnOnce(&mut C) -> Result<T, HandlerError>,
    ) -> Result<T, HandlerError> {
        if may_have_rival {
            // A frozen process may hold an earlier attempt's mark.
            mark =
                format!("SET LOCAL lock_timeout = '2s'; {mark}; SET LOCAL lock_timeout TO DEFAULT");
        }
        let (isolation, idle) =
            (self.isolation.load(SeqCst), self.timeout.as_millis().min(i32::MAX as u128));
        let begin = format!(
            "BEGIN {}; SET LOCAL idle_in_transaction_session_timeout = {idle}; {mark}; SAVEPOINT {SAVEPOINT}",
            ISOLATIONS[isolation]
        );
        let mut borrowed =
            self.borrower.begin::<C>(pool, begin).await.map_err(|it| self.unmarked(it))?;
        let connection = borrowed.connection();
        let outcome = match self.write(connection, write).await? {
            Ok(value) => self.end(connection, "; COMMIT").await.map(|()| value),
            Err(error) if wants_other_isolation(error.cause()) => {
                let next = (isolation + 1) % ISOLATIONS.len();
                let _ = self.isolation.compare_exchange(isolation, next, SeqCst, SeqCst);
                Err(error.with_kind(Kind::Conflict))
            }
            Err(error) => Err(error),
        };
        // After the database's own trouble, the connection may lead to the wrong server.
        let is_sound = match &outcome {
            Ok(_) => true,
            Err(error) if self.kind_of(error) == Kind::Interrupted => false,
            Err(_) => connection.script("ROLLBACK".into()).await.is_ok(),
        };
        if is_sound {
            borrowed.give_back();
        }
        outcome
    }

    /// On SQLite, handlers that wait together write one after the other, and share one commit.
    async fn commit_with_others<C: SqlConnection, T>(
        &self,
        mark: String,
        is_rerun: bool,
        write: impl AsyncFnOnce(&mut C) -> Result<T, HandlerError>,
    ) -> Result<T, HandlerError> {
        let (mut loan, committed) =
            Turn::wait(&self.turns, is_rerun).await.map_err(HandlerError::interrupted)?;
        let connection = (&mut *loan.session as &mut dyn Any).downcast_mut::<C>();
        let connection = connection.ok_or("the store's connection is of another type")?;
        let outcome = match connection.script(format!("SAVEPOINT {SAVEPOINT}; {mark}")).await {
            Ok(_) => self.write(connection, write).await?,
            Err(error) => Err(self.unmarked(error)),
        };
        // If the transaction is gone, the connection is not given back, and the others run again.
        let value = match outcome {
            Ok(value) => self.end(connection, "").await.map(|()| value)?,
            Err(error) => {
                if connection
                    .script(format!("ROLLBACK TO {SAVEPOINT}; RELEASE {SAVEPOINT}"))
                    .await
                    .is_ok()
                {
                    loan.give_back();
                }
                return Err(error);
            }
        };
        loan.give_back();
        match committed.await {
            Ok(_) => Ok(value),
            Err(error) if is_rerun => Err(error.into()),
            // Any of the handlers may be the cause, so each runs again with a commit of its own.
            Err(error) => Err(HandlerError::from(error).with_kind(Kind::Conflict)),
        }
    }

    /// The outer error says that `write` was cut off, so that its connection must be closed.
    async fn write<C, T>(
        &self,
        connection: &mut C,
        write: impl AsyncFnOnce(&mut C) -> Result<T, HandlerError>,
    ) -> Result<Result<T, HandlerError>, String> {
        let limit = self.timeout;
        timeout(limit, write(connection)).await.map_err(|_| {
            format!(
                "the transaction was open for over {limit:?}: do slow work before `commit`, and \
                 inside it use only the connection that it gives"
            )
        })
    }

    async fn end<C: SqlConnection>(
        &self,
        connection: &mut C,
        then: &str,
    ) -> Result<(), HandlerError> {
        match connection.script(format!("RELEASE {SAVEPOINT}{then}")).await {
            Ok(_) => Ok(()),
            Err(error) if has_code(&*error, C::DIALECT.no_savepoint) => {
                Err(HandlerError::never_retry(format!(
                    "the function given to `commit` ended its transaction, so some of its writes \
                     may have been kept: {error}"
                )))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Nothing that keeps the mark from being made is the handler's doing.
    pub(super) fn unmarked(&self, error: Box<dyn Error + Send + Sync>) -> HandlerError {
        let dialect = self.database.dialect();
        if has_code(&*error, dialect.refused_row) {
            HandlerError::interrupted("the delivery is done, or another worker has taken it")
        } else if has_code(&*error, dialect.conflicts) {
            error.into()
        } else {
            HandlerError::interrupted(error)
        }
    }
}

fn wants_other_isolation(error: &(dyn Error + 'static)) -> bool {
    has_code(error, &["25001"]) && error.to_string().contains("ISOLATION LEVEL")
}
