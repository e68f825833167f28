//! One attempt at a delivery: runs the handler within its limits, and says what comes next.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::Instrument;

use super::commit::Committer;
use super::delivery::{Delivery, Progress, StoredRequest};
use super::handler_error::{HandlerError, Kind};
use super::local::Local;
use super::marks::IsMarked;
use super::outcome::{Ended, Failure, Lease, Next};
use super::settings::Settings;
use super::state::{InboxState, Panics};
use super::take::Granted;
use super::{metrics, trace};
use crate::store::sql::{Batcher, Database};
use crate::sync::lock;
use crate::{Key, Scheme, schemes, store};

/// How often one attempt runs its handler again after a conflict in the database.
const MOST_RERUNS: u32 = 16;
/// After this many attempts, a key that cannot be looked up no longer keeps its delivery waiting.
const ATTEMPTS_THAT_NEED_THE_KEY: i64 = 5;
/// How long an unknown outcome holds an ordering key, in a process with no receiver to say.
const USUAL_HOLD: Duration = Duration::from_secs(600);

pub(super) type Handler =
    Box<dyn Fn(Delivery) -> BoxFuture<'static, Result<(), HandlerError>> + Send + Sync>;

pub(super) struct Runner {
    handler: Handler,
    pub(super) endpoint: Arc<Settings>,
    pub(super) local: Arc<Local>,
    database: Arc<Database>,
    committer: Arc<Committer>,
    marks: Arc<Batcher<IsMarked>>,
    panics: Option<Arc<Panics>>,
}

pub(super) struct Report {
    pub(super) ended: Ended,
    pub(super) failure: Option<Kind>,
}

impl Runner {
    pub(super) fn new(handler: Handler, endpoint: Arc<Settings>, inbox: &InboxState) -> Self {
        let (database, local) = (inbox.store.database.clone(), inbox.locals.of(&endpoint.name));
        let committer = Arc::new(Committer::new(database.clone(), inbox.turns.clone(), &endpoint));
        let (marks, panics) = (inbox.marks.clone(), inbox.panics.clone());
        Self { handler, endpoint, local, database, committer, marks, panics }
    }

    /// `request` has the cause if it could not be read.
    pub(super) async fn attempt(
        self: Arc<Self>,
        Granted { lease, is_ordered, permit: _permit }: Granted,
        mut request: Result<StoredRequest, String>,
        safe_until: watch::Receiver<Instant>,
    ) -> Report {
        request.iter_mut().for_each(|request| self.find_event(request));
        let (endpoint, attempt, began) = (&self.endpoint.name, lease.attempts, Instant::now());
        let key_id = request.as_ref().ok().map(|it| &*it.key_id);
        let delivery_id = request.as_ref().ok().map(|it| tracing::field::display(it.id));
        let progress = Arc::<Progress>::default();
        let event = request.as_ref().ok().and_then(|it| it.event.as_deref());
        let outcome = match &request {
            Ok(request) => {
                let span = tracing::info_span!(
                parent: None, "delivery", endpoint, key_id, delivery_id, event, attempt, otel.kind = "consumer"
                );
                trace::link(&span, request.trace.as_deref());
                let handling = self.handle(request, lease, &progress);
                let outcome = self.within_limits(handling, safe_until).instrument(span).await;
                self.heed_own_mark(outcome, lease, &progress).await
            }
            Err(cause) => {
                Err(HandlerError::interrupted(format!("its request could not be read: {cause}")))
            }
        };
        let done = |error| {
            self.count("done", "", None, began);
            Report { ended: Ended { lease, error, next: Next::Done }, failure: None }
        };
        let Err(failure) = outcome else { return done(None) };
        if progress.has_committed() {
            let error = format!("after its commit: {}", failure.text());
            let message = "the handler failed after its commit, so it is not run again";
            tracing::error!(endpoint, key_id, delivery_id, attempt, error, message);
            return done(Some(Failure::from(&*error)));
        }
        let (kind, error) = (self.kind_of(&failure, &progress), failure.text());
        if kind == Kind::Unhandled {
            tracing::debug!(endpoint, key_id, delivery_id, event, "nothing handles this event");
            self.count("unhandled", "", None, began);
            return Report {
                ended: Ended { lease, error: None, next: Next::Unhandled },
                failure: Some(kind),
            };
        }
        let hold =
            request.as_ref().ok().filter(|_| is_ordered).map(|it| self.hold(it, began.elapsed()));
        let kept = Failure { text: error.clone(), answer: failure.answer() };
        let ended = Ended::failed(lease, kind, kept, hold, &self.endpoint);
        let outcome = if let Next::Retry { wait, .. } | Next::Hold(wait) = ended.next {
            let retry_in_ms = Some(wait.as_millis() as u64).filter(|_| lease.scheduled == 0);
            tracing::warn!(
                endpoint,
                key_id,
                delivery_id,
                attempt,
                error,
                retry_in_ms,
                "an attempt failed"
            );
            if matches!(kind, Kind::Interrupted | Kind::Conflict) {
                "interrupted"
            } else {
                "failed"
            }
        } else {
            tracing::error!(
                endpoint,
                key_id,
                delivery_id,
                attempt,
                error,
                "a delivery is now a dead letter"
            );
            "dead"
        };
        self.count(outcome, &error, request.as_ref().ok().map(|it| it.id), began);
        Report { ended, failure: Some(kind) }
    }

