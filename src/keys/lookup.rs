//! Keys that the application fetches.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Either, FutureExt, TryFutureExt};
use http::request::Parts;

use super::cache::{Cache, Outcome};
use super::key::{FoundBy, Key};
use super::unknown_limit::UnknownLimit;
use crate::crypto::Id;
use crate::error::BoxError;
use crate::request::{ClientResolver, original_uri};
use crate::{Clock, ConfigError, Rate, Reason, Refusal};

type Found = BoxFuture<'static, Result<Option<Key>, BoxError>>;
type Fetch = dyn Fn(Option<&str>, &Parts) -> Found + Send + Sync;
/// Gives the id to look up in place of the one that the request names, or why it cannot.
type ChooseId = dyn Fn(&Parts) -> Result<Option<String>, String> + Send + Sync;
type Scope = dyn Fn(&Parts) -> String + Send + Sync;

/// Keys that this crate has issued.
pub(crate) trait IssuedSecrets: Send + Sync {
    /// Those of these texts that are the secret of any key.
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    fn secrets_among<'a>(
        &'a self,
        texts: &'a [String],
    ) -> BoxFuture<'a, Result<Vec<String>, BoxError>>;

    /// A number that is another once any key has changed.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    fn version(&self) -> BoxFuture<'_, u64>;
}

/// The extension of a stored request, with the id that was taken from its path when it arrived.
#[derive(Clone)]
#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(crate) struct ChosenKey(pub(crate) Option<String>);

/// Fetches keys from anywhere, such as a database.
///
/// The function gives `Ok(None)` for an unknown key. If it fails, panics or hangs, the request
/// gets 503. The id that it is given comes from a stranger: it is at most 256 bytes, and nothing
/// else is known about it.
///
/// ```
/// use std::time::Duration;
/// use waxseal::{ConfigError, Key, KeyLookup, Secret};
///
/// # async fn secret_in_database(_: &str) -> Option<String> { None }
/// let keys = KeyLookup::new(async |id: String| {
///     let Some(secret) = secret_in_database(&id).await else { return Ok(None) };
///     Ok::<_, ConfigError>(Some(Key::new(id, Secret::new(secret)?)))
/// });
/// let keys = keys.cached(Duration::from_secs(60), 10_000);
/// ```
#[derive(Clone)]
pub struct KeyLookup {
    fetch: Arc<Fetch>,
    sees_head: bool,
    choose_id: Option<Arc<ChooseId>>,
    cache: Option<Arc<Cache>>,
    scope: Option<Arc<Scope>>,
    unknown_limit: Arc<UnknownLimit>,
    /// That limit was set on purpose, so it holds for webhooks too.
    pub(crate) has_own_limit: bool,
    pub(crate) issued: Option<Arc<dyn IssuedSecrets>>,
}

