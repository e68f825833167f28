//! `Workers`, the handle to an endpoint's running workers.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use super::attempt::{Handler, Runner};
use super::dispatcher::Dispatcher;
use super::metrics;
use super::settings::Settings;
use super::state::InboxState;
use crate::{ConfigError, ConfigErrorKind};

/// One endpoint's workers in this process. Dropping it leaves them running.
pub struct Workers {
    task: JoinHandle<()>,
    stop: Arc<Notify>,
}

impl Workers {
    pub(super) fn start(
        inbox: Arc<InboxState>,
        endpoint: Arc<Settings>,
        handler: Handler,
    ) -> Result<Self, ConfigError> {
        let runtime = Handle::try_current().map_err(|_| {
            ConfigError::new(ConfigErrorKind::Missing, None, "workers need a Tokio runtime")
        })?;
        inbox.keep_sweeping();
        let signal = inbox.watcher.subscribe(&endpoint.name, &runtime);
        metrics::announce(&endpoint.name);
        let runner = Runner::new(handler, endpoint, &inbox);
        let stop = Arc::new(Notify::new());
        let dispatcher = Dispatcher::new(inbox, runner, signal);
        Ok(Self { task: runtime.spawn(dispatcher.run(stop.clone())), stop })
    }

    /// Takes no more deliveries, and waits until those in hand are handled and their outcome is
    /// recorded. The rest stay in the inbox.
    ///
    /// If the database is down, it gives up after 30 s. Those deliveries are then run again, unless
    /// their handlers had committed.
    pub async fn shutdown(self) {
        self.stop.notify_one();
        // A handler's panic is caught in its own task, so this fails only if the runtime has stopped.
        let _ = self.task.await;
    }
}

crate::text::debug_only!(Workers);
