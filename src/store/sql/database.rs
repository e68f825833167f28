//! The store's connections, and transactions on them.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;

use super::disk::Disk;
use super::driver::{Access, Dialect, Driver, Result, Session, has_code};
use super::files::OpenFiles;
use super::losses::{Home, Witness};
use super::migrations::Schema;
use super::row::FromRow;
use super::statement::Statement;
use crate::clock::{self, Clock, SystemClock};
use crate::store::pressure::PressureLog;

/// A connection that is silent for this long is given up.
const DEADLINE: Duration = Duration::from_secs(10);

/// A kind of work with a connection of its own, so that no other kind holds it up. The connection is
/// opened when it is first needed. SQLite has one writer, so there the three that write share one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// Writes under the lock that this lane shares with every other replica.
    Writer,
    /// Stores new deliveries, with no lock.
    Arrivals,
    /// Writes for the inbox's workers, which lock only their endpoint.
    Workers,
    /// Reads what requests and workers wait for.
    Reader,
    /// Reads for an operator, which may take long.
    Operator,
}

/// A connection, if one is open and has no transaction.
type Slot = Option<Open>;

struct Open {
    /// It is `None` while a handler has it.
    session: Option<Box<dyn Session>>,
    files: Option<OpenFiles>,
    home: Home,
    /// Setting this stops its statement, which closing the connection would not.
    is_abandoned: Arc<AtomicBool>,
}

impl Open {
    fn session(&mut self) -> Result<&mut dyn Session> {
        Ok(self.session.as_deref_mut().ok_or("a handler did not give the connection back")?)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.is_abandoned.store(true, SeqCst);
    }
}

