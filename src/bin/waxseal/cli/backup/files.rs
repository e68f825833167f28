//! The files that a restore makes and moves.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::failure::Failure;
use crate::load;

/// SQLite applies these to whichever database has the name that they begin with.
const COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

/// A copy of the backup beside the database, so that one rename puts it in place. Dropping it removes it.
pub struct Staged(pub PathBuf);

impl Staged {
    pub fn copy_of(source: &Path, database: &Path) -> Result<Self, Failure> {
        let mut header = Vec::new();
        File::open(source)?.take(20).read_to_end(&mut header)?;
        if !header.starts_with(b"SQLite format 3\0") {
            return Err("it is not an SQLite database".into());
        }
        let staged = Self(with_ending(database, &format!(".{:016x}.partial", getrandom::u64()?)));
        let copy = |ending| {
            let (from, to) = (with_ending(source, ending), with_ending(&staged.0, ending));
            let mut file = load::private_file().write(true).create_new(true).open(&to)?;
            io::copy(&mut File::open(from)?, &mut file).and_then(|_| file.sync_all())
        };
        let cannot_copy =
            |cause| format!("it cannot be copied beside {}: {cause}", database.display());
        copy("").map_err(cannot_copy)?;
        // A database that was copied by hand has its latest changes in its log. A backup has no
        // log, so one that lies beside it is another database's.
        let has_log = header.get(18) == Some(&2) && with_ending(source, "-wal").exists();
        if has_log {
            copy("-wal").map_err(cannot_copy)?;
        }
        Ok(staged)
    }

    /// Takes the database's place, and returns the name under which that is kept. No connection to
    /// either may be open.
    pub fn replace(self, database: &Path) -> Result<Option<PathBuf>, Failure> {
        let folder = database.parent().unwrap_or(Path::new("."));
        // A file that root has restored must still be the gateway's. Nobody else can give one away.
        #[cfg(unix)]
        if let Ok(old) = database.metadata().or_else(|_| folder.metadata()) {
            use std::os::unix::fs::{MetadataExt, chown};
            let _ = chown(&self.0, Some(old.uid()), Some(old.gid()));
        }
        let kept = unused_name(database);
        let has_old = database.exists();
        // With a link, there is no moment at which a gateway would start on an empty database.
        if has_old && fs::hard_link(database, &kept).is_err() {
            fs::rename(database, &kept)?;
        }
        for ending in COMPANIONS.into_iter().filter(|it| with_ending(database, it).exists()) {
            fs::rename(with_ending(database, ending), with_ending(&kept, ending))?;
        }
        fs::rename(&self.0, database)?;
        // Not every system can open or sync a folder.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(has_old.then_some(kept))
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        for ending in COMPANIONS.into_iter().chain([""]) {
            let _ = fs::remove_file(with_ending(&self.0, ending));
        }
    }
}

fn unused_name(database: &Path) -> PathBuf {
    let ending = format!(".replaced-{}", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let is_taken =
        |name: &Path| COMPANIONS.iter().chain(&[""]).any(|it| with_ending(name, it).exists());
    let (mut name, mut number) = (with_ending(database, &ending), 1);
    while is_taken(&name) {
        number += 1;
        name = with_ending(database, &format!("{ending}.{number}"));
    }
    name
}
