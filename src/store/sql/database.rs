//! The store's two connections, and transactions on them.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::{Mutex as AsyncMutex, MutexGuard};
use tokio::time::{Instant, timeout};

use super::driver::{Access, Dialect, Driver, Result, Session};
use super::files::OpenFiles;
use super::losses::{Home, Witness};
use super::migrations::Schema;
use super::statement::{Row, Statement};
use crate::clock::{self, Clock, SystemClock};
use crate::store::pressure::PressureLog;
use crate::sync::lock;

/// A connection that is silent for this long is given up.
const DEADLINE: Duration = Duration::from_secs(10);
/// A writer that has waited this long goes before all of the application's transactions.
const WRITER_PATIENCE: Duration = Duration::from_millis(10);

/// A connection, if one is open and has no transaction.
type Slot = Option<Open>;

struct Open {
    session: Box<dyn Session>,
    files: Option<OpenFiles>,
    home: Home,
}

pub(crate) struct Database {
    pub(super) driver: Box<dyn Driver>,
    pub(super) schema: Schema,
    /// If it is set, it replaces the database's clock.
    clock: Option<Arc<dyn Clock>>,
    pub(super) records_per_key: i64,
    pub(super) pressure: PressureLog,
    keeps_ssl_mode: bool,
    /// The pool may still have connections to a file that was replaced.
    avoids_pool: AtomicBool,
    pub(super) witness: Witness,
    writer: AsyncMutex<Slot>,
    writer_waits_since: Mutex<Option<Instant>>,
    /// Reading has a connection of its own, so that it holds up no acknowledgement.
    reader: AsyncMutex<Slot>,
}

impl Database {
    pub(super) fn new(
        driver: Box<dyn Driver>,
        schema: Schema,
        clock: Option<Arc<dyn Clock>>,
        records_per_key: i64,
        keeps_ssl_mode: bool,
        witness: Witness,
    ) -> Self {
        let (pressure, writer, writer_waits_since, reader) = Default::default();
        Self {
            driver,
            schema,
            clock,
            records_per_key,
            pressure,
            keeps_ssl_mode,
            avoids_pool: AtomicBool::new(false),
            witness,
            writer,
            writer_waits_since,
            reader,
        }
    }

    pub(crate) fn dialect(&self) -> &'static Dialect {
        self.schema.dialect
    }

    pub(crate) fn with_prefix(&self, sql: &str) -> String {
        self.schema.with_prefix(sql)
    }

    /// The application's pool, unless it is for another database than `DB`.
    pub(crate) fn pool<DB: sqlx::Database>(&self) -> Option<&sqlx::Pool<DB>> {
        (&*self.driver as &dyn Any).downcast_ref()
    }

    pub(crate) fn pool_size(&self) -> usize {
        self.driver.max_connections() as usize
    }

    pub(crate) async fn read(&self) -> Result<Transaction<'_>> {
        self.begin(self.reader.lock().await, Access::Read).await
    }

    /// Runs one statement that only reads.
    pub(crate) async fn select(&self, select: Statement) -> Result<Vec<Row>> {
        let mut tx = self.read().await?;
        let rows = tx.run(select).await?;
        tx.commit().await.map(|()| rows)
    }

    /// The monotonic time in this process.
    pub(crate) fn elapsed(&self) -> Duration {
        self.clock.as_deref().unwrap_or(&SystemClock).elapsed()
    }

    /// Begins a transaction beside which no other of ours writes, on any replica.
    pub(crate) async fn write(&self) -> Result<Transaction<'_>> {
        let waiting = WaitingWriter::new(&self.writer_waits_since);
        let slot = self.writer.lock().await;
        drop(waiting);
        self.begin(slot, Access::Write(self.schema.lock)).await
    }

    /// Keeps this process's writers out while the application writes. SQLite would do that too, but
    /// its writers wait by sleeping, and in no order.
    pub(crate) async fn pause_writing(&self) -> impl Send {
        loop {
            let slot = self.writer.lock().await;
            if lock(&self.writer_waits_since).is_none_or(|since| since.elapsed() < WRITER_PATIENCE)
            {
                return slot;
            }
            drop(slot);
            tokio::task::yield_now().await;
        }
    }

    /// Removes the copies of deleted rows from SQLite's log. If a reader still needs them, they go
    /// when the log is overwritten or closed.
    pub(crate) async fn purge_log(&self) -> Result<()> {
        let Some(purge) = self.dialect().purge_log else { return Ok(()) };
        let mut slot = self.writer.lock().await;
        let Some(mut open) = slot.take() else { return Ok(()) };
        within_deadline(open.session.script(purge.into())).await?;
        *slot = Some(open);
        Ok(())
    }

    async fn open(&self) -> Result<Open> {
        if !self.keeps_ssl_mode {
            self.driver.verify_server().await?;
        }
        let mut session = if self.avoids_pool.load(SeqCst) {
            self.driver.connect_afresh().await?
        } else {
            self.driver.connect().await?
        };
        let file = session.set_up().await?;
        self.schema.bring_up_to_date(&mut *session).await?;
        let files = file.as_deref().map(OpenFiles::of);
        let home = match &files {
            Some(files) => Home::new(&files.describe(), files.counted_batches(&self.schema.prefix)),
            None => Home::new(&session.describe_table(self.with_prefix("{p}records")).await?, 0),
        };
        Ok(Open { session, files, home })
    }

    async fn begin<'a>(
        &'a self,
        mut slot: MutexGuard<'a, Slot>,
        access: Access,
    ) -> Result<Transaction<'a>> {
        if let Some(Open { files: Some(files), .. }) = &*slot
            && files.were_replaced()?
        {
            tracing::warn!("the database's file was replaced, and is opened again");
            self.avoids_pool.store(true, SeqCst);
            *slot = None;
        }
        let kept = slot.take();
        if self.driver.is_closed() {
            return Err("the pool is closed".into());
        }
        let (open, time) = within_deadline(async {
            // A connection that was kept may have been closed since, so it gets a second try.
            if let Some(mut open) = kept
                && let Ok(time) = open.session.begin(access).await
            {
                return Ok((open, time));
            }
            // It is boxed so that each transaction does not carry its state.
            let mut open = Box::pin(self.open()).await?;
            let time = open.session.begin(access).await?;
            Ok((open, time))
        })
        .await?;
        let now = match (&self.clock, time) {
            (None, Some(time)) => time,
            (clock, _) => {
                let now = clock.as_deref().unwrap_or(&SystemClock).now();
                after(0, now.duration_since(UNIX_EPOCH).unwrap_or_default())
            }
        };
        Ok(Transaction { database: self, slot, open, now, batches: None })
    }
}

