//! Which keys there are, as this process knows it, and those of them that it has loaded.
//!
//! It has every live id in memory, so a made-up one never reaches the database. Requests bring it up
//! to date by asking which keys have changed since the last revision that it saw. If that revision
//! is no longer there, the database may have gone back in time, and all ids are read again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, MutexGuard, OnceCell};

use super::last_use::LastUse;
use super::load::{LoadKey, secrets_among};
use super::master::MasterKeys;
use super::revision::Revision;
use crate::Key;
use crate::clock::nanos;
use crate::keys::IssuedSecrets;
use crate::store::sql::{Batcher, Database, Result};

/// From this age on, one request refreshes the directory, and the others do not wait for it.
const REFRESH_AFTER: Duration = Duration::from_secs(1);
/// An unknown id refreshes it sooner, so that a new key works almost at once.
const REFRESH_FOR_UNKNOWN_AFTER: Duration = Duration::from_millis(250);
/// From this age on it is not used, since a key in it may have been revoked.
const MAX_AGE: Duration = Duration::from_secs(4);
const PAGE: usize = 10_000;

/// It is filled at the key's first request, with `None` if the key has gone since.
type KeyCell = Arc<OnceCell<Option<Key>>>;

struct Known {
    revision: Revision,
    /// It is `None` if the key is revoked or gone. The rest stays, in case a restore brings it back.
    cell: Option<KeyCell>,
    /// The last `Progress::pass` that found the key.
    pass: u64,
}

pub(super) struct Directory {
    pub(super) database: Arc<Database>,
    pub(super) masters: Arc<MasterKeys>,
    last_use: Arc<LastUse>,
    loads: Arc<Batcher<LoadKey>>,
    /// A change to a key replaces its cell, so a load that was on its way fills only the old one.
    keys: RwLock<HashMap<Box<str>, Known>>,
    /// When the last refresh that succeeded began, plus one, in nanoseconds. It is zero before that.
    refreshed: AtomicU64,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The last change that was read, with its key's id.
    last: Option<(Box<str>, Revision)>,
    /// How often the reading has started over, and the last pass that reached the end.
    pass: u64,
    finished_pass: u64,
    has_checked_master_keys: bool,
    /// When the last refresh failed, and why. Others then fail alike for a moment, without trying.
    failure: Option<(Duration, String)>,
}

impl Directory {
    pub(super) fn new(database: Arc<Database>, masters: MasterKeys) -> Self {
        Self {
            masters: Arc::new(masters),
            last_use: LastUse::new(database.clone()),
            loads: Batcher::new(database.clone()),
            database,
            keys: RwLock::default(),
            refreshed: AtomicU64::new(0),
            progress: Mutex::default(),
        }
    }

    pub(super) async fn find(&self, id: &str) -> Result<Option<Key>> {
        let age = self.age();
        if age >= REFRESH_AFTER {
            // These are boxed so that a request whose key is at hand does not carry their state.
            Box::pin(self.refresh_if_older(REFRESH_AFTER, age >= MAX_AGE)).await?;
        }
        let loaded = |cell: &Arc<OnceCell<_>>| cell.get().cloned().ok_or_else(|| cell.clone());
        let look = || self.known().get(id)?.cell.as_ref().map(loaded);
        let mut found = look();
        if found.is_none() && age >= REFRESH_FOR_UNKNOWN_AFTER {
            // A refresh that is under way may be the one that brings this id.
            Box::pin(self.refresh_if_older(REFRESH_FOR_UNKNOWN_AFTER, true)).await?;
            found = look();
        }
        match found {
            None => Ok(None),
            Some(Ok(key)) => Ok(key),
            Some(Err(cell)) => Box::pin(cell.get_or_try_init(|| self.load(id))).await.cloned(),
        }
    }

    /// Reads all changes up to now.
    pub(super) async fn refresh(&self) -> Result<()> {
        self.read_changes(&mut self.progress.lock().await).await
    }

    /// Makes this process see a change that it has made itself at once. One that has not read the
    /// directory, such as a command that only changes keys, is spared doing so.
    pub(super) async fn refresh_if_in_use(&self) {
        if self.refreshed.load(SeqCst) != 0 {
            // After a failure, the directory soon grows too old to be used.
            let _ = self.refresh().await;
        }
    }

