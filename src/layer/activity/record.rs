//! `Activity`, into which a layer or an inbox's workers put their outcomes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::bars::{Bars, Ending};
use super::refusals::{Incident, Refusals};
use super::trend::{Senders, Trend};
use crate::request::peer;
use crate::sync::lock;
use crate::verify::Policy;
use crate::{Clock, Reason, Refusal, Verified, clock, store};

/// A refusal that came before its body is diagnosed with that. This many wait for theirs at a time.
const AWAITED_BODIES: usize = 4;
/// Past this many keys, no further one is noted for sending an expired secret.
const KEYS: usize = 100_000;

pub(crate) struct Activity {
    /// It tells this one's refusals from those of another process, which have the same numbers.
    pub(crate) id: u64,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) started: i64,
    awaited_bodies: Arc<Semaphore>,
    state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// How many outcomes it has had, and how many of them were failures.
    pub(crate) outcomes: u64,
    pub(crate) failures: u64,
    pub(crate) bars: Bars,
    pub(crate) trend: Trend,
    pub(crate) senders: Senders,
    pub(crate) refusals: Refusals,
    /// By the key's id.
    pub(crate) uses: HashMap<String, Vec<Use>>,
    pub(crate) has_unsaved_uses: bool,
}

/// When a secret last signed.
pub(crate) struct Use {
    /// It is `None` for any that had expired.
    pub(crate) secret: Option<String>,
    pub(crate) at: i64,
    pub(crate) is_saved: bool,
}

impl State {
    fn count(&mut self, now: i64, ending: Ending) {
        self.outcomes += 1;
        self.failures += u64::from(ending == Ending::Failed);
        self.bars.add(now, ending);
    }

    /// Keys that come from a lookup are not noted, since nothing bounds their number.
    fn accepted(&mut self, policy: &Policy, now: i64, caller: &Verified) {
        self.senders.accepted(now, caller.client_address());
        if policy.keys.can_be_listed() {
            self.note_use(caller.key_id(), Some(Activity::ANY_SECRET), now);
            self.note_use(caller.key_id(), Some(caller.secret_id().unwrap_or_default()), now);
        }
    }

    fn note_use(&mut self, key: &str, secret: Option<&str>, at: i64) {
        self.has_unsaved_uses = true;
        let all = self.uses.get_mut(key);
        match all.and_then(|all| all.iter_mut().find(|it| it.secret.as_deref() == secret)) {
            Some(known) => (known.at, known.is_saved) = (at, false),
            None => {
                let new = Use { secret: secret.map(str::to_owned), at, is_saved: false };
                self.uses.entry(key.to_owned()).or_default().push(new);
            }
        }
    }
}

impl Activity {
    /// The id under which a key's last use is noted, which outlasts its secrets.
    pub(crate) const ANY_SECRET: &str = "\n";

    pub(crate) fn new(clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self {
            id: store::random(),
            started: clock::unix_millis(clock.now()),
            clock,
            awaited_bodies: Semaphore::new(AWAITED_BODIES).into(),
            state: Mutex::default(),
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(crate) fn now(&self) -> i64 {
        clock::unix_millis(self.clock.now())
    }

    /// The route has other settings, so refusals from now on need not wait out its usual pauses.
    pub(crate) fn note_new_layer(&self) {
        self.state().senders.gap = 0;
    }

    pub(crate) fn wait_for_body(&self) -> Option<OwnedSemaphorePermit> {
        let is_shown = self.state().refusals.room > 0;
        is_shown.then(|| self.awaited_bodies.clone().try_acquire_owned().ok())?
    }

    /// Counts the answer to a request that nothing has checked. As for any unsigned request, only a 502
    /// speaks against the route.
    #[cfg(feature = "cli")]
    pub(crate) fn answered(&self, status: StatusCode) {
        let (now, mut state) = (self.now(), self.state());
        state.count(now, if status.is_server_error() { Ending::Failed } else { Ending::Served });
        if status == StatusCode::BAD_GATEWAY {
            state.trend.bad(now, &status.to_string());
        } else if !status.is_server_error() {
            state.trend.good(now);
        }
    }

    pub(crate) fn served(&self, policy: &Policy, caller: Option<&Verified>) {
        let (now, mut state) = (policy.now(), self.state());
        state.count(now, Ending::Served);
        state.trend.good(now);
        caller.inspect(|caller| state.accepted(policy, now, caller));
    }

    pub(crate) fn refused(
        &self,
        policy: &Policy,
        refusal: &Refusal,
        head: &Parts,
        body: Option<Bytes>,
    ) {
        let (now, address) = (policy.now(), policy.clients.address(head));
        let ending = match refusal.status().as_u16() {
            ..300 => Ending::Skipped,
            _ if refusal.reason() == Reason::DeliveryInProgress => Ending::Skipped,
            500.. => Ending::Failed,
            _ => Ending::Refused,
        };
        let room = {
            let mut state = self.state();
            state.count(now, ending);
            match ending {
                Ending::Skipped => state.senders.verified(now),
                // A stranger can get a 503 too, by filling the buffers.
                Ending::Failed if refusal.key_id().is_some() => {
                    state.trend.bad(now, refusal.code())
                }
                _ => state.senders.refused(now, refusal, address),
            }
            if let Some(key) = refusal.key_id().filter(|_| refusal.reason() == Reason::KeyExpired)
                && (state.uses.len() < KEYS || state.uses.contains_key(key))
            {
                state.note_use(key, None, now);
            }
            state.refusals.room
        };
        if room > 0 && !refusal.status().is_success() {
            let client = address.or(peer(head)).map(|it| it.to_string()).unwrap_or_default();
            let incident = Incident::new(now, refusal.clone(), client);
            let incident = incident.with_request(policy, head, body, room);
            self.state().refusals.add(incident);
        }
    }

    /// `is_outage` says that the application was not reached. Any other failure of an unsigned request
    /// may be its own doing.
    pub(crate) fn handler_failed(
        &self,
        policy: &Policy,
        detail: String,
        caller: Option<&Verified>,
        is_outage: bool,
    ) {
        let (now, mut state) = (policy.now(), self.state());
        state.count(now, Ending::Failed);
        caller.inspect(|caller| state.accepted(policy, now, caller));
        if caller.is_some() || is_outage {
            state.trend.bad(now, &detail);
        }
        if state.refusals.room == 0 {
            return;
        }
        let refusal = Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "handler-error", detail);
        let refusal = caller.iter().fold(refusal, |it, caller| it.of_key(caller.key_id()));
        let refusal =
            caller.and_then(Verified::delivery_id).iter().fold(refusal, Refusal::about_delivery);
        let client = caller.and_then(Verified::client_address).map(|it| it.to_string());
        state.refusals.add(Incident::new(now, refusal, client.unwrap_or_default()));
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
impl Activity {
    /// Counts an inbox's attempt, by the name that its outcome has in the metrics.
    pub(crate) fn attempted(
        &self,
        outcome: &str,
        error: &str,
        delivery: Option<crate::crypto::Id>,
    ) {
        let (now, mut state) = (self.now(), self.state());
        match outcome {
            "done" => {
                state.count(now, Ending::Served);
                state.trend.good(now);
            }
            "unhandled" => state.count(now, Ending::Skipped),
            // A shutdown or a conflict in the database says nothing about the handler.
            "interrupted" => {}
            _ => {
                state.count(now, Ending::Failed);
                state.trend.bad_attempt(now, error, delivery.map(|id| id.to_string()));
            }
        }
    }

    /// Requests that were put aside have passed, so the secret is right again.
    pub(crate) fn mended(&self) {
        self.state().senders.verified(self.now());
    }
}
