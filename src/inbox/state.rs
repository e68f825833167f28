//! What all endpoints of one inbox share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::insert::NewDelivery;
use super::queue;
use super::step::Step;
use super::watcher::Watcher;
use crate::store::SqlStore;
use crate::store::sql::{Batcher, Sweeper};

pub(super) struct InboxState {
    pub(super) store: SqlStore,
    pub(super) arrivals: Arc<Batcher<Arc<NewDelivery>>>,
    pub(super) steps: Arc<Batcher<Step>>,
    pub(super) watcher: Arc<Watcher>,
    /// The `max_size` of each endpoint that has a receiver here.
    pub(super) max_sizes: Mutex<HashMap<String, u64>>,
    sweeper: Arc<Sweeper>,
}

impl InboxState {
    pub(super) fn new(store: SqlStore) -> Self {
        let database = || store.database.clone();
        Self {
            arrivals: Batcher::new(database()),
            steps: Batcher::new(database()),
            watcher: Watcher::new(database()),
            max_sizes: Mutex::default(),
            sweeper: Sweeper::new(database(), queue::sweep),
            store,
        }
    }

    pub(super) fn keep_sweeping(&self) {
        self.sweeper.keep_running();
        self.store.sweeper.keep_running();
    }
}