    #[cfg_attr(not(feature = "console"), allow(unused_variables))]
    fn count(
        &self,
        outcome: &'static str,
        error: &str,
        delivery: Option<crate::crypto::Id>,
        began: Instant,
    ) {
        metrics::count_attempt(&self.endpoint.name, outcome, began.elapsed());
        #[cfg(feature = "console")]
        self.local.attempts(&self.database).attempted(outcome, error, delivery);
    }

    /// An earlier release stored no event types.
    fn find_event(&self, stored: &mut StoredRequest) {
        if stored.event.is_none()
            && let Some(scheme) = self.scheme(&stored.scheme).filter(Scheme::has_event_type)
        {
            stored.event = stored.request().and_then(|request| scheme.event_type(&request));
        }
    }

    fn scheme(&self, name: &str) -> Option<Scheme> {
        let Some(layer) = self.local.layer() else { return schemes::by_name(name).ok() };
        layer.policy.schemes.iter().map(|it| &it.scheme).find(|it| it.name() == name).cloned()
    }

    /// Finds out whether a handler has committed the transaction in which it made the mark itself.
    async fn heed_own_mark(
        &self,
        outcome: Result<(), HandlerError>,
        lease: Lease,
        progress: &Progress,
    ) -> Result<(), HandlerError> {
        if !progress.is_in_doubt() {
            return outcome;
        }
        if self.marks.submit(IsMarked(lease)).await.map_err(HandlerError::interrupted)? {
            progress.note_commit();
            return outcome;
        }
        outcome.and(Err(
            "the handler did not commit the transaction that marked its delivery done".into()
        ))
    }

    /// A handler may have passed on the error of its commit in words of its own.
    fn kind_of(&self, failure: &HandlerError, progress: &Progress) -> Kind {
        match failure.kind(&self.database) {
            Kind::Failed => progress.failed_commit().unwrap_or(Kind::Failed),
            kind => kind,
        }
    }

    async fn handle(
        &self,
        request: &StoredRequest,
        lease: Lease,
        progress: &Arc<Progress>,
    ) -> Result<(), HandlerError> {
        let (key, mut reruns) = (self.key(request, lease).await?, 0);
        loop {
            let delivery =
                request.restore(key.clone(), lease, self.committer.clone(), progress.clone());
            let damaged = || HandlerError::never_retry("its row in the database is damaged");
            let Err(failure) = (self.handler)(delivery.ok_or_else(damaged)?).await else {
                return Ok(());
            };
            let is_conflict = self.kind_of(&failure, progress) == Kind::Conflict;
            if !is_conflict || reruns == MOST_RERUNS || progress.has_committed() {
                return Err(failure);
            }
            progress.begin_rerun();
            // Those that met each other come back apart.
            sleep(Duration::from_micros(store::random() % (500 << reruns.min(7)))).await;
            reruns += 1;
        }
    }

    /// The key as it was stored. Its data cannot be stored, and comes from the receiver's keys.
    async fn key(&self, request: &StoredRequest, lease: Lease) -> Result<Key, HandlerError> {
        let (key, Some(head)) = (request.key(), request.head_for_lookup()) else {
            return Ok(request.key());
        };
        let found = match self.local.layer() {
            Some(layer) => (layer.policy.key_again(&key, &head).await)
                .map_err(|refusal| refusal.cause().unwrap_or(refusal.detail()).to_owned()),
            None => Err("this process has no receiver for the endpoint".into()),
        };
        match found {
            Ok(Some(found)) if found.id() == key.id() => Ok(key.with_data_of(&found)),
            Ok(_) => Ok(key),
            Err(cause) if lease.attempts <= ATTEMPTS_THAT_NEED_THE_KEY => {
                Err(HandlerError::interrupted(format!(
                    "its key's data could not be looked up: {cause}"
                )))
            }
            Err(cause) => {
                tracing::warn!(cause, "a delivery is handled without its key's data");
                Ok(key)
            }
        }
    }

    /// An unknown outcome holds the ordering key for as long as the layer would hold its lease.
    fn hold(&self, request: &StoredRequest, spent: Duration) -> Duration {
        let Some(layer) = self.local.layer() else { return USUAL_HOLD };
        let scheme = layer.policy.schemes.iter().find(|it| it.scheme.name() == request.scheme);
        scheme.map_or(USUAL_HOLD, |scheme| scheme.lease.after_unknown(spent))
    }

    async fn within_limits(
        &self,
        handling: impl Future<Output = Result<(), HandlerError>>,
        safe_until: watch::Receiver<Instant>,
    ) -> Result<(), HandlerError> {
        let limit = self.endpoint.timeout;
        let limited = async {
            tokio::select! {
                biased;
                outcome = handling => outcome,
                () = sleep(limit) => Err(format!("the handler did not finish in {limit:?}").into()),
                () = passed(safe_until) => Err(HandlerError::interrupted("its lease could not be renewed, or its workers were stopped")),
            }
        };
        // This also catches a panic in the `Drop` of a handler that is being stopped.
        AssertUnwindSafe(limited).catch_unwind().await.unwrap_or_else(|panic| {
            let error = panicked(&*panic);
            if let Some(panics) = &self.panics {
                lock(panics).push(panic);
            }
            error
        })
    }
}

/// Waits until a time that may be moved meanwhile.
async fn passed(mut time: watch::Receiver<Instant>) {
    loop {
        let deadline = *time.borrow_and_update();
        if !matches!(timeout_at(deadline, time.changed()).await, Ok(Ok(()))) {
            return;
        }
    }
}

fn panicked(panic: &(dyn Any + Send)) -> Result<(), HandlerError> {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    Err(format!("the handler panicked: {}", text.unwrap_or("with no message")).into())
}
