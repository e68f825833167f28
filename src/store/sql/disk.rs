//! The room on the disk that holds an SQLite file.
//!
//! Deleting a row needs room too. So the inbox stops taking deliveries a little before the disk is
//! full, and keeps a small file that it gives up if another program fills the rest.

use std::path::{Path, PathBuf};

use super::files::{private_file, with_ending};

/// Both are less on a very small disk.
const KEPT_FREE: u64 = 16 << 20;
const RESERVE: u64 = 4 << 20;

pub(crate) struct Disk {
    /// The bytes that this process could still write.
    pub(crate) free: u64,
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) total: u64,
    kept_free: u64,
    database: PathBuf,
}

impl Disk {
    pub(super) fn of(database: &Path) -> Option<Self> {
        let stats = fs4::statvfs(database).ok().filter(|stats| stats.total_space() > 0)?;
        let kept_free = KEPT_FREE.min(stats.total_space() / 8);
        Some(Self {
            free: stats.available_space(),
            total: stats.total_space(),
            kept_free,
            database: database.into(),
        })
    }

    /// How many bytes can be added. They pass through the log on their way into the file.
    pub(crate) fn room(&self) -> u64 {
        self.free.saturating_sub(self.kept_free) / 2
    }

    /// The size of the database with its log.
    pub(crate) fn used(&self) -> u64 {
        self.size_of("") + self.log_size()
    }

    pub(super) fn log_size(&self) -> u64 {
        self.size_of("-wal")
    }

    fn size_of(&self, ending: &str) -> u64 {
        with_ending(&self.database, ending).metadata().map_or(0, |it| it.len())
    }

    fn reserve(&self) -> (PathBuf, u64) {
        (with_ending(&self.database, "-reserve"), RESERVE.min(self.kept_free / 2))
    }

    pub(super) fn keep_reserve(&self) {
        let (path, size) = self.reserve();
        if self.room() >= size && !path.exists() {
            // Without it, only a disk that is full to the last block needs other help.
            let _ = private_file(&path).and_then(|file| fs4::FileExt::allocate(&file, size));
        }
    }

    pub(super) fn give_up_reserve_if_full(&self) {
        let (path, size) = self.reserve();
        if self.free < size / 2 && std::fs::remove_file(path).is_ok() {
            tracing::warn!(database = ?self.database, "the database's disk is full");
        }
    }
}
