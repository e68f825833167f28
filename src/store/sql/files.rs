//! The files of an SQLite database: who may read them, and whether they are still the ones that a
//! connection has open.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::driver::Result;

/// The database, its log and the log's index.
fn paths(database: &Path) -> [PathBuf; 3] {
    ["", "-wal", "-shm"].map(|ending| with_ending(database, ending))
}

pub(super) fn with_ending(database: &Path, ending: &str) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

/// Opens a file of ours beside the database for writing, and makes it if it is not there.
pub(super) fn private_file(path: &Path) -> std::io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false).open(path)
}

/// A file that everyone may read has the mode that the umask gave it, so it is left to its owner.
/// One that only a group shares was set up that way. SQLite gives new logs the database's mode.
///
/// No file is opened, because closing it would drop the locks that SQLite holds in this process.
#[cfg(all(unix, feature = "sqlite"))]
pub(super) fn make_private(database: &Path) {
    use std::os::unix::fs::PermissionsExt;
    let mut allowed = 0o770;
    for path in paths(database) {
        let Ok(mode) = path.metadata().map(|it| it.permissions().mode() & 0o777) else { continue };
        let private = mode & allowed & if mode & 0o007 == 0 { 0o770 } else { 0o700 };
        allowed = private | 0o700;
        if private != mode
            && let Err(cause) = std::fs::set_permissions(&path, PermissionsExt::from_mode(private))
        {
            tracing::warn!(?path, %cause, "other users can read the database: run `chmod 600` on it");
        }
    }
}

/// Each file's device and inode, if it is there.
#[cfg(unix)]
fn identify(paths: &[PathBuf; 3]) -> [Option<(u64, u64)>; 3] {
    use std::os::unix::fs::MetadataExt;
    paths.each_ref().map(|path| path.metadata().ok().map(|it| (it.dev(), it.ino())))
}

/// Windows lets nobody replace a file that SQLite has open.
#[cfg(not(unix))]
fn identify(_: &[PathBuf; 3]) -> [Option<(u64, u64)>; 3] {
    [None; 3]
}

/// A connection goes on using files that were replaced, and sees no later change by anyone else.
pub(super) struct OpenFiles {
    paths: [PathBuf; 3],
    opened: [Option<(u64, u64)>; 3],
}

impl OpenFiles {
    pub(super) fn of(database: &Path) -> Self {
        let paths = paths(database);
        Self { opened: identify(&paths), paths }
    }

    /// A text that is another for a copy of the database. A device's number may change at a reboot,
    /// and the inode of a deleted file is soon used again.
    pub(super) fn describe(&self) -> String {
        let made = self.paths[0].metadata().and_then(|it| it.created()).ok();
        let made = made.and_then(|made| made.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        format!("{} {}", self.opened[0].map_or(0, |(_, inode)| inode), made.as_nanos())
    }

    /// A backup that is copied over the database leaves it the same file. So the count of batches
    /// is kept beside it too, where the copy does not reach.
    fn count_path(&self, prefix: &str) -> PathBuf {
        with_ending(&self.paths[0], &format!("-{prefix}count"))
    }

    pub(super) fn counted_batches(&self, prefix: &str) -> i64 {
        let bytes = std::fs::read(self.count_path(prefix)).unwrap_or_default();
        bytes.try_into().map_or(0, i64::from_be_bytes)
    }

    /// The count is only a lower bound, so a write that is lost or fails does no harm.
    pub(super) fn count_batches(&self, prefix: &str, committed: i64) {
        let file = private_file(&self.count_path(prefix));
        let _ = file.and_then(|mut file| file.write_all(&committed.to_be_bytes()));
    }

    /// It fails if only some were replaced. Closing the connection or opening another could then
    /// write one database's log into the other.
    pub(super) fn were_replaced(&self) -> Result<bool> {
        let now = identify(&self.paths);
        if now == self.opened {
            Ok(false)
        } else if now.iter().zip(&self.opened).all(|(now, opened)| now != opened) {
            Ok(true)
        } else {
            Err("a file of the database was replaced or deleted while it was open: stop the \
                 process, put the files right, and start it again"
                .into())
        }
    }
}
