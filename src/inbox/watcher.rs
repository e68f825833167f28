//! Wakes an endpoint's workers when there is something for them to do.
//!
//! A delivery that this process stored wakes them at once. One task polls for all the rest: other
//! replicas' deliveries, retries that have become due, and workers that are gone. `LISTEN` could
//! not find the last two, and works neither on SQLite nor behind PgBouncer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::stage::Stage;
use crate::store::sql::{Database, Result, Statement, Value, between, row};
use crate::sync::lock;

/// The pause between two polls doubles while the workers are idle, so that the database can rest.
const SHORTEST_PAUSE: Duration = Duration::from_millis(40);
const LONGEST_PAUSE: Duration = Duration::from_millis(750);

pub(super) struct Watcher {
    database: Arc<Database>,
    subscribers: Mutex<HashMap<String, Vec<Weak<Signal>>>>,
    task: Mutex<Weak<Polling>>,
    is_needed: Notify,
}

/// What one set of workers is told.
pub(super) struct Signal {
    pub(super) wake: Notify,
    /// The earliest time at which a delivery was due, or the greatest number if none is known.
    due: AtomicI64,
    needs_audit: AtomicBool,
    /// The polling goes on for as long as anyone listens.
    _polling: Arc<Polling>,
}

impl Signal {
    /// Since when something is due, and whether a worker is gone or a hold is over.
    pub(super) fn take(&self) -> (Option<i64>, bool) {
        let due = Some(self.due.swap(i64::MAX, SeqCst)).filter(|due| *due < i64::MAX);
        (due, self.needs_audit.swap(false, SeqCst))
    }
}

struct Polling(JoinHandle<()>);

impl Drop for Polling {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Watcher {
    pub(super) fn new(database: Arc<Database>) -> Arc<Self> {
        let (subscribers, task, is_needed) = Default::default();
        Arc::new(Self { database, subscribers, task, is_needed })
    }

    pub(super) fn subscribe(self: &Arc<Self>, endpoint: &str, runtime: &Handle) -> Arc<Signal> {
        let mut task = lock(&self.task);
        let start = || Arc::new(Polling(runtime.spawn(self.clone().keep_polling())));
        let polling = task.upgrade().unwrap_or_else(start);
        *task = Arc::downgrade(&polling);
        let (wake, needs_audit) = Default::default();
        let signal =
            Arc::new(Signal { wake, due: i64::MAX.into(), needs_audit, _polling: polling });
        lock(&self.subscribers).entry(endpoint.into()).or_default().push(Arc::downgrade(&signal));
        signal
    }

    /// Tells the endpoint's workers of a delivery that is due since this time.
    pub(super) fn wake(&self, endpoint: &str, due: i64) {
        self.signal(endpoint, due, false);
    }

    /// Has it poll often again, because workers are at work or an operator has changed something.
    pub(super) fn hurry(&self) {
        self.is_needed.notify_one();
    }

    fn signal(&self, endpoint: &str, due: i64, needs_audit: bool) {
        let subscribers = lock(&self.subscribers);
        for signal in subscribers.get(endpoint).into_iter().flatten().filter_map(Weak::upgrade) {
            // The deliveries of one batch are due at the same time, and one call does for all.
            let is_news = signal.due.fetch_min(due, SeqCst) > due;
            signal.needs_audit.fetch_or(needs_audit, SeqCst);
            if is_news || needs_audit {
                signal.wake.notify_one();
            }
        }
    }

    async fn keep_polling(self: Arc<Self>) {
        let (mut is_failing, mut pause) = (false, SHORTEST_PAUSE);
        loop {
            let began = Instant::now();
            let outcome = self.poll().await;
            match &outcome {
                Err(cause) if !is_failing => tracing::warn!(%cause, "the inbox cannot be read"),
                Ok(_) if is_failing => tracing::info!("the inbox can be read again"),
                _ => {}
            }
            is_failing = outcome.is_err();
            // A poll is slow while an open snapshot keeps old rows, and must not take up a processor.
            let least = (20 * began.elapsed()).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            let rest = outcome.unwrap_or(LONGEST_PAUSE).min(pause).saturating_sub(least);
            sleep(least).await;
            let is_needed = timeout(rest, self.is_needed.notified()).await.is_ok();
            pause = if is_needed { SHORTEST_PAUSE } else { (2 * pause).min(LONGEST_PAUSE) };
        }
    }

    /// Gives the time until the next thing that it knows of.
    async fn poll(&self) -> Result<Duration> {
        row! {
                   struct Firsts {
                       name: String,
                       new: Option<i64>,
                       ready: Option<i64>,
                       held: Option<i64>,
                       alive_until: Option<i64>,
        paused_at: Option<i64>,
                   }
               }
        let [new, ready, held] = [Stage::New, Stage::Ready, Stage::Held].map(|stage| {
            format!("(SELECT min(due) FROM {{p}}queue WHERE endpoint = name AND state = {stage})")
        });
        let select = Statement::new(format!(
            "SELECT name, {new} AS new, {ready} AS ready, {held} AS held, \
             (SELECT min(alive_until) FROM {{p}}workers WHERE endpoint = name) AS alive_until, \
             (SELECT paused_at FROM {{p}}controls WHERE endpoint = name) AS paused_at FROM input"
        ));
        let mut tx = self.database.read().await?;
        let (now, mut next) = (tx.now, i64::MAX);
        for row in tx.fetch::<Firsts>(select.input(&["name"], self.endpoints())).await? {
            let due = row.ready.filter(|due| *due <= now).into_iter().chain(row.new).min();
            let due = due.filter(|_| row.paused_at.is_none());
            let needs_audit = row.held.into_iter().chain(row.alive_until).any(|end| end <= now);
            self.signal(&row.name, due.unwrap_or(i64::MAX), needs_audit);
            next =
                row.ready.into_iter().chain(row.held).filter(|it| *it > now).fold(next, i64::min);
        }
        tx.commit().await.map(|()| between(now, next))
    }

    fn endpoints(&self) -> Vec<[Value; 1]> {
        let mut subscribers = lock(&self.subscribers);
        subscribers.retain(|_, signals| {
            signals.retain(|signal| signal.strong_count() > 0);
            !signals.is_empty()
        });
        subscribers.keys().map(|name| [name.as_str().into()]).collect()
    }
}
