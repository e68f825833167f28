//! An inbox that a test drives, so that it neither sleeps nor polls.

use std::ops::Deref;
use std::time::{Duration, SystemTime};

use sqlx::Pool;

use crate::inbox::Inbox;
use crate::store::{SqlConnection, SqlStore};
use crate::{ManualClock, clock};

/// A real [`Inbox`], which it dereferences to, on a clock that stands until the test moves it.
///
/// Give it to your own code, which makes its receivers and starts its workers as always. The receivers
/// keep the system's clock, so requests are signed as usual however far the inbox's has moved.
/// [The manual](crate::manual::testing) has an example.
pub struct TestInbox<DB: sqlx::Database> {
    inbox: Inbox,
    store: SqlStore,
    pool: Pool<DB>,
    clock: ManualClock,
    _folder: Option<tempfile::TempDir>,
}

#[cfg(feature = "sqlite")]
impl TestInbox<sqlx::Sqlite> {
    /// An inbox in a new SQLite file, which is deleted when this is dropped.
    ///
    /// # Panics
    /// If the file cannot be made.
    pub async fn sqlite() -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let options =
            sqlx::sqlite::SqliteConnectOptions::new().filename(folder.path().join("test.db"));
        let inbox = Self::open(Pool::connect_lazy_with(options.create_if_missing(true))).await;
        Self { _folder: Some(folder), ..inbox }
    }
}

impl<DB: sqlx::Database<Connection: SqlConnection>> TestInbox<DB> {
    /// An inbox on this pool, such as the one that `#[sqlx::test]` gives.
    ///
    /// # Panics
    /// If its tables cannot be made.
    pub async fn open(pool: Pool<DB>) -> Self {
        let clock =
            ManualClock::from_unix_millis(clock::unix_millis(SystemTime::now()).unsigned_abs());
        let store = SqlStore::builder(pool.clone())
            .clock(clock.clone())
            .build()
            .expect("the default settings");
        store.connect().await.expect("the test's database");
        Self { inbox: Inbox::for_test(store.clone()), store, pool, clock, _folder: None }
    }

    /// The pool, for your own tables.
    pub fn pool(&self) -> &Pool<DB> {
        &self.pool
    }

    /// The inbox's store, for issued keys and other layers.
    pub fn store(&self) -> &SqlStore {
        &self.store
    }

    /// Returns when no attempt is running or due, and every outcome is recorded.
    ///
    /// # Panics
    /// With a handler's own panic, so that an assertion in it fails the test. Also if the database fails.
    pub async fn run_until_idle(&self) {
        if let Some(panic) = self.inbox.until_idle().await.expect("the test's database") {
            std::panic::resume_unwind(panic);
        }
    }

    /// [Runs](Self::run_until_idle) what is due, moves the clock, and runs what has become due.
    ///
    /// A wait counts from its attempt, so one call makes at most one retry of each delivery.
    pub async fn advance(&self, by: Duration) {
        self.run_until_idle().await;
        self.move_clock(by);
        self.run_until_idle().await;
    }

    /// Moves the clock and returns at once, as a test must while it keeps a handler waiting. No
    /// lease ends by that.
    pub fn move_clock(&self, by: Duration) {
        self.clock.advance(by);
    }
}

impl<DB: sqlx::Database> Deref for TestInbox<DB> {
    type Target = Inbox;

    fn deref(&self) -> &Inbox {
        &self.inbox
    }
}

impl<DB: sqlx::Database> std::fmt::Debug for TestInbox<DB> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("TestInbox").field(&self.clock).finish()
    }
}
