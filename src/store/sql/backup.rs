//! Copies an SQLite database while it is in use.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::driver::Result;
use super::files::{private_file, with_ending};
use super::store::SqlStore;
use crate::store::StoreError;

impl SqlStore {
    /// Writes a copy of the SQLite database to a new file that only its owner can read.
    ///
    /// The copy is of one moment, and has the application's own tables too. No request waits for
    /// it, and the file appears only once it is whole. As `VACUUM` does, it may renumber the rows of
    /// a table of yours that has no `INTEGER PRIMARY KEY`.
    ///
    /// ```no_run
    /// # async fn example(store: waxseal::store::SqlStore) -> Result<(), waxseal::store::StoreError> {
    /// store.back_up("backups/monday.db").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If the store is on PostgreSQL, if `path` is taken, or if the copy cannot be made.
    pub async fn back_up(&self, path: impl AsRef<Path>) -> std::result::Result<(), StoreError> {
        let Some(database) = self.database.driver.file() else {
            return Err(StoreError::new("the database is PostgreSQL: back it up with `pg_dump`"));
        };
        let target = path.as_ref().to_owned();
        let failed = format!("no backup was written to {}", target.display());
        // A task of its own removes what it has begun, even if the caller gives up.
        let copied = tokio::spawn(copy(database, target)).await.map_err(StoreError::new)?;
        copied.map_err(|cause| StoreError::new(format!("{failed}: {cause}")))
    }
}

async fn copy(database: PathBuf, target: PathBuf) -> Result<()> {
    // SQLite would take a relative name that begins with `file:` for a URL.
    let target = std::path::absolute(target)?;
    if target.is_dir() {
        return Err("that is a folder: give the name of a new file".into());
    } else if target.symlink_metadata().is_ok() {
        return Err("it is there already, and is never replaced".into());
    } else if ["-wal", "-journal"].iter().any(|ending| with_ending(&target, ending).exists()) {
        return Err(
            "another database's -wal or -journal file has that name, and would spoil it".into()
        );
    }
    database.metadata().map_err(|cause| format!("{}: {cause}", database.display()))?;
    let partial = Partial(with_ending(&target, &format!(".{:016x}.partial", getrandom::u64()?)));
    // SQLite keeps the mode of an empty file.
    private_file(&partial.0)?;
    let name = partial.0.to_str().ok_or("its name is not UTF-8")?;
    // The store's own connections have deadlines, and would migrate the tables first.
    let options = SqliteConnectOptions::new().filename(&database).read_only(true);
    let mut connection = options.disable_statement_logging().connect().await?;
    let copied = sqlx::query("VACUUM INTO ?").bind(name).execute(&mut connection).await;
    connection.close().await?;
    copied?;
    Ok(tokio::task::spawn_blocking(move || partial.finish(&target)).await??)
}

/// A copy under a name that nobody would restore. Dropping it removes that name.
struct Partial(PathBuf);

impl Partial {
    fn finish(self, target: &Path) -> io::Result<()> {
        private_file(&self.0)?.sync_all()?;
        // Unlike a rename, a link fails if the name was taken meanwhile. Some disks have no links.
        match fs::hard_link(&self.0, target) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists && !target.exists() => {
                fs::rename(&self.0, target)?;
            }
            linked => linked?,
        }
        // Not every system can open or sync a folder.
        let _ = target.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        for ending in ["", "-journal"] {
            let _ = fs::remove_file(with_ending(&self.0, ending));
        }
    }
}
