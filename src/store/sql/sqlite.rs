//! SQLite.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Arguments, AssertSqlSafe, Executor, Row as _, SqliteConnection, TypeInfo, ValueRef};

use super::driver::{Access, Backend, Dialect, Result, Session, SqlConnection};
use super::statement::{Input, Row, Statement, Value};

/// With a weaker `synchronous`, a power cut could lose what was acknowledged. Without
/// `secure_delete`, a deleted body would stay in the file's free pages.
const SETTINGS: &str =
    "PRAGMA busy_timeout = 5000; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";

/// No writer can go on while a checkpoint waits for a reader, so it hardly waits.
const PURGE_LOG: &str =
    "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000";

/// A transaction that reads first and asks for the lock later would fail where this one waits.
const BEGIN_WRITING: &str = "BEGIN IMMEDIATE";

impl SqlConnection for SqliteConnection {}

impl Backend for SqliteConnection {
    const DIALECT: &'static Dialect = &Dialect {
        name: "SQLite",
        types: [
            ("{bytes}", "BLOB"),
            ("{int}", "INTEGER"),
            ("{clustered}", " WITHOUT ROWID"),
            ("{ordered_text}", "TEXT"),
        ],
        find_table: "SELECT name FROM sqlite_master WHERE name = ?",
        close_tables: "",
        find_reopened: None,
        purge_log: Some(PURGE_LOG),
        has_one_writer: true,
        begin_for_application: |_| BEGIN_WRITING.into(),
        before_locking_a_row: "",
        no_savepoint: &["1"],
    };
}

impl Session for SqliteConnection {
    fn set_up(&mut self) -> BoxFuture<'_, Result<Option<PathBuf>>> {
        Box::pin(async {
            self.execute(SETTINGS).await?;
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
        // No delivery is acknowledged while the file is rewritten.
        const MOST_BYTES: i64 = 128 << 20;
        Box::pin(async {
            let select = sqlx::query_as(
                "SELECT page_count * page_size, \
                 EXISTS (SELECT 1 FROM sqlite_master WHERE instr(tbl_name, ?) <> 1) \
                 FROM pragma_page_count, pragma_page_size",
            );
            let (bytes, is_shared): (i64, bool) = select.bind(prefix).fetch_one(&mut *self).await?;
            if bytes > MOST_BYTES || is_shared {
                return Err("the file is large, or has other tables".into());
            }
            self.execute("VACUUM").await?;
            Ok(self.execute(PURGE_LOG).await.map(drop)?)
        })
    }

    fn begin(&mut self, access: Access) -> BoxFuture<'_, Result<Option<i64>>> {
        let sql = if matches!(access, Access::Read) { "BEGIN" } else { BEGIN_WRITING };
        Box::pin(async move { Ok(self.execute(sqlx::query(sql)).await.map(|_| None)?) })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async { Ok(self.fetch_all(AssertSqlSafe(sql)).await?.len() as u64) })
    }

    fn interrupt_when(&mut self, flag: Arc<AtomicBool>) -> BoxFuture<'_, Result<()>> {
        const INSTRUCTIONS: i32 = 10_000;
        Box::pin(async {
            let may_go_on = move || !flag.load(Relaxed);
            self.lock_handle().await?.set_progress_handler(INSTRUCTIONS, may_go_on);
            Ok(())
        })
    }

    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(async {
            let (sql, arguments) = render(statement)?;
            let query = sqlx::query_with(AssertSqlSafe(sql), arguments);
            self.fetch_all(query).await?.iter().map(read).collect()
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

fn read(row: &SqliteRow) -> Result<Row> {
    let values = (0..row.len()).map(|index| {
        Ok(match row.try_get_raw(index)?.type_info().name() {
            "BLOB" => Value::Bytes(row.try_get::<Option<Vec<u8>>, _>(index)?.map(Into::into)),
            "TEXT" => Value::Text(row.try_get(index)?),
            _ => Value::Int(row.try_get(index)?),
        })
    });
    values.collect::<Result<_>>().map(Row)
}
