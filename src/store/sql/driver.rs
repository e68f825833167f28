//! What differs between the databases, and how a connection is taken from the application's pool.

use std::any::Any;
use std::error::Error;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sqlx::{ConnectOptions, Connection, Pool};
use tokio::time::timeout;

use super::row::Rows;
use super::statement::Statement;
use crate::error::BoxError;

pub(crate) type Result<T> = std::result::Result<T, BoxError>;

/// The error of sqlx that is this error, or one of its causes.
pub(crate) fn sqlx_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a sqlx::Error> {
    std::iter::successors(Some(error), |it| (*it).source())
        .take(16)
        .find_map(|it| it.downcast_ref())
}

/// Whether the database has answered with one of these codes.
pub(crate) fn has_code(error: &(dyn Error + 'static), codes: &[&str]) -> bool {
    let code = sqlx_error(error).and_then(|it| it.as_database_error()?.code());
    code.is_some_and(|code| codes.contains(&&*code))
}

/// A pool that has given no connection in this time may be failing to reach the database.
const POOL_PATIENCE: Duration = Duration::from_millis(250);

/// A connection of sqlx 0.9 that this crate can use: `PgConnection` with the feature `postgres`,
/// and `SqliteConnection` with `sqlite`. No other type can implement it.
#[allow(private_bounds, reason = "the private supertrait seals this one")]
pub trait SqlConnection: Connection + Backend {}

pub(crate) trait Backend: Session + Connection {
    const DIALECT: &'static Dialect;

    /// Options that verify the server, if it must be verified and these do not.
    fn verifying(_: &Self::Options) -> Option<Self::Options> {
        None
    }

    /// The file that these options open, if the database is one.
    fn file(_: &Self::Options) -> Option<PathBuf> {
        None
    }
}

pub(crate) struct Dialect {
    pub(crate) name: &'static str,
    /// The text for each placeholder in a migration.
    pub(super) placeholders: &'static [(&'static str, &'static str)],
    /// Gives the `name` of the table that is named by its parameter, if that exists.
    pub(super) find_table: &'static str,
    /// Closes the tables to the roles that have rights on them by default.
    pub(super) close_tables: &'static str,
    /// Gives a row if the tables were restored since that, whose `name` says if it was done by hand.
    pub(super) find_reopened: Option<&'static str>,
    /// Lifts the limits on how long the statements of a transaction may take.
    pub(super) take_time: &'static str,
    /// What `x <[SELECT ...]>` stands for: a test that looks `x` up in its index for each row of the
    /// subquery. PostgreSQL would make `IN` a join, and scan a whole queue that it last saw empty.
    pub(crate) is_among: [&'static str; 2],
    /// The function that gives the place, from 1, of some bytes in a body. Its `?` is those bytes.
    pub(crate) place_in_body: &'static str,
    /// The operator that matches a text with a pattern, and the pattern for a text in which each `*`
    /// stands for anything.
    pub(crate) wildcard: (&'static str, fn(&str) -> String),
    /// A transaction that writes keeps every other writer out, and not only those of its rows.
    pub(crate) has_one_writer: bool,
    /// The codes of the errors for releasing a savepoint whose transaction has ended.
    pub(crate) no_savepoint: &'static [&'static str],
    /// For a transaction that may succeed if it is simply run again.
    pub(crate) conflicts: &'static [&'static str],
    /// For a row whose key is there already, or is null.
    pub(crate) refused_row: &'static [&'static str],
    /// For trouble of the database's own, which no statement is to blame for.
    pub(crate) trouble: &'static [&'static str],
    /// For a file that is damaged.
    pub(super) damaged: &'static [&'static str],
}

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    /// With a number, the transaction waits for the lock that all writers with that number share.
    Write(#[cfg_attr(not(feature = "postgres"), allow(dead_code))] Option<i64>),
}

/// One open connection. What only a file needs does nothing by default.
pub(crate) trait Session: Any + Send {
    /// Checks that the database is fit for the store, and sets the connection up. It gives the
    /// database's file, if it has one. A statement on a file stops once `is_abandoned` is set.
    fn set_up(&mut self, is_abandoned: Arc<AtomicBool>) -> BoxFuture<'_, Result<Option<PathBuf>>>;

