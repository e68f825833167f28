//! Asks the stores how they are, for `/ready` and `/metrics`.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use waxseal::inbox::Backlog;

use crate::gateway::config::Store;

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
    backlogs: Latest<Option<Vec<Backlog>>>,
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

    /// It is `None` if there is no database, or if that does not answer.
    pub async fn backlogs(&self, store: &Store) -> Option<Vec<Backlog>> {
        let inbox = &store.database.as_ref()?.inbox;
        self.backlogs.get(async |_| timeout(TIMEOUT, inbox.backlogs()).await.ok()?.ok()).await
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