pub(crate) struct Database {
    pub(super) driver: Box<dyn Driver>,
    pub(super) schema: Arc<Schema>,
    /// If it is set, it replaces the database's clock.
    clock: Option<Arc<dyn Clock>>,
    pub(super) records_per_key: i64,
    pub(super) pressure: PressureLog,
    keeps_ssl_mode: bool,
    /// The pool may still have connections to a file that was replaced.
    avoids_pool: AtomicBool,
    /// It is set once SQLite has found its file damaged. What is written to it then may be lost.
    is_damaged: AtomicBool,
    /// The tables' prefix with their schema before it.
    full_prefix: OnceLock<String>,
    pub(super) witness: Witness,
    lanes: [Mutex<Slot>; 5],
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
        let (pressure, avoids_pool, is_damaged, full_prefix, lanes) = Default::default();
        Self {
            driver,
            schema: Arc::new(schema),
            clock,
            records_per_key,
            pressure,
            keeps_ssl_mode,
            avoids_pool,
            is_damaged,
            full_prefix,
            witness,
            lanes,
        }
    }

    pub(crate) fn dialect(&self) -> &'static Dialect {
        self.schema.dialect
    }

    pub(crate) fn with_prefix(&self, sql: &str) -> String {
        let [open, close] = self.dialect().is_among;
        self.schema.with_prefix(sql).replace("<[", open).replace("]>", close)
    }

    /// Names the tables so that a connection with any `search_path` finds them.
    pub(crate) fn with_full_prefix(&self, sql: &str) -> String {
        sql.replace("{p}", self.full_prefix.get().unwrap_or(&self.schema.prefix))
    }

    /// The application's pool, unless it is for another database than `DB`.
    pub(crate) fn pool<DB: sqlx::Database>(&self) -> Option<&sqlx::Pool<DB>> {
        (&*self.driver as &dyn Any).downcast_ref()
    }

    #[cfg(feature = "console")]
    pub(crate) fn clock(&self) -> Arc<dyn Clock> {
        self.clock.clone().unwrap_or_else(crate::clock::system)
    }

    pub(crate) fn pool_size(&self) -> usize {
        self.driver.max_connections() as usize
    }

    /// It is `None` unless the database is a file.
    pub(crate) fn disk(&self) -> Option<Disk> {
        Disk::of(&self.driver.file()?)
    }

    pub(crate) async fn read(&self) -> Result<Transaction<'_>> {
        self.begin(Lane::Reader).await
    }

    /// Begins a transaction in the lane [`Lane::Writer`].
    pub(crate) async fn write(&self) -> Result<Transaction<'_>> {
        self.begin(Lane::Writer).await
    }

    /// Runs one statement that only reads.
    pub(crate) async fn select<R: FromRow>(&self, lane: Lane, select: Statement) -> Result<Vec<R>> {
        let mut tx = self.begin(lane).await?;
        let rows = tx.fetch(select).await?;
        tx.commit().await.map(|()| rows)
    }

    /// The monotonic time in this process.
    pub(crate) fn elapsed(&self) -> Duration {
        self.clock.as_deref().unwrap_or(&SystemClock).elapsed()
    }

    /// Removes the copies of deleted rows from SQLite's log. If a reader still needs them, they go
    /// when the log is overwritten or closed.
    pub(crate) async fn purge_log(&self) -> Result<()> {
        self.on_file(Lane::Writer, |session| session.purge_log()).await
    }

    /// Gives some of the room that SQLite's files no longer need back to the disk, and says whether
    /// there is more.
    pub(crate) async fn shrink(&self) -> Result<bool> {
        const LARGE_LOG: u64 = 16 << 20;
        let Some(disk) = self.disk() else { return Ok(false) };
        disk.keep_reserve();
        let (prefix, is_tight) = (self.schema.prefix.clone(), disk.room() < 1 << 20);
        let (has_freed, has_more) =
            self.on_file(Lane::Writer, |session| session.shrink(prefix, is_tight)).await?;
        // The file is cut off only by a checkpoint.
        if has_freed && (is_tight || !has_more) || disk.log_size() > LARGE_LOG {
            self.purge_log().await?;
        }
        Ok(has_more)
    }

    /// Reads a small SQLite file through, and fails from then on if that is damaged.
    pub(crate) async fn check_file(&self) -> Result<()> {
        if self.on_file(Lane::Operator, |session| session.find_damage()).await? {
            self.is_damaged.store(true, SeqCst);
        }
        self.refuse_if_damaged()
    }

    /// Does work outside a transaction, if the database is a file.
    async fn on_file<T: Default>(
        &self,
        lane: Lane,
        work: impl FnOnce(&mut dyn Session) -> BoxFuture<'_, Result<T>>,
    ) -> Result<T> {
        if !self.dialect().has_one_writer {
            return Ok(T::default());
        }
        let Transaction { mut slot, mut open, .. } = self.begin(lane).await?;
        self.guard(open.session()?.script("COMMIT".into())).await?;
        let value = self.guard(work(open.session()?)).await?;
        *slot = Some(open);
        Ok(value)
    }

    async fn open(&self) -> Result<Open> {
        let is_abandoned = Arc::<AtomicBool>::default();
        let connect = async {
            if !self.keeps_ssl_mode {
                self.driver.verify_server().await?;
            }
            let mut session = if self.avoids_pool.load(SeqCst) {
                self.driver.connect_afresh().await?
            } else {
                self.driver.connect().await?
            };
            let file = session.set_up(is_abandoned.clone()).await?;
            let version = self.schema.look(&mut *session).await?;
            Ok((session, file, version))
        };
        let (session, file, version) = self.guard(connect).await?;
        // A migration takes as long as it needs, and goes on even if its caller gives up.
        let mut session = tokio::spawn(self.schema.clone().migrate(session, version)).await??;
        let files = file.as_deref().map(OpenFiles::of);
        let home = if let Some(files) = &files {
            Home::new(&files.describe(), files.counted_batches(&self.schema.prefix))
        } else {
            let table = self.with_prefix("{p}records");
            let (schema, description) = self.guard(session.describe_table(table)).await?;
            self.full_prefix.get_or_init(|| format!("{schema}.{}", self.schema.prefix));
            Home::new(&description, 0)
        };
        Ok(Open { session: Some(session), files, home, is_abandoned })
    }

    pub(crate) async fn begin(&self, lane: Lane) -> Result<Transaction<'_>> {
        let (lane, access) = match lane {
            Lane::Reader | Lane::Operator => (lane, Access::Read),
            Lane::Arrivals | Lane::Workers if !self.dialect().has_one_writer => {
                (lane, Access::Write(None))
            }
            _ => (Lane::Writer, Access::Write(Some(self.schema.lock))),
        };
        let mut slot = self.lanes[lane as usize].lock().await;
        if let Some(Open { files: Some(files), .. }) = &*slot
            && files.were_replaced()?
        {
            tracing::warn!("the database's file was replaced, and is opened again");
            self.avoids_pool.store(true, SeqCst);
            *slot = None;
        }
        if self.driver.is_closed() {
            *slot = None;
            return Err("the pool is closed".into());
        }
        if lane == Lane::Writer {
            self.refuse_if_damaged()?;
        }
        if lane == Lane::Writer || slot.is_none() {
            self.disk().inspect(Disk::give_up_reserve_if_full);
        }
        let mut begun = None;
        // A connection that was kept may have been closed since, so it gets a second try.
        if let Some(mut open) = slot.take() {
            let time = timeout(DEADLINE, open.session()?.begin(access)).await.map_err(late)?;
            begun = time.ok().map(|time| (open, time));
        }
        let (open, time) = match begun {
            Some(begun) => begun,
            None => {
                // It is boxed so that each transaction does not carry its state.
                let mut open = Box::pin(self.open()).await?;
                let time = self.guard(open.session()?.begin(access)).await?;
                (open, time)
            }
        };
        let now = match (&self.clock, time) {
            (None, Some(time)) => time,
            (clock, _) => {
                let now = clock.as_deref().unwrap_or(&SystemClock).now();
                after(0, now.duration_since(UNIX_EPOCH).unwrap_or_default())
            }
        };
        Ok(Transaction { database: self, slot, open, now, batches: None })
    }

    fn refuse_if_damaged(&self) -> Result<()> {
        if self.is_damaged.load(SeqCst) {
            return Err("the database's file is damaged: stop the process and restore a backup, \
                        with no -wal or -shm file of another database beside it"
                .into());
        }
        Ok(())
    }

    /// Gives the work a deadline, and notes if it has found the file damaged.
    async fn guard<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        timeout(DEADLINE, work).await.map_err(late)?.inspect_err(|error| {
            self.is_damaged.fetch_or(has_code(&**error, self.dialect().damaged), SeqCst);
        })
    }
}