    /// Erases what is left of deleted rows, if the database is ours alone and that is quick.
    fn erase_deleted(&mut self, _prefix: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Sets whether the pages that rows are deleted from are all overwritten.
    fn overwrite_deleted(&mut self, _overwrites: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Moves the log into the file and empties it, outside a transaction.
    fn purge_log(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Takes unused pages out of the file. It says whether it did, and whether there are more.
    fn shrink(&mut self, _prefix: String, _is_tight: bool) -> BoxFuture<'_, Result<(bool, bool)>> {
        Box::pin(async { Ok((false, false)) })
    }

    /// Says whether the file is damaged, if it is small enough to be read through.
    fn find_damage(&mut self) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async { Ok(false) })
    }

    /// The table's schema, and a text that is another for a copy of the table. A database with a
    /// file is known by that.
    fn describe_table(&mut self, _table: String) -> BoxFuture<'_, Result<(String, String)>> {
        Box::pin(async { Ok(Default::default()) })
    }

    /// Takes the locks with these numbers until the transaction ends. One writer needs none.
    fn lock(&mut self, _numbers: Vec<i64>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Begins a transaction. A database with a clock of its own gives its time, in Unix nanoseconds.
    fn begin(&mut self, access: Access) -> BoxFuture<'_, Result<Option<i64>>>;

    /// Runs statements that have no parameters, and counts the rows that they gave.
    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<u64>>;

    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Rows>>;

    /// Makes changes that do not depend on each other, in as few round trips as it can.
    fn change(&mut self, statements: Vec<Statement>) -> BoxFuture<'_, Result<()>>;
}

/// The application's pool.
pub(super) trait Driver: Any + Send + Sync {
    fn dialect(&self) -> &'static Dialect;

    fn is_closed(&self) -> bool;

    fn max_connections(&self) -> u32;

    fn file(&self) -> Option<PathBuf>;

    /// Makes the pool verify its server from now on, if it must and does not. The pool is changed
    /// only once the server has passed.
    fn verify_server(&self) -> BoxFuture<'_, Result<()>>;

    /// Opens a connection with the pool's options, but not from the pool.
    fn connect_afresh(&self) -> BoxFuture<'_, Result<Box<dyn Session>>>;

    /// Takes a connection out of the pool for good. The pool opens another in its place, so the
    /// application cannot use up the store's connections, nor the store the application's.
    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Session>>>;
}

impl<DB: sqlx::Database<Connection: SqlConnection>> Driver for Pool<DB> {
    fn dialect(&self) -> &'static Dialect {
        DB::Connection::DIALECT
    }

    fn is_closed(&self) -> bool {
        Pool::is_closed(self)
    }

    fn max_connections(&self) -> u32 {
        self.options().get_max_connections()
    }

    fn file(&self) -> Option<PathBuf> {
        DB::Connection::file(&self.connect_options())
    }

    fn verify_server(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let Some(options) = DB::Connection::verifying(&self.connect_options()) else {
                return Ok(());
            };
            let unverified = |error| {
                format!(
                    "no verified TLS connection to the database could be made: {error}. Name its \
                     authority in `sslrootcert`, or choose another `sslmode`: `verify-ca` takes any \
                     host name, `require` with no authority any certificate, and `disable` uses no TLS"
                )
            };
            options.connect().await.map_err(unverified)?.close().await?;
            self.set_connect_options(options);
            while let Some(unverified) = self.try_acquire() {
                drop(unverified.detach());
            }
            Ok(())
        })
    }

    fn connect_afresh(&self) -> BoxFuture<'_, Result<Box<dyn Session>>> {
        Box::pin(async {
            Ok(Box::new(self.connect_options().connect().await?) as Box<dyn Session>)
        })
    }

    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Session>>> {
        Box::pin(async {
            let mut acquiring = pin!(self.acquire());
            let connection = match timeout(POOL_PATIENCE, &mut acquiring).await {
                Ok(connection) => connection,
                // The pool would keep trying, and then report a timeout in place of the cause.
                Err(_) => {
                    self.connect_options().connect().await?.close().await?;
                    acquiring.await
                }
            };
            Ok(Box::new(connection?.detach()) as Box<dyn Session>)
        })
    }
}
