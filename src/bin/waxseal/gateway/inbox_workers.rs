//! Keeps workers running for each route that has an inbox, through reloads.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use waxseal::inbox::Endpoint;
use waxseal::internal::lock;

use super::config::{Config, Database};
use super::database_thread::DatabaseThread;
use super::proxy::redeliver::redeliver;
use super::proxy::route::Route;
use super::registration;
use crate::failure::Failure;

#[derive(Default)]
pub struct InboxWorkers {
    thread: DatabaseThread,
    running: HashMap<String, Running>,
    /// One for each set of workers, those that are stopping included.
    tasks: JoinSet<()>,
}

struct Running {
    /// Dropping it stops the workers.
    _stop: oneshot::Sender<()>,
    /// A reload replaces this, so that the next attempt goes to the route's new upstream.
    route: Arc<Mutex<Arc<Route>>>,
}

impl InboxWorkers {
    /// Starts and stops workers to match `config`. If it fails, those that run are left as they are.
    pub async fn follow(&mut self, config: &Config) -> Result<(), Failure> {
        let thread = self.thread.connect(config).await?;
        let Some((thread, database)) = thread.zip(config.store().database.as_ref()) else {
            return Ok(());
        };
        let mut old = std::mem::take(&mut self.running);
        for (route, inbox) in config.routes.iter().filter_map(|it| Some((it, it.inbox.as_ref()?))) {
            let is_unchanged = |running: &Running| {
                lock(&running.route).inbox.as_ref().is_some_and(|it| it.settings == inbox.settings)
            };
            let kept =
                old.get(&inbox.name).is_some_and(is_unchanged).then(|| old.remove(&inbox.name));
            let running = match kept.flatten() {
                Some(running) => running,
                None => {
                    let (_stop, stopped) = oneshot::channel();
                    let route = Arc::new(Mutex::new(route.clone()));
                    self.tasks
                        .spawn_on(work(inbox.endpoint.clone(), route.clone(), stopped), &thread);
                    Running { _stop, route }
                }
            };
            *lock(&running.route) = route.clone();
            self.running.insert(inbox.name.clone(), running);
        }
        while self.tasks.try_join_next().is_some() {}
        thread.spawn(warn_of_orphans(database.clone(), self.running.keys().cloned().collect()));
        Ok(())
    }

    /// Waits until the attempts in progress have ended, and are recorded.
    pub async fn shutdown(self) {
        drop(self.running);
        self.tasks.join_all().await;
    }
}

async fn work(endpoint: Endpoint, route: Arc<Mutex<Arc<Route>>>, mut stop: oneshot::Receiver<()>) {
    // Until then, the endpoint's deliveries may be another service's.
    tokio::select! {
        () = registration::wait(|| lock(&route).clone()) => {}
        _ = &mut stop => return,
    }
    match endpoint.start_workers(move |delivery| redeliver(delivery, lock(&route).clone())) {
        Ok(workers) => {
            let _ = stop.await;
            workers.shutdown().await;
        }
        Err(error) => tracing::error!(%error, "the workers did not start"),
    }
}

async fn warn_of_orphans(database: Database, served: Vec<String>) {
    for backlog in database.inbox.backlogs().await.unwrap_or_default() {
        if backlog.pending > 0 && !served.contains(&backlog.endpoint) {
            let (endpoint, pending) = (backlog.endpoint, backlog.pending);
            let message =
                "no route with an inbox has this path or `endpoint`, so its deliveries wait";
            tracing::warn!(endpoint, pending, message);
        }
    }
}