fn late<E>(_: E) -> String {
    format!("the database or its pool gave no answer in {DEADLINE:?}")
}

/// The time that is `length` after `time`.
pub(crate) fn after(time: i64, length: Duration) -> i64 {
    time.saturating_add_unsigned(clock::nanos(length))
}

/// How long after `from` the time `to` is, or zero if it is before.
pub(crate) fn between(from: i64, to: i64) -> Duration {
    Duration::from_nanos(to.saturating_sub(from).try_into().unwrap_or(0))
}

/// The time that a column holds.
pub(crate) fn system_time(nanos: i64) -> SystemTime {
    UNIX_EPOCH + between(0, nanos)
}

/// Dropping it without a commit closes its connection, which rolls it back.
pub(crate) struct Transaction<'a> {
    pub(crate) database: &'a Database,
    slot: MutexGuard<'a, Slot>,
    open: Open,
    /// When it began, in Unix nanoseconds.
    pub(crate) now: i64,
    /// The count of batches once it is committed, if it adds one.
    pub(super) batches: Option<i64>,
}

impl Transaction<'_> {
    pub(crate) fn home(&self) -> Home {
        self.open.home
    }

    /// The connection, for a handler to take and put back.
    pub(crate) fn session_mut(&mut self) -> &mut Option<Box<dyn Session>> {
        &mut self.open.session
    }

    /// Runs a statement, and gives its rows.
    pub(crate) async fn fetch<R: FromRow>(&mut self, statement: Statement) -> Result<Vec<R>> {
        let Some(statement) = self.prepare(statement) else { return Ok(Vec::new()) };
        self.database.guard(self.open.session()?.query(statement)).await?.read()
    }

    /// Runs a statement that gives no rows.
    pub(crate) async fn run(&mut self, statement: Statement) -> Result<()> {
        self.change([statement]).await
    }

    /// Makes these changes at once. None may touch or read a row that another of them changes.
    pub(crate) async fn change(
        &mut self,
        changes: impl IntoIterator<Item = Statement>,
    ) -> Result<()> {
        let changes: Vec<_> = changes.into_iter().filter_map(|it| self.prepare(it)).collect();
        if changes.is_empty() {
            return Ok(());
        }
        self.database.guard(self.open.session()?.change(changes)).await
    }

    /// Waits until no other transaction has locked any of these names. Take all in one call.
    pub(crate) async fn lock(&mut self, names: impl IntoIterator<Item = &str>) -> Result<()> {
        let number = |name: &str| Schema::lock_number(&self.database.schema.prefix, Some(name));
        let mut numbers: Vec<_> = names.into_iter().map(number).collect();
        // All take them in one order, so that none waits for another that waits for it.
        numbers.sort_unstable();
        numbers.dedup();
        self.database.guard(self.open.session()?.lock(numbers)).await
    }

    /// Says that this transaction deletes about this many bytes. Overwriting them takes as much
    /// room again, so it is left out if the disk lacks that.
    pub(crate) async fn prepare_to_delete(&mut self, bytes: u64) -> Result<()> {
        let Some(disk) = self.database.disk() else { return Ok(()) };
        let overwrites = disk.free > 2 * bytes + (1 << 20);
        self.database.guard(self.open.session()?.overwrite_deleted(overwrites)).await
    }

    /// It gives `None` for a statement that is to be skipped.
    fn prepare(&self, statement: Statement) -> Option<Statement> {
        let has_work = statement.input.as_ref().is_none_or(|input| !input.values.is_empty());
        has_work.then(|| Statement { sql: self.database.with_prefix(&statement.sql), ..statement })
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.database.guard(self.open.session()?.script("COMMIT".into())).await?;
        let counted = self.open.files.as_ref().zip(self.batches);
        // What was committed to a file that has just been deleted is not kept.
        let was_replaced = counted.map_or(Ok(false), |(files, batches)| {
            files.count_batches(&self.database.schema.prefix, batches);
            files.were_replaced()
        });
        *self.slot = Some(self.open);
        if was_replaced? { Err("the database's file was replaced".into()) } else { Ok(()) }
    }
}
