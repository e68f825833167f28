//! What all endpoints of one inbox share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::OnceCell;

use super::borrowing::Turn;
use super::checking::Checked;
use super::insert::{Landmark, Unchecked};
use super::limits::Limits;
use super::local::Locals;
use super::step::Step;
use super::upkeep::Upkeep;
use super::watcher::Watcher;
use crate::store::SqlStore;
use crate::store::sql::{Batcher, Sweeper};

pub(super) struct InboxState {
    pub(super) store: SqlStore,
    pub(super) unchecked: Arc<Batcher<Unchecked>>,
    pub(super) checked: Arc<Batcher<Checked>>,
    pub(super) landmark: Arc<Mutex<Landmark>>,
    pub(super) steps: Arc<Batcher<Step>>,
    pub(super) turns: Arc<Batcher<Turn>>,
    pub(super) watcher: Arc<Watcher>,
    pub(super) locals: Arc<Locals>,
    pub(super) limits: Arc<Limits>,
    /// When and why a delivery could last not be written, if none was stored since.
    pub(super) last_failure: Mutex<Option<(Duration, String)>>,
    pub(super) file_is_checked: OnceCell<()>,
    sweeper: Arc<Sweeper<Upkeep>>,
}

impl InboxState {
    pub(super) fn new(store: SqlStore) -> Self {
        let (database, locals) = (|| store.database.clone(), Arc::<Locals>::default());
        Self {
            unchecked: Batcher::new(database()),
            checked: Batcher::new(database()),
            landmark: Arc::default(),
            steps: Batcher::new(database()),
            turns: Batcher::new(database()),
            watcher: Watcher::new(database()),
            sweeper: Sweeper::new(Upkeep::new(database(), locals.clone())),
            locals,
            limits: Limits::new(),
            last_failure: Mutex::default(),
            file_is_checked: OnceCell::new(),
            store,
        }
    }

    pub(super) fn keep_sweeping(&self) {
        self.sweeper.keep_running();
        self.store.sweeper.keep_running();
    }
}
