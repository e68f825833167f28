//! What all endpoints of one inbox share.

use std::any::Any;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OnceCell, mpsc, oneshot};

use super::actions::ActionLog;
use super::borrowing::Turn;
use super::checking::Checked;
use super::insert::{Landmark, Unchecked};
use super::limits::Limits;
use super::local::Locals;
use super::marks::IsMarked;
use super::recheck::Rechecker;
use super::refused::Aside;
use super::step::{LEASE, Step};
use super::upkeep::Upkeep;
use super::watcher::Watcher;
use crate::store::SqlStore;
use crate::store::sql::{Batcher, Sweeper};

pub(super) type Panics = Mutex<Vec<Box<dyn Any + Send>>>;

/// What one endpoint's workers can be told.
pub(super) enum Order {
    Stop,
    /// Stop the attempts that are running too.
    CutOff,
    #[cfg_attr(not(feature = "testing"), allow(dead_code))]
    SayWhenIdle(oneshot::Sender<Result<(), String>>),
}

pub(super) struct InboxState {
    pub(super) store: SqlStore,
    pub(super) unchecked: Arc<Batcher<Unchecked>>,
    pub(super) checked: Arc<Batcher<Checked>>,
    pub(super) landmark: Arc<Mutex<Landmark>>,
    pub(super) steps: Arc<Batcher<Step>>,
    pub(super) turns: Arc<Batcher<Turn>>,
    pub(super) marks: Arc<Batcher<IsMarked>>,
    pub(super) watcher: Arc<Watcher>,
    pub(super) locals: Arc<Locals>,
    pub(super) limits: Arc<Limits>,
    pub(super) aside: Arc<Aside>,
    pub(super) rechecker: Arc<Sweeper<Rechecker>>,
    pub(super) actions: Arc<ActionLog>,
    pub(super) workers: Mutex<Vec<mpsc::UnboundedSender<Order>>>,
    /// A test makes it so long that moving the clock does not end it.
    pub(super) lease: Duration,
    /// The panics of handlers, if a test wants them.
    pub(super) panics: Option<Arc<Panics>>,
    /// When and why a delivery could last not be written, if none was stored since.
    pub(super) last_failure: Mutex<Option<(Duration, String)>>,
    pub(super) file_is_checked: OnceCell<()>,
    sweeper: Arc<Sweeper<Upkeep>>,
}

impl InboxState {
    pub(super) fn new(store: SqlStore) -> Self {
        let (database, locals) = (|| store.database.clone(), Arc::<Locals>::default());
        let actions = Arc::new(ActionLog::new(locals.clone()));
        Self {
            unchecked: Batcher::new(database()),
            checked: Batcher::new(database()),
            landmark: Arc::default(),
            steps: Batcher::new(database()),
            turns: Batcher::new(database()),
            marks: Batcher::new(database()),
            watcher: Watcher::new(database()),
            aside: Aside::new(database()),
            rechecker: Sweeper::new(Rechecker::new(database(), locals.clone())),
            sweeper: Sweeper::new(Upkeep::new(database(), locals.clone(), actions.clone())),
            actions,
            locals,
            limits: Limits::new(),
            workers: Mutex::default(),
            lease: LEASE,
            panics: None,
            last_failure: Mutex::default(),
            file_is_checked: OnceCell::new(),
            store,
        }
    }

    pub(super) fn keep_sweeping(&self) {
        self.sweeper.keep_running();
        self.rechecker.keep_running();
        self.store.sweeper.keep_running();
    }
}