/// The time that is `length` after `time`.
pub(crate) fn after(time: i64, length: Duration) -> i64 {
    time.saturating_add_unsigned(clock::nanos(length))
}

/// The time that a column holds.
pub(crate) fn system_time(nanos: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(nanos.try_into().unwrap_or(0))
}

async fn within_deadline<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(format!("the database or its pool gave no answer in {DEADLINE:?}").into());
    timeout(DEADLINE, work).await.unwrap_or_else(late)
}

/// Notes since when a writer has waited, until it is dropped.
struct WaitingWriter<'a>(&'a Mutex<Option<Instant>>);

impl<'a> WaitingWriter<'a> {
    fn new(since: &'a Mutex<Option<Instant>>) -> Self {
        lock(since).get_or_insert_with(Instant::now);
        Self(since)
    }
}

impl Drop for WaitingWriter<'_> {
    fn drop(&mut self) {
        *lock(self.0) = None;
    }
}

/// Dropping it without a commit closes its connection, which rolls it back.
pub(crate) struct Transaction<'a> {
    pub(super) database: &'a Database,
    slot: MutexGuard<'a, Slot>,
    open: Open,
    /// When it began, in Unix nanoseconds.
    pub(crate) now: i64,
    /// The count of batches once it is committed, if it adds one.
    pub(super) batches: Option<i64>,
}

impl Transaction<'_> {
    pub(super) fn home(&self) -> Home {
        self.open.home
    }

    pub(crate) async fn run(&mut self, statement: Statement) -> Result<Vec<Row>> {
        match self.prepare(statement) {
            Some(statement) => within_deadline(self.open.session.query(statement)).await,
            None => Ok(Vec::new()),
        }
    }

    /// Makes these changes at once. None may touch or read a row that another of them changes.
    pub(crate) async fn change(
        &mut self,
        changes: impl IntoIterator<Item = Statement>,
    ) -> Result<()> {
        let changes: Vec<_> = changes.into_iter().filter_map(|it| self.prepare(it)).collect();
        if changes.is_empty() {
            Ok(())
        } else {
            within_deadline(self.open.session.change(changes)).await
        }
    }

    /// It gives `None` for a statement that is to be skipped.
    fn prepare(&self, statement: Statement) -> Option<Statement> {
        let has_work = statement.input.as_ref().is_none_or(|input| !input.values.is_empty());
        has_work.then(|| Statement { sql: self.database.with_prefix(&statement.sql), ..statement })
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        within_deadline(self.open.session.script("COMMIT".into())).await?;
        if let Some((files, batches)) = self.open.files.as_ref().zip(self.batches) {
            files.count_batches(&self.database.schema.prefix, batches);
        }
        *self.slot = Some(self.open);
        Ok(())
    }
}
