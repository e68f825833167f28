//! The files that hold keys' secrets, as a load found them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use waxseal::Secret;
use waxseal::internal::lock;

use super::cache::{Fingerprint, Inputs};
use crate::failure::Failure;
use crate::load;

/// What changes when a file is written, or when a link comes to name another file.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    pub length: u64,
    /// It is zero on a system that has none.
    pub inode: u64,
    modified: Option<SystemTime>,
    /// When its metadata last changed. A copy can keep the other time, but not this one.
    changed: (i64, i64),
}

impl Stamp {
    /// It is `None` for a file that is missing, and for a pipe, which can be read only once.
    pub fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok().filter(|it| it.is_file())?;
        #[cfg(unix)]
        let (inode, changed) = {
            use std::os::unix::fs::MetadataExt;
            (file.ino(), (file.ctime(), file.ctime_nsec()))
        };
        #[cfg(not(unix))]
        let (inode, changed) = (0, (0, 0));
        Some(Self { length: file.len(), inode, modified: file.modified().ok(), changed })
    }
}

#[derive(Clone)]
pub struct SecretFile {
    /// It was taken before the file was read, so that no later change is missed.
    stamp: Option<Stamp>,
    pub content: Fingerprint,
    pub secret: Result<Secret, String>,
}

/// Each file is read once, and then held.
#[derive(Default)]
pub struct SecretFiles(Mutex<HashMap<PathBuf, SecretFile>>);

impl SecretFiles {
    pub fn get(&self, path: &Path) -> SecretFile {
        let read = || SecretFile {
            stamp: Stamp::of(path),
            content: Inputs::default().add_file(path).fingerprint(),
            secret: load::secret_from_file(path).map_err(|error| error.to_string()),
        };
        lock(&self.0).entry(path.to_owned()).or_insert_with(read).clone()
    }

    /// The file's secret, if it is held and valid. The file itself may be gone.
    pub fn held(&self, path: &Path) -> Option<Secret> {
        lock(&self.0).get(path)?.secret.clone().ok()
    }

    /// The files that can be read again, each as it was.
    pub fn stamps(&self) -> Vec<(PathBuf, Stamp)> {
        lock(&self.0).iter().filter_map(|(path, file)| Some((path.clone(), file.stamp?))).collect()
    }

    /// A copy in which these files are read again. It is `None` if they all hold what they did.
    pub fn with_renewed(&self, paths: &[PathBuf]) -> Result<Option<Self>, Failure> {
        let mut kept = lock(&self.0).clone();
        let before: Vec<_> = paths.iter().map(|it| Some(kept.remove(it)?.content)).collect();
        let (renewed, mut has_changed) = (Self(Mutex::new(kept)), false);
        for (path, before) in paths.iter().zip(before) {
            let file = renewed.get(path);
            file.secret?;
            has_changed |= before != Some(file.content);
        }
        Ok(has_changed.then_some(renewed))
    }
}
