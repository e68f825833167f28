//! SQLite.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqliteRow};
use sqlx::{
    Arguments, AssertSqlSafe, Column, Connection, Executor, Row as _, SqliteConnection, TypeInfo,
    ValueRef,
};

use super::driver::{Access, Backend, Dialect, Result, Session, SqlConnection};
use super::row::Rows;
use super::statement::{Input, Statement, Value};

/// With a weaker `synchronous`, a power cut could lose what was acknowledged. Without
/// `secure_delete`, a deleted body would stay in the file's free pages. A large statement
/// would spill into a temporary folder, which may be read-only.
const SETTINGS: &str = "PRAGMA busy_timeout = 5000; PRAGMA synchronous = FULL; \
    PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -16384";

/// Rewrites the file, in a form from which unused pages can later be taken a few at a time.
const REWRITE: &str = "PRAGMA auto_vacuum = INCREMENTAL; VACUUM";
/// No delivery is acknowledged while the file is rewritten or checked, so it must be small.
const SMALL_FILE: i64 = 128 << 20;

/// No writer can go on while a checkpoint waits for a reader, so it hardly waits.
const PURGE_LOG: &str =
    "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000";

/// A transaction that reads first and asks for the lock later would fail where this one waits.
const BEGIN_WRITING: &str = "BEGIN IMMEDIATE";

impl SqlConnection for SqliteConnection {}

impl Backend for SqliteConnection {
    const DIALECT: &'static Dialect = &Dialect {
        name: "SQLite",
        placeholders: &[
            ("{bytes}", "BLOB"),
            ("{int}", "INTEGER"),
            ("{clustered}", " WITHOUT ROWID"),
            ("{ordered_text}", "TEXT"),
            ("{numbered}", "INTEGER NOT NULL"),
            (
                "{start_numbering}",
                "CREATE TABLE {p}sequence AS SELECT coalesce(max(seq), 0) AS number FROM {p}queue;",
            ),
            ("{empty_table}", "DELETE FROM"),
            ("{mark_function}", ""),
            ("{share_new_tables}", ""),
        ],
        find_table: "SELECT name FROM sqlite_master WHERE name = ?",
        close_tables: "",
        find_reopened: None,
        take_time: "",
        is_among: ["IN (", ")"],
        place_in_body: "instr(body, ?)",
        wildcard: ("GLOB", |text| text.replace('[', "[[]").replace('?', "[?]")),
        has_one_writer: true,
        no_savepoint: &["1"],
        conflicts: &[],
        refused_row: &["1555", "1299"],
        trouble: &["5", "13", "517"],
        damaged: &["11", "26", "779"],
    };

    fn file(options: &SqliteConnectOptions) -> Option<PathBuf> {
        Some(options.get_filename().into())
    }
}

impl Session for SqliteConnection {
    fn set_up(&mut self, is_abandoned: Arc<AtomicBool>) -> BoxFuture<'_, Result<Option<PathBuf>>> {
        const INSTRUCTIONS: i32 = 10_000;
        Box::pin(async {
            self.execute(SETTINGS).await?;
            let may_go_on = move || !is_abandoned.load(Relaxed);
            self.lock_handle().await?.set_progress_handler(INSTRUCTIONS, may_go_on);
            // Handlers write on this connection, inside our transactions. sqlx must count one as
            // open, so that their own `begin` makes a savepoint.
            std::mem::forget(Connection::begin(self).await?);
            self.execute("COMMIT").await?;
            if self.fetch_optional("SELECT 1 FROM sqlite_master").await?.is_none() {
                // If another process is first, the file is rewritten when it has room to give back.
                let _ = self.execute(REWRITE).await;
            }
            let main = self.fetch_one("PRAGMA database_list").await?;
            let file = main.try_get::<String, _>("file").ok().map(PathBuf::from);
            #[cfg(unix)]
            file.as_deref().inspect(|file| super::files::make_private(file));
            match &*switch_to_wal(self).await? {
                "wal" => Ok(file),
                "memory" => Err("an SQLite database in memory would lose everything at a \
                                 restart: give the pool a file"
                    .into()),
                mode => Err(format!("the journal mode is {mode}, and must be WAL").into()),
            }
        })
    }

    fn erase_deleted(&mut self, prefix: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            if !Contents::of(self, prefix).await?.may_be_rewritten() {
                return Err("the file is large, or has other tables".into());
            }
            self.execute(REWRITE).await?;
            self.purge_log().await
        })
    }

    fn overwrite_deleted(&mut self, overwrites: bool) -> BoxFuture<'_, Result<()>> {
        let sql =
            if overwrites { "PRAGMA secure_delete = ON" } else { "PRAGMA secure_delete = FAST" };
        Box::pin(async move { Ok(self.execute(sql).await.map(drop)?) })
    }

    fn purge_log(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(self.execute(PURGE_LOG).await.map(drop)?) })
    }

    fn shrink(&mut self, prefix: String, is_tight: bool) -> BoxFuture<'_, Result<(bool, bool)>> {
        Box::pin(async move {
            let contents = Contents::of(self, prefix).await?;
            // A busy inbox soon uses a few pages again.
            let spare = if is_tight { 0 } else { (contents.used / 8).max(1 << 20) };
            if contents.unused <= spare {
                Ok((false, false))
            } else if contents.can_shrink {
                let pages = if is_tight { 64 } else { 2048 };
                self.script(format!("PRAGMA incremental_vacuum({pages})")).await?;
                Ok((true, contents.unused - pages * 4096 > spare))
            } else if contents.may_be_rewritten() && contents.unused > contents.used {
                self.execute(REWRITE).await?;
                Ok((true, false))
            } else {
                Ok((false, false))
            }
        })
    }

    fn find_damage(&mut self) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async {
            if Contents::of(self, String::new()).await?.used > SMALL_FILE {
                return Ok(false);
            }
            let verdict: String = self.fetch_one("PRAGMA integrity_check(1)").await?.try_get(0)?;
            Ok(verdict != "ok")
        })
    }

    fn begin(&mut self, access: Access) -> BoxFuture<'_, Result<Option<i64>>> {
        let sql = if matches!(access, Access::Read) { "BEGIN" } else { BEGIN_WRITING };
        Box::pin(async move { Ok(self.execute(sqlx::query(sql)).await.map(|_| None)?) })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async { Ok(self.fetch_all(AssertSqlSafe(sql)).await?.len() as u64) })
    }

    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Rows>> {
        Box::pin(async {
            let (sql, arguments) = render(statement)?;
            let query = sqlx::query_with(AssertSqlSafe(sql), arguments);
            let rows = self.fetch_all(query).await?;
            let columns = rows.iter().take(1).flat_map(SqliteRow::columns);
            let columns = columns.map(|it| it.name().into()).collect();
            Ok(Rows { columns, rows: rows.iter().map(read).collect::<Result<_>>()? })
        })
    }

    fn change(&mut self, statements: Vec<Statement>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            for statement in statements {
                self.query(statement).await?;
            }
            Ok(())
        })
    }
}

