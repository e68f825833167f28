//! One replica's webhook endpoint on an inbox, with a handler that the test steers.

use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use tokio::sync::{mpsc, oneshot};
use waxseal::Scheme;
use waxseal::inbox::{Delivery, Endpoint, Entry, Filter, HandlerError, Inbox, State, Workers};

use crate::database::{Db, Pool, until};
use crate::support::{Reply, Rig, send};

pub struct Hook {
    pub rig: Rig,
    pub pool: Pool,
    pub inbox: Inbox,
    pub endpoint: Endpoint,
    pub app: Router,
}

impl Hook {
    pub fn new(db: &Db, scheme: Scheme) -> Self {
        Self::on(db.pool(), Rig::new(scheme))
    }

    pub fn on(pool: Pool, rig: Rig) -> Self {
        let inbox = Inbox::new(pool.store().clock(rig.clock.clone()).build().unwrap());
        let endpoint = inbox.endpoint("hook");
        Self { rig, pool, inbox, endpoint, app: Router::new() }.with(|endpoint| endpoint)
    }

    /// Another replica, with the same clock and the default settings.
    pub fn replica(&self, db: &Db) -> Self {
        Self::on(db.pool(), self.rig.clone())
    }

    pub fn with(self, change: impl FnOnce(Endpoint) -> Endpoint) -> Self {
        let endpoint = change(self.endpoint);
        let builder = self.rig.builder().public_url("https://api.example.com");
        let app = Router::new().fallback_service(endpoint.receiver(builder).unwrap());
        Self { endpoint, app, ..self }
    }

    pub async fn post(&self, body: impl Into<Bytes>) -> Reply {
        send(&self.app, &self.rig.post(body)).await
    }

    /// Sends a Stripe event with this id, which must be taken.
    pub async fn event(&self, id: impl std::fmt::Display) {
        assert_eq!(self.post(format!(r#"{{"id":"{id}"}}"#)).await.code(), "ok");
    }

    /// All deliveries, oldest first.
    pub async fn entries(&self) -> Vec<Entry> {
        let all = self.inbox.list(&Filter::default().limit(u32::MAX)).await.unwrap();
        all.into_iter().rev().collect()
    }

    pub async fn until_states(&self, states: &[State]) {
        let has_them = async || self.entries().await.iter().map(|it| &it.state).eq(states);
        until(&format!("the states are {states:?}"), has_them).await;
    }

    pub async fn until_counted(&self, state: State, count: u64) {
        let filter = Filter::default().state(state);
        let has_them = async || self.inbox.count(&filter).await.is_ok_and(|it| it.total() == count);
        until(&format!("{count} are {state}"), has_them).await;
    }

    pub async fn events(&self, ids: std::ops::Range<usize>) {
        futures_util::future::join_all(ids.map(|id| self.event(id))).await;
    }

    /// Waits until the oldest delivery's attempt of this number has failed and was recorded.
    pub async fn until_failed(&self, attempt: u64) -> Entry {
        until("the failure is recorded", async || {
            let entry = self.entries().await.remove(0);
            entry.attempts == attempt && entry.next_attempt.is_some()
        })
        .await;
        self.entries().await.remove(0)
    }

    pub fn start(&self) -> Handler {
        Handler::start(&self.endpoint)
    }
}

/// Gives the test each attempt, and answers as the test says.
pub struct Handler {
    pub workers: Workers,
    calls: mpsc::UnboundedReceiver<Call>,
}

pub struct Call {
    pub delivery: Delivery,
    pub answer: oneshot::Sender<Result<(), HandlerError>>,
}

impl Handler {
    pub fn start(endpoint: &Endpoint) -> Self {
        let (sender, calls) = mpsc::unbounded_channel();
        let workers = endpoint.start_workers(move |delivery| {
            let (answer, answered) = oneshot::channel();
            let _ = sender.send(Call { delivery, answer });
            async { answered.await? }
        });
        Self { workers: workers.unwrap(), calls }
    }

    pub async fn next(&mut self) -> Call {
        let call = tokio::time::timeout(Duration::from_secs(60), self.calls.recv());
        call.await.expect("an attempt").unwrap()
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }
}

impl Call {
    pub fn field(&self, name: &str) -> String {
        self.delivery.json::<serde_json::Value>().unwrap()[name].as_str().unwrap().to_owned()
    }

    pub fn succeed(self) {
        let _ = self.answer.send(Ok(()));
    }

    pub fn fail(self, error: impl Into<HandlerError>) {
        let _ = self.answer.send(Err(error.into()));
    }
}
