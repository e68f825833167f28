//! Notices that a file with a secret has changed, and waits until it is whole.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use super::config::{Config, Stamp};
use crate::load;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Thousands of files are looked at less often, so that it never takes much of a core.
const PAUSE_FOR_EACH_FILE: Duration = Duration::from_micros(100);
/// A file must stay as it is for this long.
const SETTLED_AFTER: Duration = Duration::from_millis(500);
/// The same for a file that looks as if its writer had stopped half way.
const DOUBTFUL_SETTLED_AFTER: Duration = Duration::from_secs(3);
const SHORTEST_LIKELY_SECRET: u64 = 16;

pub struct SecretWatch(HashMap<PathBuf, Watched>);

struct Watched {
    /// The file as it was when its secret was loaded.
    loaded: Stamp,
    latest: Option<Stamp>,
    /// When `latest` was first seen. It is `None` once that has been dealt with.
    changed_at: Option<Instant>,
}

impl SecretWatch {
    pub fn of(config: &Config) -> Self {
        let watch = |loaded| Watched { loaded, latest: Some(loaded), changed_at: None };
        let stamps = config.secret_files().stamps().into_iter();
        Self(stamps.map(|(path, stamp)| (path, watch(stamp))).collect())
    }

    /// Waits until it is time to look at the files. With none, that is never.
    pub async fn next_look(&self) {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let files = u32::try_from(self.0.len()).unwrap_or(u32::MAX);
        tokio::time::sleep(LOOK_EVERY + PAUSE_FOR_EACH_FILE * files).await;
    }

    /// The files that have changed and then settled. Each change is given once.
    pub fn settled(&mut self) -> Vec<PathBuf> {
        let (now, mut settled) = (Instant::now(), Vec::new());
        for (path, file) in &mut self.0 {
            let stamp = Stamp::of(path);
            if stamp != file.latest {
                (file.latest, file.changed_at) = (stamp, Some(now));
            } else if file.changed_at.is_some_and(|at| now - at >= file.patience(path)) {
                file.changed_at = None;
                settled.push(path.clone());
            }
        }
        settled.sort();
        settled
    }

    /// Whether none of these files has been written since it settled. If one has, the others come
    /// up again with it.
    pub fn are_still_settled(&mut self, paths: &[PathBuf]) -> bool {
        let is_same =
            |path: &PathBuf| self.0.get(path).is_some_and(|it| it.latest == Stamp::of(path));
        let are_same = paths.iter().all(is_same);
        if !are_same {
            self.update(paths, |file| file.changed_at = Some(Instant::now()));
        }
        are_same
    }

    /// Whether so little of the file is left that its writer has most likely failed. A few characters
    /// of a secret would turn the sender away, and could be guessed.
    pub fn is_cut_short(&self, path: &Path) -> bool {
        self.0.get(path).is_some_and(|file| {
            let most = (file.loaded.length / 2).max(SHORTEST_LIKELY_SECRET - 1);
            file.latest.is_some_and(|it| (1..=most).contains(&it.length)) && file.is_doubtful(path)
        })
    }

    pub fn note_loaded(&mut self, paths: &[PathBuf]) {
        self.update(paths, |file| file.loaded = file.latest.unwrap_or(file.loaded));
    }

    fn update(&mut self, paths: &[PathBuf], change: impl Fn(&mut Watched)) {
        for path in paths {
            self.0.get_mut(path).map(&change);
        }
    }
}

impl Watched {
    /// The start of a shared secret is a valid secret too. What gives it away is that the file was
    /// written in place, has shrunk, and does not end a line.
    fn is_doubtful(&self, path: &Path) -> bool {
        let has_shrunk =
            |it: Stamp| it.inode == self.loaded.inode && it.length < self.loaded.length;
        let ends_line = || load::file(path, 1).is_ok_and(|it| Zeroizing::new(it).ends_with(b"\n"));
        self.latest.is_some_and(has_shrunk) && !ends_line()
    }

    fn patience(&self, path: &Path) -> Duration {
        if self.is_doubtful(path) { DOUBTFUL_SETTLED_AFTER } else { SETTLED_AFTER }
    }
}
