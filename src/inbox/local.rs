//! What this process knows of an endpoint, across its receivers, its workers and their reloads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

use super::settings::Settings;
use crate::VerifyLayerBuilder;
use crate::layer::Shared;
use crate::sync::lock;

/// Past this many keys, those with nothing running are forgotten.
const MOST_KEYS: usize = 16_384;

#[derive(Default)]
pub(super) struct Local {
    /// The newest is last.
    receivers: Mutex<Vec<KnownReceiver>>,
    /// The bytes that may still be stored without a look at the endpoint's size.
    pub(super) allowance: AtomicI64,
    /// The size of the last delivery that found the endpoint full, if none was stored since.
    pub(super) turned_away: AtomicI64,
    /// The attempts that are running, and the bytes of their large bodies.
    pub(super) running: AtomicUsize,
    pub(super) running_bytes: AtomicUsize,
    pub(super) turns: Mutex<Turns>,
    #[cfg(feature = "console")]
    pub(super) attempts: std::sync::OnceLock<Arc<crate::layer::Activity>>,
}

/// It keeps nothing alive that holds a secret.
#[derive(Clone)]
pub(super) struct KnownReceiver {
    pub(super) layer: Weak<Shared>,
    /// What its layer was built from.
    pub(super) builder: Weak<VerifyLayerBuilder>,
    pub(super) settings: Arc<Settings>,
}

impl Local {
    pub(super) fn add_receiver(&self, receiver: KnownReceiver) {
        let mut receivers = lock(&self.receivers);
        receivers.retain(|it| it.layer.strong_count() > 0);
        receivers.push(receiver);
        self.allowance.store(0, SeqCst);
    }

    /// The newest receiver that is still in use.
    pub(super) fn receiver(&self) -> Option<KnownReceiver> {
        lock(&self.receivers).iter().rfind(|it| it.layer.strong_count() > 0).cloned()
    }

    pub(super) fn layer(&self) -> Option<Arc<Shared>> {
        self.receiver()?.layer.upgrade()
    }

    #[cfg(feature = "console")]
    pub(super) fn attempts(
        &self,
        database: &crate::store::sql::Database,
    ) -> &Arc<crate::layer::Activity> {
        self.attempts.get_or_init(|| crate::layer::Activity::new(database.clock()))
    }

    pub(super) fn max_size(&self) -> Option<u64> {
        Some(self.receiver()?.settings.max_size)
    }

    pub(super) fn has_many_keys(&self) -> bool {
        self.receiver().is_some_and(|it| it.settings.has_many_keys)
            || lock(&self.turns).keys.len() > 1
    }
}

/// What each key has had of the workers.
#[derive(Default)]
pub(super) struct Turns {
    keys: HashMap<String, Standing>,
    pub(super) started: u64,
}

/// The key with the least goes next.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Standing {
    pub(super) running: usize,
    last_turn: u64,
}

impl Turns {
    pub(super) fn standing(&self, key_id: &str) -> Standing {
        self.keys.get(key_id).copied().unwrap_or_default()
    }

    pub(super) fn start(&mut self, key_id: &str) {
        if self.keys.len() >= MOST_KEYS {
            self.keys.retain(|_, key| key.running > 0);
        }
        self.started += 1;
        let key = self.keys.entry(key_id.into()).or_default();
        *key = Standing { running: key.running + 1, last_turn: self.started };
    }

    pub(super) fn end(&mut self, key_id: &str) {
        self.keys.get_mut(key_id).into_iter().for_each(|key| key.running -= 1);
    }
}

#[derive(Default)]
pub(super) struct Locals(Mutex<HashMap<String, Arc<Local>>>);

impl Locals {
    pub(super) fn of(&self, endpoint: &str) -> Arc<Local> {
        lock(&self.0).entry(endpoint.into()).or_default().clone()
    }

    pub(super) fn all(&self) -> HashMap<String, Arc<Local>> {
        lock(&self.0).clone()
    }
}
