//! Keeps what was fetched, and decides when to fetch again. Times are on the layer's clock.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use crate::crypto::Id;
use crate::keys::{LookupContext, UnknownLimit};
use crate::sync::lock;
use crate::{Key, Rate, Reason, Refusal};

/// After this, keys are fetched again, so that one which was withdrawn stops working.
const FRESH_FOR: Duration = Duration::from_secs(600);
/// While their publisher cannot be reached, keys are used for this long.
const USABLE_FOR: Duration = Duration::from_secs(7 * 86_400);
/// One URL is fetched at most this often.
const INTERVAL: Duration = Duration::from_secs(5);
/// How long a request that has a stale key waits for a fresh one.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often one client may have a URL fetched that has never given a key.
const NEW_URLS: Rate = Rate::per_second(1).with_burst(10);
const MAX_ENTRIES: usize = 1024;
const LACKED: &str = "they were fetched a moment ago, and lacked this key";

/// What a publisher had at one URL.
#[derive(Clone)]
pub(super) struct KeySet {
    /// It is `None` if the publisher has no key there.
    pub(super) key: Option<Key>,
    /// It is empty if the keys have no ids.
    pub(super) ids: Arc<[String]>,
    /// Requests do not say which of these keys signed, so only a mismatch hints at a new one.
    pub(super) is_unnamed: bool,
}

impl KeySet {
    fn has(&self, id: Option<&str>) -> bool {
        let is_listed = |id| self.ids.is_empty() || self.ids.iter().any(|own| own == id);
        self.key.is_some() && id.is_none_or(is_listed)
    }
}

pub(super) type Fetch = BoxFuture<'static, Result<KeySet, String>>;

#[derive(Default)]
struct Entry {
    /// The last answer, and when it was asked for.
    set: Option<(KeySet, Duration)>,
    last_try: Option<Duration>,
    /// Why the last fetch failed, if it did.
    failure: Option<String>,
    flight: Option<Shared<Fetch>>,
    has_had_key: bool,
    has_mismatched: bool,
}

pub(super) struct Cache {
    entries: Arc<Mutex<HashMap<Id, Entry>>>,
    new_urls: UnknownLimit,
}

impl Default for Cache {
    fn default() -> Self {
        Self { entries: Arc::default(), new_urls: UnknownLimit::new(NEW_URLS) }
    }
}

/// What a request does next.
enum Next {
    Use(Option<Key>),
    /// It has a stale key to fall back on.
    Refresh(Shared<Fetch>, Key),
    /// The function says whether an answer without its key shows that there is none. It does not if the
    /// fetch began before the request came, or if keys that were there have all gone.
    Wait(Shared<Fetch>, fn(&KeySet) -> bool),
}

impl Cache {
    /// The keys under `name`, if they have the one with this id. A key is called unknown only on a
    /// fresh answer, since a sender may not retry after that. Otherwise the request gets 503.
    pub(super) async fn find(
        &self,
        (name, id): (Id, Option<&str>),
        context: LookupContext<'_>,
        fetch: impl FnOnce() -> Result<Fetch, Refusal>,
    ) -> Result<Option<Key>, Refusal> {
        let fresh = |set: KeySet| set.has(id).then_some(set.key).flatten();
        match self.next((name, id), context, fetch)? {
            Next::Use(key) => Ok(key),
            Next::Wait(flight, is_final) => match flight.await.map_err(unavailable)? {
                set if set.has(id) || is_final(&set) => Ok(fresh(set)),
                _ => Err(unavailable(LACKED.into())),
            },
            Next::Refresh(flight, stale) => match tokio::time::timeout(PATIENCE, flight).await {
                Ok(Ok(set)) if set.key.is_none() => Err(unavailable(LACKED.into())),
                Ok(Ok(set)) => Ok(fresh(set)),
                _ => Ok(Some(stale)),
            },
        }
    }

    /// A request that names no key has matched none. If its sender may have a newer one, the next
    /// request fetches them again, and this one is told to come back.
    pub(super) fn after_mismatch(&self, now: Duration) -> Option<Refusal> {
        let is_old = |entry: &Entry| {
            entry
                .set
                .as_ref()
                .is_some_and(|(set, at)| set.is_unnamed && now.saturating_sub(*at) >= INTERVAL)
        };
        let mut entries = lock(&self.entries);
        let doubted = entries.values_mut().filter(|entry| is_old(entry));
        let count = doubted.map(|entry| entry.has_mismatched = true).count();
        (count > 0).then(|| unavailable("no key matches, so they are to be fetched again".into()))
    }

