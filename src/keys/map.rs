//! Keys in memory.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use hashbrown::HashMap;

use super::key::Key;

/// Keys by id. Clones share them, so keep one to add, replace and revoke keys while serving.
///
/// ```
/// use waxseal::{Key, KeyMap, Secret, VerifyLayer, schemes};
///
/// let keys = KeyMap::new();
/// let layer = VerifyLayer::new(schemes::recommended(), keys.clone());
/// keys.insert(Key::new("app-1", Secret::new("an-example-secret")?));
/// assert!(keys.revoke("app-1"));
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone, Default)]
pub struct KeyMap(Arc<(RwLock<HashMap<String, Key>>, AtomicU64)>);

impl KeyMap {
    /// An empty map.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a key, or replaces the one with its id.
    pub fn insert(&self, key: Key) {
        // The old key is dropped after the lock is released, since it may hold the application's data.
        let _replaced = self.write().insert(key.id().to_owned(), key);
        self.0.1.fetch_add(1, SeqCst);
    }

    /// How many keys have been inserted.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn version(&self) -> u64 {
        self.0.1.load(SeqCst)
    }

    /// Revokes a key from the next request on, and says whether it was there.
    pub fn revoke(&self, id: &str) -> bool {
        let revoked = self.write().remove(id);
        revoked.is_some()
    }

    pub(super) fn find(&self, id: Option<&str>) -> Option<Key> {
        let keys = self.read();
        match id {
            Some(id) => keys.get(id).cloned(),
            None => keys.values().next().filter(|_| keys.len() == 1).cloned(),
        }
    }

    pub(super) fn some(&self, most: usize) -> Vec<Key> {
        self.read().values().take(most).cloned().collect()
    }

    fn read(&self) -> RwLockReadGuard<'_, HashMap<String, Key>> {
        self.0.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, HashMap<String, Key>> {
        self.0.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl FromIterator<Key> for KeyMap {
    fn from_iter<I: IntoIterator<Item = Key>>(keys: I) -> Self {
        let map = Self::new();
        keys.into_iter().for_each(|key| map.insert(key));
        map
    }
}

impl fmt::Debug for KeyMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyMap").field("len", &self.read().len()).finish()
    }
}