impl KeyLookup {
    /// Looks keys up by the id that the request names.
    pub fn new<F, E>(fetch: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Key>, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>> + 'static,
    {
        let fetch = move |id: Option<&str>, _: &Parts| match id {
            Some(id) => fetch(id.to_owned()).map_err(Into::into).boxed(),
            None => std::future::ready(Ok(None)).boxed(),
        };
        Self::of(Arc::new(fetch), false)
    }

    fn of(fetch: Arc<Fetch>, sees_head: bool) -> Self {
        let unknown_limit = Arc::new(UnknownLimit::new(UnknownLimit::DEFAULT));
        Self {
            fetch,
            sees_head,
            choose_id: None,
            cache: None,
            scope: None,
            unknown_limit,
            has_own_limit: false,
            issued: None,
        }
    }

    /// Whether a key that was just found can be found again without a query.
    pub(super) fn remembers(&self) -> bool {
        self.cache.is_some() || self.issued.is_some()
    }

    #[cfg(feature = "axum")]
    pub(super) fn by(
        self,
        choose_id: impl Fn(&Parts) -> Result<Option<String>, String> + Send + Sync + 'static,
    ) -> Self {
        Self { choose_id: Some(Arc::new(choose_id)), ..self }
    }

    /// Looks keys up by the id, if the scheme has one, and by the request's head, so that its host
    /// or a header can select a tenant's secret. Give each tenant's key an id of its own.
    ///
    /// The head has the URI that arrived, before `nest` or any decoding changed it. It also has the
    /// route's parameters, for axum's `Path`.
    pub fn with_head<F, E>(
        fetch: impl Fn(Option<String>, Parts) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<Key>, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>> + 'static,
    {
        let fetch = move |id: Option<&str>, head: &Parts| {
            fetch(id.map(str::to_owned), with_original_uri(head)).map_err(Into::into).boxed()
        };
        Self::of(Arc::new(fetch), true)
    }

    /// Remembers up to `capacity` keys for `ttl`, by their id. Requests that miss the cache together
    /// share one lookup.
    ///
    /// Unknown ids go in a second cache of the same capacity, for at most five seconds, and their
    /// lookups are [limited](Self::limit_unknown). So a flood of them pushes out no real key, and
    /// does not reach your database. Errors are not remembered.
    #[must_use]
    pub fn cached(self, ttl: Duration, capacity: u64) -> Self {
        Self { cache: Some(Cache::new(ttl, capacity)), scope: None, ..self }
    }

    /// As [`cached`](Self::cached), for a lookup that sees the head. `scope` must give all that
    /// the lookup reads from the head, such as the tenant.
    #[must_use]
    pub fn cached_by(
        self,
        ttl: Duration,
        capacity: u64,
        scope: impl Fn(&Parts) -> String + Send + Sync + 'static,
    ) -> Self {
        Self { scope: Some(Arc::new(scope)), ..self.cached(ttl, capacity) }
    }

    /// Sets how often one client may make a cached lookup find nothing. All clients together may do
    /// so four times as often. The default is 50 a second, with a burst of 100.
    ///
    /// Past that, the client gets 503 for any id that has never been found. A webhook's layer has no
    /// such limit unless you set one, because all its tenants' deliveries come from one sender.
    #[must_use]
    pub fn limit_unknown(self, rate: Rate) -> Self {
        Self { unknown_limit: Arc::new(UnknownLimit::new(rate)), has_own_limit: true, ..self }
    }

    /// Forgets every cached answer, so that a revoked or replaced key takes effect at once.
    /// Clones share one cache.
    pub fn clear_cache(&self) {
        self.cache.iter().for_each(|cache| cache.clear());
    }

    /// As [`clear_cache`](Self::clear_cache), for the key with this id alone. It reads the whole
    /// cache, to find the key in any scope and under any spelling.
    pub fn invalidate(&self, id: &str) {
        self.cache.iter().for_each(|cache| cache.remove(id));
    }

    pub(crate) fn check(&self, requests_name_keys: bool) -> Result<(), ConfigError> {
        let fault = match &self.cache {
            _ if !self.sees_head && self.choose_id.is_none() && !requests_name_keys => {
                "the scheme's requests name no key: use KeyLookup::with_head or by_path_param"
            }
            Some(_) if self.sees_head && self.scope.is_none() => {
                "cached by id alone, a lookup that sees the head would mix up its answers: use `cached_by`"
            }
            Some(cache) if cache.ttl.is_zero() || cache.capacity == 0 => {
                "a key cache needs a time to live and a capacity above zero"
            }
            _ => return self.unknown_limit.each_client.validate("keys"),
        };
        Err(ConfigError::invalid("keys", fault))
    }

    /// It is `None` unless this lookup takes the id from the path.
    pub(super) fn chosen_id(&self, head: &Parts) -> Option<Result<Option<String>, String>> {
        let choose = self.choose_id.as_ref()?;
        Some(head.extensions.get().map_or_else(|| choose(head), |ChosenKey(id)| Ok(id.clone())))
    }

    /// A removed tenant's deliveries come from the same addresses as a live one's.
    fn sheds(&self, context: LookupContext<'_>) -> bool {
        self.has_own_limit || !context.is_for_webhooks
    }

    /// An id that is turned away by the limit on unknown ones counts as unknown.
    pub(super) async fn find(
        &self,
        id: Option<&str>,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        let chosen = self.chosen_id(context.head).transpose().map_err(|cause| {
            let detail = "The server cannot tell whose key to look up. Tell its operator.";
            Reason::Misconfigured.because(detail).caused_by(cause)
        })?;
        let id = chosen.as_ref().map_or(id, Option::as_deref);
        Ok(self.find_chosen(id, context).await?.map(|key| {
            if self.sees_head || id != Some(key.id()) {
                let head = self.sees_head.then(|| context.head.clone());
                key.with_found_by(FoundBy { id: id.map(str::to_owned), head })
            } else {
                key
            }
        }))
    }

    /// Asks the question that once gave this key.
    pub(super) async fn find_again(
        &self,
        key: &Key,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        let id = key.lookup_id();
        let head = key.found_by().and_then(|it| it.head.as_ref()).unwrap_or(context.head);
        self.find_chosen(id, LookupContext { head, ..context }).await
    }

    async fn find_chosen(
        &self,
        id: Option<&str>,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        let find = async {
            match &self.cache {
                Some(cache) => self.find_cached(cache, id, context).await,
                None => (self.fetch)(id, context.head).await.map_err(|error| error.to_string()),
            }
        };
        guarded(context.timeout, find).await.map_err(|cause| {
            failed("The server could not look the key up. Send the request again.").caused_by(cause)
        })
    }

    async fn find_cached(
        &self,
        cache: &Arc<Cache>,
        id: Option<&str>,
        context: LookupContext<'_>,
    ) -> Outcome {
        let scope = self.scope.as_ref().map(|scope| scope(&with_original_uri(context.head)));
        let name =
            Id::of(&[id.unwrap_or_default().as_bytes(), scope.unwrap_or_default().as_bytes()]);
        let under_way = |now| match cache.get(name, now) {
            Some(key) => Some(Either::Left(std::future::ready(Ok(key)))),
            None => cache.flight(name).map(Either::Right),
        };
        if let Some(answer) = under_way(context.clock.elapsed()) {
            return answer.await;
        }
        let (is_new, limit) = (!cache.was_found_before(name), self.unknown_limit.clone());
        let _permit = if is_new { self.unknown_limit.permits.acquire().await.ok() } else { None };
        let (client, now) = (context.client(), context.clock.elapsed());
        if is_new && self.sheds(context) && under_way(now).is_none() && !limit.admits(client, now) {
            return Ok(None);
        }
        let (fetch, own_id, head) =
            (self.fetch.clone(), id.map(str::to_owned), context.head.clone());
        // It has a timeout of its own, or new callers could keep one that hangs alive for good.
        let fetching = guarded(context.timeout, async move {
            let key = fetch(own_id.as_deref(), &head).await.map_err(|error| error.to_string())?;
            key.is_none().then(|| limit.count_unknown(client, now));
            Ok(key)
        });
        cache.join_or_start((name, id.unwrap_or_default()), now, fetching).await
    }

    pub(crate) fn is_shedding(&self, context: LookupContext<'_>) -> bool {
        self.cache.is_some()
            && self.sheds(context)
            && self.unknown_limit.is_shedding(context.client(), context.clock.elapsed())
    }

    /// While a client's new ids are turned away, its wrong signatures must get this answer too.
    /// Otherwise the difference would tell it which ids exist.
    pub(crate) fn refusal_while_shedding() -> Refusal {
        failed("The server gets too many unknown key ids to look up new ones. If the key id and the signature are right, send the request again.")
            .caused_by("lookups that find nothing are over their limit")
    }
}

/// The request that needs a key, and its layer's settings.
#[derive(Clone, Copy)]
pub(crate) struct LookupContext<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) clock: &'a dyn Clock,
    pub(crate) clients: &'a ClientResolver,
    pub(crate) timeout: Duration,
    pub(crate) is_for_webhooks: bool,
}

impl LookupContext<'_> {
    pub(crate) fn client(&self) -> Option<Id> {
        self.clients.identify("", self.head).ok()
    }
}

/// Turns a panic or a hang in the user's code into an error.
async fn guarded(timeout: Duration, lookup: impl Future<Output = Outcome>) -> Outcome {
    match tokio::time::timeout(timeout, AssertUnwindSafe(lookup).catch_unwind()).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err("the lookup panicked".to_owned()),
        Err(_) => Err(format!("no answer in {timeout:?}")),
    }
}

fn failed(detail: &str) -> Refusal {
    Reason::KeyLookupFailed.because(detail).retry_in(Duration::from_secs(1))
}

/// The head with the URI that arrived, which `Router::nest` may have changed since.
fn with_original_uri(head: &Parts) -> Parts {
    let mut copy = head.clone();
    copy.uri = original_uri(head).clone();
    copy
}

crate::text::debug_only!(KeyLookup, |it| cached: it.cache.is_some());
