//! Keeps workers running for each route that has an inbox, through reloads.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use waxseal::inbox::{Delivery, Filter, Inbox, State};
use waxseal::internal::{self, lock};

use super::config::{Config, Database};
use super::database_thread::DatabaseThread;
use super::proxy::redeliver::redeliver;
use super::proxy::route::{Route, RouteInbox};
use super::registration;
use super::stranded::{self, Owner};
use crate::failure::Failure;

/// A request that the last file accepted may still be stored for this long after a reload.
const LAST_ARRIVAL: Duration = Duration::from_secs(60);
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);

pub struct InboxWorkers {
    /// How many attempts all routes together may have running.
    most_attempts: usize,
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
    /// It is told when the file no longer has the route. The workers then stop once nothing is pending.
    retire: Option<Arc<Notify>>,
}

impl InboxWorkers {
    pub fn new(most_attempts: usize) -> Self {
        let (thread, running, tasks) = Default::default();
        Self { most_attempts, thread, running, tasks }
    }

    /// Starts and stops workers to match `config`. If it fails, those that run are left as they are.
    pub async fn follow(&mut self, config: &Config) -> Result<(), Failure> {
        let thread = self.thread.connect(config).await?;
        let Some((thread, database)) = thread.zip(config.store().database.as_ref()) else {
            return Ok(());
        };
        internal::inbox::limit_attempts(&database.inbox, self.most_attempts);
        let mut old = std::mem::take(&mut self.running);
        for (route, inbox) in config.routes.iter().filter_map(|it| Some((it, it.inbox.as_ref()?))) {
            let is_unchanged = |running: &Running| {
                let settings = lock(&running.route).inbox.as_ref().map(|it| it.settings);
                running.retire.is_some() && settings == Some(inbox.settings)
            };
            let running = match old.remove(&inbox.name).filter(is_unchanged) {
                Some(running) => running,
                None => {
                    let (_stop, stopped) = oneshot::channel();
                    let route = Arc::new(Mutex::new(route.clone()));
                    let (retire, name) = (Arc::new(Notify::new()), inbox.name.clone());
                    let emptied = emptied(database.inbox.clone(), name, retire.clone());
                    let stopped = async {
                        tokio::select! { _ = stopped => {}, () = emptied => {} }
                    };
                    self.tasks.spawn_on(work(inbox.clone(), route.clone(), stopped), &thread);
                    Running { _stop, route, retire: Some(retire) }
                }
            };
            *lock(&running.route) = route.clone();
            self.running.insert(inbox.name.clone(), running);
        }
        for (endpoint, mut running) in old {
            if let Some(retire) = running.retire.take() {
                tracing::info!(
                    endpoint,
                    "the route's inbox is gone, and what is pending is still forwarded"
                );
                retire.notify_one();
            }
            self.running.insert(endpoint, running);
        }
        while self.tasks.try_join_next().is_some() {}
        thread.spawn(note_destinations(
            database.clone(),
            Owner::of(config),
            stranded::served(config),
        ));
        Ok(())
    }

    /// Waits until the attempts in progress have ended, and are recorded.
    pub async fn shutdown(self) {
        drop(self.running);
        self.tasks.join_all().await;
    }
}

async fn work(
    inbox: Arc<RouteInbox>,
    route: Arc<Mutex<Arc<Route>>>,
    stop: impl Future<Output = ()>,
) {
    let mut stop = std::pin::pin!(stop);
    // Until then, the endpoint's deliveries may be another service's.
    tokio::select! {
        () = registration::wait(|| lock(&route).clone()) => {}
        () = &mut stop => return,
    }
    let handlers =
        inbox.handlers(move |delivery: Delivery| redeliver(delivery, lock(&route).clone()));
    let workers = inbox.endpoint.start_handlers(handlers);
    // Its receiver has the secrets as they were, which a reload may replace.
    drop(inbox);
    match workers {
        Ok(workers) => {
            stop.await;
            workers.shutdown().await;
        }
        Err(error) => tracing::error!(%error, "the workers did not start"),
    }
}

/// Returns when the endpoint has been retired, and has nothing pending.
async fn emptied(inbox: Inbox, endpoint: String, retire: Arc<Notify>) {
    retire.notified().await;
    tokio::time::sleep(LAST_ARRIVAL).await;
    let pending = Filter::default().endpoint(endpoint).state(State::Pending).limit(1);
    while !inbox.list(&pending).await.is_ok_and(|entries| entries.is_empty()) {
        tokio::time::sleep(LOOK_AGAIN_AFTER).await;
    }
}

/// It waits for a database that is down, and then also reports what the start could not.
async fn note_destinations(database: Database, owner: Owner, served: stranded::Served) {
    let mut was_down = false;
    while database.store.connect().await.is_err() {
        was_down = true;
        tokio::time::sleep(LOOK_AGAIN_AFTER).await;
    }
    if was_down && let Ok(Some(advice)) = owner.find_stranded(&database).await {
        return tracing::error!("{advice}");
    }
    for (endpoint, destination) in served {
        if let Err(cause) =
            internal::inbox::note_destination(&database.inbox, &endpoint, &destination).await
        {
            tracing::warn!(endpoint, %cause, "the route's upstream could not be noted");
        }
    }
}