    fn known(&self) -> RwLockReadGuard<'_, HashMap<Box<str>, Known>> {
        self.keys.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn age(&self) -> Duration {
        let refreshed = self.refreshed.load(SeqCst).checked_sub(1).map(Duration::from_nanos);
        refreshed.map_or(Duration::MAX, |time| self.database.elapsed().saturating_sub(time))
    }

    /// It fails only if the directory is then too old to be used.
    async fn refresh_if_older(&self, limit: Duration, must_wait: bool) -> Result<()> {
        let mut progress = match self.progress.try_lock() {
            Ok(progress) => progress,
            Err(_) if !must_wait => return Ok(()),
            Err(_) => self.progress.lock().await,
        };
        let now = self.database.elapsed();
        let outcome = match &progress.failure {
            _ if self.age() < limit => return Ok(()),
            Some((time, cause)) if now < *time + REFRESH_FOR_UNKNOWN_AFTER => {
                Err(cause.clone().into())
            }
            _ => self.read_changes(&mut progress).await.inspect_err(|cause| {
                progress.failure = Some((self.database.elapsed(), cause.to_string()));
            }),
        };
        if self.age() < MAX_AGE { Ok(()) } else { outcome }
    }

    /// Each page counts by itself, so a caller that gives up half way wastes nothing.
    async fn read_changes(&self, progress: &mut MutexGuard<'_, Progress>) -> Result<()> {
        if !progress.has_checked_master_keys {
            let mut tx = self.database.write().await?;
            self.masters.check(&mut tx, false).await?;
            tx.commit().await?;
            progress.has_checked_master_keys = true;
        }
        loop {
            let began = self.database.elapsed();
            let from = progress.last.as_ref().map_or(0, |(_, revision)| revision.number);
            let page = Revision::since(&self.database, from, PAGE).await?;
            let changes = match (&progress.last, page.split_first()) {
                (None, _) => &page[..],
                (Some(last), Some((first, rest))) if first == last => rest,
                (Some(_), _) => {
                    (progress.last, progress.pass) = (None, progress.pass + 1);
                    continue;
                }
            };
            let lost = |(id, now): &(Box<str>, Revision)| {
                Some((self.known().get(id)?.revision.lost_in(now)?, id.clone()))
            };
            let lost: Vec<_> = changes.iter().filter_map(lost).collect();
            for (change, id) in &lost {
                change.redo(&self.database, id).await?;
            }
            let mut keys = self.keys.write().unwrap_or_else(PoisonError::into_inner);
            for (id, revision) in changes.iter().filter(|(_, revision)| revision.has_secrets()) {
                let cell = revision.is_live().then(KeyCell::default);
                keys.insert(id.clone(), Known { revision: *revision, cell, pass: progress.pass });
            }
            progress.last = page.last().cloned();
            if page.len() < PAGE && lost.is_empty() {
                if progress.finished_pass != progress.pass {
                    let gone = keys.values_mut().filter(|key| key.pass != progress.pass);
                    gone.for_each(|key| key.cell = None);
                    progress.finished_pass = progress.pass;
                }
                self.last_use.set_time(began);
                self.refreshed.store(nanos(began).saturating_add(1), SeqCst);
                return Ok(());
            }
        }
    }

    async fn load(&self, id: &str) -> Result<Option<Key>> {
        let (masters, last_use) = (self.masters.clone(), self.last_use.clone());
        self.loads.submit(LoadKey { id: id.to_owned(), masters, last_use }).await?
    }
}

impl IssuedSecrets for Directory {
    fn version(&self) -> BoxFuture<'_, u64> {
        Box::pin(async {
            // If the database is down, the number changes when it is back.
            let _ = self.refresh().await;
            self.progress.lock().await.last.as_ref().map_or(0, |(_, it)| it.number.unsigned_abs())
        })
    }

    fn secrets_among<'a>(&'a self, texts: &'a [String]) -> BoxFuture<'a, Result<Vec<String>>> {
        Box::pin(secrets_among(&self.database, &self.masters, texts))
    }
}