    fn next(
        &self,
        (name, id): (Id, Option<&str>),
        context: LookupContext<'_>,
        fetch: impl FnOnce() -> Result<Fetch, Refusal>,
    ) -> Result<Next, Refusal> {
        let (now, mut entries) = (context.clock.elapsed(), lock(&self.entries));
        let none = Entry::default();
        let Entry { set, last_try, failure, flight, has_had_key, has_mismatched, .. } =
            entries.get(&name).unwrap_or(&none);
        let within = |limit| {
            let set =
                set.as_ref().filter(|(set, at)| set.has(id) && now.saturating_sub(*at) < limit);
            set.and_then(|(set, _)| set.key.clone())
        };
        if let Some(key) = within(FRESH_FOR).filter(|_| !has_mismatched) {
            return Ok(Next::Use(Some(key)));
        }
        let (stale, failure) = (within(USABLE_FOR), failure.clone());
        let is_too_soon = last_try.is_some_and(|at| now.saturating_sub(at) < INTERVAL);
        let has_had_key = *has_had_key;
        let is_final: fn(&KeySet) -> bool = match (flight, has_had_key) {
            (Some(_), _) => |_| false,
            (None, true) => |set| set.key.is_some(),
            (None, false) => |_| true,
        };
        let flight = match flight.clone() {
            Some(flight) => flight,
            None if is_too_soon => {
                let cause = failure.unwrap_or(LACKED.into());
                return stale.map(|key| Next::Use(Some(key))).ok_or_else(|| unavailable(cause));
            }
            None => {
                if !has_had_key {
                    self.count_new_url(context.client(), now)?;
                }
                self.start(&mut entries, name, now, fetch()?)?
            }
        };
        // While the publisher is down, waiting for it would only slow every request.
        Ok(match stale {
            Some(_) if failure.is_some() => Next::Use(stale),
            Some(stale) => Next::Refresh(flight, stale),
            None => Next::Wait(flight, is_final),
        })
    }

    fn count_new_url(&self, client: Option<Id>, now: Duration) -> Result<(), Refusal> {
        if !self.new_urls.admits(client, now) {
            return Err(unavailable("too many requests name keys that were never found".into()));
        }
        self.new_urls.count_unknown(client, now);
        Ok(())
    }

    /// The fetch runs in a task of its own, so that it ends even if no request waits for it.
    fn start(
        &self,
        entries: &mut HashMap<Id, Entry>,
        name: Id,
        now: Duration,
        fetch: Fetch,
    ) -> Result<Shared<Fetch>, Refusal> {
        let runtime =
            tokio::runtime::Handle::try_current().map_err(|it| unavailable(it.to_string()))?;
        if entries.len() >= MAX_ENTRIES && !entries.contains_key(&name) {
            // Entries with no key go first, so that made-up URLs push out no real one.
            let worth = |entry: &Entry| (entry.has_had_key, entry.last_try);
            let least = entries.iter().min_by_key(|(_, entry)| worth(entry)).map(|(name, _)| *name);
            least.and_then(|least| entries.remove(&least));
        }
        let shared = self.entries.clone();
        let flight = async move {
            let fetched = std::panic::AssertUnwindSafe(fetch).catch_unwind().await;
            let outcome = fetched.unwrap_or_else(|_| Err("the client panicked".into()));
            if let Some(entry) = lock(&shared).get_mut(&name) {
                (entry.flight, entry.failure) = (None, outcome.as_ref().err().cloned());
                entry.set = outcome.clone().ok().map(|set| (set, now)).or(entry.set.take());
                if let Ok(set) = &outcome {
                    entry.has_had_key |= set.key.is_some();
                    entry.has_mismatched = false;
                }
                if let Some(cause) = entry.failure.as_ref().filter(|_| entry.set.is_some()) {
                    tracing::warn!(
                        cause,
                        "a sender's keys could not be refreshed, so the old ones stay in use"
                    );
                }
            }
            outcome
        };
        let (flight, entry) = (flight.boxed().shared(), entries.entry(name).or_default());
        (entry.last_try, entry.flight) = (Some(now), Some(flight.clone()));
        runtime.spawn(flight.clone());
        Ok(flight)
    }
}

fn unavailable(cause: String) -> Refusal {
    let detail = "The server could not get the sender's key. Send the request again.";
    Reason::KeyLookupFailed.because(detail).retry_in(INTERVAL).caused_by(cause)
}
