//! Puts a backup in the place of a database that nothing has open.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteLockingMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, SqliteConnection};

use super::ended_keys::EndedKeys;
use super::files::Staged;
use crate::failure::Failure;
use crate::gateway::Database;

pub struct Restored {
    /// Where the replaced database is, if there was one.
    pub kept: Option<PathBuf>,
    /// The keys whose secrets the backup would have brought back, or why they are not known.
    pub ended_keys: Result<Vec<String>, Failure>,
}

pub async fn run(database: &Database, file: &Path, source: &Path) -> Result<Restored, Failure> {
    // SQLite follows a link, and keeps its log beside the file itself.
    let file = &file.canonicalize().or_else(|_| std::path::absolute(file))?;
    let unfit = |cause| format!("{} was not restored: {cause}", source.display());
    if source.canonicalize().is_ok_and(|source| source == *file) {
        return Err(unfit("it is the database itself".into()).into());
    }
    let staged = Staged::copy_of(source, file).map_err(unfit)?;
    let mut new = check(&staged.0, database).await.map_err(unfit)?;

    let (old, ended) = match lock(file).await? {
        Some(Ok(mut old)) => {
            let ended = EndedKeys::read(&mut old, &database.prefix).await;
            (Some(old), ended)
        }
        Some(Err(damage)) => (None, Err(damage.into())),
        None => (None, Ok(EndedKeys::default())),
    };
    let ended_keys = match ended {
        Ok(ended) => Ok(ended.end_in(&mut new, &database.prefix).await?),
        Err(cause) => Err(cause),
    };
    new.close().await?;
    if let Some(old) = old {
        // This moves its log into it. A log that stays is moved with it.
        let _ = old.close().await;
    }
    Ok(Restored { kept: staged.replace(file)?, ended_keys })
}

/// Opens the copy of the backup, if it is whole and this release can use it.
async fn check(copy: &Path, database: &Database) -> Result<SqliteConnection, Failure> {
    let damaged = |cause: &dyn std::fmt::Display| format!("it is damaged or cut short: {cause}");
    let open = async {
        let mut connection = SqliteConnectOptions::new().filename(copy).connect().await?;
        // All of it must be in the one file that is moved.
        connection.execute("PRAGMA journal_mode = DELETE; PRAGMA secure_delete = ON").await?;
        let verdict = sqlx::query_scalar("PRAGMA integrity_check(1)").fetch_one(&mut connection);
        Ok::<(String, _), sqlx::Error>((verdict.await?, connection))
    };
    let (verdict, mut connection) = open.await.map_err(|cause| damaged(&cause))?;
    if verdict != "ok" {
        return Err(damaged(&verdict).into());
    }
    let prefix = &database.prefix;
    let select = AssertSqlSafe(format!("SELECT max(usable_by) FROM {prefix}migrations"));
    let usable_by: Result<i64, _> = sqlx::query_scalar(select).fetch_one(&mut connection).await;
    let usable_by =
        usable_by.map_err(|_| format!("it does not have waxseal's tables, {prefix}*"))?;
    if usable_by > database.store.migrations().len() as i64 {
        return Err("its tables are those of a later release: upgrade waxseal".into());
    }
    Ok(connection)
}

/// Keeps every other program out of the database, and fails if one has it open. It gives `None` if
/// there is no database, and the cause if it is too damaged to open.
async fn lock(file: &Path) -> Result<Option<sqlx::Result<SqliteConnection>>, Failure> {
    const BUSY: i32 = 5;
    const DAMAGED: [i32; 2] = [11, 26];
    if !file.exists() {
        return Ok(None);
    }
    let open = async {
        // In WAL mode, even an idle connection has a lock that this one cannot share.
        let options = SqliteConnectOptions::new().filename(file);
        let options = options.locking_mode(SqliteLockingMode::Exclusive);
        let mut connection = options.busy_timeout(Duration::from_secs(1)).connect().await?;
        connection.execute("BEGIN EXCLUSIVE; COMMIT").await.map(|_| connection)
    };
    let opened = open.await;
    let Err(error) = &opened else { return Ok(Some(opened)) };
    let code = error.as_database_error().and_then(|it| it.code()?.parse::<i32>().ok());
    let file = file.display();
    match code.map(|extended| extended & 0xff) {
        Some(BUSY) => Err(format!(
            "{file} is in use, and was not changed: stop the gateway and any other program that has \
             it open, restore, and start it again"
        )
        .into()),
        Some(code) if DAMAGED.contains(&code) => Ok(Some(opened)),
        _ => Err(format!("{file} cannot be opened, and was not changed: {error}").into()),
    }
}
