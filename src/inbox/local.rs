//! What this process knows of an endpoint, across its receivers, its workers and their reloads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

use crate::layer::Shared;
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Local {
    /// Each receiver's layer and `max_size`, oldest first.
    receivers: Mutex<Vec<(Weak<Shared>, u64)>>,
    /// The bytes that may still be stored without a look at the endpoint's size.
    pub(super) allowance: AtomicI64,
    /// The size of the last delivery that found the endpoint full, if none was stored since.
    pub(super) turned_away: AtomicI64,
    /// The attempts that are running, and the bytes of their large bodies.
    pub(super) running: AtomicUsize,
    pub(super) running_bytes: AtomicUsize,
}

impl Local {
    pub(super) fn add_receiver(&self, layer: &Arc<Shared>, max_size: u64) {
        let mut receivers = lock(&self.receivers);
        receivers.retain(|(layer, _)| layer.strong_count() > 0);
        receivers.push((Arc::downgrade(layer), max_size));
        self.allowance.store(0, SeqCst);
    }

    fn receiver(&self) -> Option<(Arc<Shared>, u64)> {
        let receivers = lock(&self.receivers);
        receivers.iter().rev().find_map(|(layer, max_size)| Some((layer.upgrade()?, *max_size)))
    }

    /// The layer of the newest receiver that is still in use.
    pub(super) fn layer(&self) -> Option<Arc<Shared>> {
        self.receiver().map(|(layer, _)| layer)
    }

    pub(super) fn max_size(&self) -> Option<u64> {
        self.receiver().map(|(_, max_size)| max_size)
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
