//! Asks the stores how they are, for `/ready` and `/metrics`.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::gateway::config::{Config, Store};

const TIMEOUT: Duration = Duration::from_secs(2);
/// The admin address has no authentication, so its callers share an answer for this long.
const FRESH_FOR: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct StoreHealth {
    /// `memory`, `redis` or `database`.
    pub name: &'static str,
    /// It is `None` if the store cannot be used.
    pub fill: Option<f64>,
}

#[derive(Default)]
pub struct Health {
    stores: Latest<Vec<StoreHealth>>,
    backlogs: Latest<()>,
    /// Why the inbox would not keep a delivery.
    inbox: Latest<Option<String>>,
}

impl Health {
    /// A store's failure and its recovery are each logged once.
    pub async fn stores(&self, store: &Store) -> Vec<StoreHealth> {
        let ask = async |before: Vec<StoreHealth>| {
            let ask_one = async |(name, store): (&'static str, &dyn waxseal::store::Store)| {
                let fill = match timeout(TIMEOUT, store.fill()).await {
                    Ok(answer) => answer.map_err(|error| error.to_string()),
                    Err(_) => Err(format!("no answer in {TIMEOUT:?}")),
                };
                let was_down = before.iter().any(|it| it.name == name && it.fill.is_none());
                match &fill {
                    Err(cause) if !was_down => {
                        tracing::warn!(store = name, cause, "the store is down")
                    }
                    Ok(_) if was_down => tracing::info!(store = name, "the store is back"),
                    _ => {}
                }
                StoreHealth { name, fill: fill.ok() }
            };
            join_all(store.all().into_iter().map(ask_one)).await
        };
        self.stores.get(ask).await
    }

    /// Has the inbox bring its gauges up to date.
    pub async fn count_backlogs(&self, store: &Store) {
        let Some(database) = &store.database else { return };
        self.backlogs.get(async |()| drop(timeout(TIMEOUT, database.inbox.backlogs()).await)).await;
    }

    /// Whether a delivery would be kept. Each change is logged.
    pub async fn inbox_is_ready(&self, config: &Config) -> bool {
        let has_inbox = config.routes.iter().any(|route| route.inbox.is_some());
        let Some(database) = config.store().database.as_ref().filter(|_| has_inbox) else {
            return true;
        };
        let ask = async |before: Option<String>| {
            let cause = match timeout(TIMEOUT, database.inbox.check()).await {
                Ok(answer) => answer.err().map(|error| error.to_string()),
                Err(_) => Some(format!("no answer in {TIMEOUT:?}")),
            };
            match (&cause, before) {
                (Some(cause), None) => tracing::warn!(cause, "the inbox would not keep a delivery"),
                (None, Some(_)) => tracing::info!("the inbox keeps deliveries again"),
                _ => {}
            }
            cause
        };
        self.inbox.get(ask).await.is_none()
    }
}

#[derive(Default)]
struct Latest<T>(Mutex<(Option<Instant>, T)>);

impl<T: Clone> Latest<T> {
    /// `renew` gets the last value.
    async fn get<F: Future<Output = T>>(&self, renew: impl FnOnce(T) -> F) -> T {
        let mut latest = self.0.lock().await;
        if latest.0.is_none_or(|at| at.elapsed() > FRESH_FOR) {
            let value = renew(latest.1.clone()).await;
            *latest = (Some(Instant::now()), value);
        }
        latest.1.clone()
    }
}