/// What a file holds, in bytes.
struct Contents {
    used: i64,
    unused: i64,
    /// Unused pages can be taken out without rewriting it.
    can_shrink: bool,
    has_other_tables: bool,
}

impl Contents {
    async fn of(connection: &mut SqliteConnection, prefix: String) -> Result<Self> {
        let select = sqlx::query_as(
            "SELECT (page_count - freelist_count) * page_size, freelist_count * page_size, \
             auto_vacuum = 2, EXISTS (SELECT 1 FROM sqlite_master WHERE instr(tbl_name, ?) <> 1) \
             FROM pragma_page_count, pragma_page_size, pragma_freelist_count, pragma_auto_vacuum",
        );
        let (used, unused, can_shrink, has_other_tables) =
            select.bind(prefix).fetch_one(connection).await?;
        Ok(Self { used, unused, can_shrink, has_other_tables })
    }

    /// A rewrite may renumber the rows of the application's tables.
    fn may_be_rewritten(&self) -> bool {
        self.used <= SMALL_FILE && !self.has_other_tables
    }
}

/// In any other mode, one long reader holds up every commit. It returns the mode afterwards.
async fn switch_to_wal(connection: &mut SqliteConnection) -> Result<String> {
    const BUSY: &str = "5";
    let mut tries = 0;
    loop {
        match connection.fetch_one("PRAGMA journal_mode = WAL").await {
            // SQLite does not wait for a process that is making the same change.
            Err(sqlx::Error::Database(error))
                if tries < 100 && error.code().is_some_and(|code| code == BUSY) =>
            {
                tries += 1;
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            row => return Ok(row?.try_get(0)?),
        }
    }
}

/// Writes the input as a list of `VALUES`.
fn render(
    Statement { mut sql, parameters, input }: Statement,
) -> Result<(String, SqliteArguments)> {
    let mut all = Vec::new();
    if let Some(Input { columns, values }) = input {
        let row = format!("({})", vec!["?"; columns.len()].join(","));
        let rows = vec![&*row; values.len() / columns.len()].join(",");
        sql = format!("WITH input ({}) AS (VALUES {rows}) {sql}", columns.join(", "));
        all = values;
    }
    let mut arguments = SqliteArguments::default();
    all.into_iter().chain(parameters).try_for_each(|value| match value {
        Value::Int(number) => arguments.add(number),
        Value::Bytes(bytes) => arguments.add(bytes.as_deref()),
        Value::Text(text) => arguments.add(text),
    })?;
    Ok((sql, arguments))
}

fn read(row: &SqliteRow) -> Result<Vec<Value>> {
    let values = (0..row.len()).map(|index| {
        Ok(match row.try_get_raw(index)?.type_info().name() {
            "BLOB" => Value::Bytes(row.try_get::<Option<Vec<u8>>, _>(index)?.map(Into::into)),
            "TEXT" => Value::Text(row.try_get(index)?),
            _ => Value::Int(row.try_get(index)?),
        })
    });
    values.collect()
}
