//! Keys that the application fetches, and their cache.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, TryFutureExt};
use http::request::Parts;

use super::key::Key;
use crate::crypto::Id;
use crate::error::BoxError;
use crate::request::original_uri;
use crate::{Clock, ConfigError, Reason, Refusal};

type Found = BoxFuture<'static, Result<Option<Key>, BoxError>>;
type Fetch = dyn Fn(Option<&str>, &Parts) -> Found + Send + Sync;
/// Gives the id to look up in place of the one that the request names, or why it cannot.
type ChooseId = dyn Fn(&Parts) -> Result<Option<String>, String> + Send + Sync;
type Scope = dyn Fn(&Parts) -> String + Send + Sync;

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
        Self { fetch: Arc::new(fetch), sees_head: false, choose_id: None, cache: None }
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
        Self { fetch: Arc::new(fetch), sees_head: true, choose_id: None, cache: None }
    }

    /// Remembers up to `capacity` keys for `ttl`, by their id.
    ///
    /// Unknown ids go in a second cache of the same capacity, for at most five seconds. So a flood
    /// of them pushes out no real key. Errors are not remembered.
    #[must_use]
    pub fn cached(self, ttl: Duration, capacity: u64) -> Self {
        Self { cache: Some(Arc::new(Cache::new(ttl, capacity, None))), ..self }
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
        Self { cache: Some(Arc::new(Cache::new(ttl, capacity, Some(Box::new(scope))))), ..self }
    }

    /// Forgets every cached answer, so that a revoked or replaced key takes effect at once.
    /// Clones share one cache.
    pub fn clear_cache(&self) {
        if let Some(cache) = &self.cache {
            cache.generation.fetch_add(1, Ordering::SeqCst);
            cache.known.invalidate_all();
            cache.unknown.invalidate_all();
        }
    }

    pub(crate) fn check(&self, requests_name_keys: bool) -> Result<(), ConfigError> {
        let fault = match &self.cache {
            _ if !self.sees_head && self.choose_id.is_none() && !requests_name_keys => {
                "the scheme's requests name no key: use KeyLookup::with_head or by_path_param"
            }
            Some(cache) if self.sees_head && cache.scope.is_none() => {
                "cached by id alone, a lookup that sees the head would mix up its answers: use `cached_by`"
            }
            Some(cache)
                if cache.ttl.is_zero() || cache.known.policy().max_capacity() == Some(0) =>
            {
                "a key cache needs a time to live and a capacity above zero"
            }
            _ => return Ok(()),
        };
        Err(ConfigError::invalid("keys", fault))
    }

    pub(super) async fn find(
        &self,
        id: Option<&str>,
        head: &Parts,
        clock: &dyn Clock,
        timeout: Duration,
    ) -> Result<Option<Key>, Refusal> {
        let chosen = self.choose_id.as_ref().map(|choose| choose(head)).transpose();
        let chosen = chosen.map_err(|cause| {
            let detail = "The server cannot tell whose key to look up. Tell its operator.";
            Reason::Misconfigured.because(detail).caused_by(cause)
        })?;
        let id = chosen.as_ref().map_or(id, Option::as_deref);
        let find = async {
            let Some(cache) = &self.cache else { return (self.fetch)(id, head).await };
            let scope = cache
                .scope
                .as_ref()
                .map(|scope| scope(&with_original_uri(head)))
                .unwrap_or_default();
            let name = Id::of(&[id.unwrap_or_default().as_bytes(), scope.as_bytes()]);
            // The generation is read before the fetch, so that an answer which was on its way when
            // the cache was cleared is not used afterwards.
            let (generation, now) = (cache.generation.load(Ordering::SeqCst), clock.elapsed());
            let mut entries =
                [&cache.known, &cache.unknown].into_iter().filter_map(|entries| entries.get(&name));
            if let Some(entry) =
                entries.find(|entry| entry.generation == generation && now < entry.until)
            {
                return Ok(entry.key);
            }
            let key = (self.fetch)(id, head).await?;
            let (entries, ttl) = if key.is_some() {
                (&cache.known, cache.ttl)
            } else {
                (&cache.unknown, cache.ttl.min(UNKNOWN_TTL))
            };
            entries.insert(
                name,
                Entry { key: key.clone(), generation, until: now.saturating_add(ttl) },
            );
            Ok(key)
        };
        let cause = match tokio::time::timeout(timeout, AssertUnwindSafe(find).catch_unwind()).await
        {
            Ok(Ok(Ok(key))) => return Ok(key),
            Ok(Ok(Err(error))) => error.to_string(),
            Ok(Err(_)) => "the lookup panicked".to_owned(),
            Err(_) => format!("no answer in {timeout:?}"),
        };
        let refusal = Reason::KeyLookupFailed
            .because("The server could not look the key up. Send the request again.");
        Err(refusal.caused_by(cause).retry_in(Duration::from_secs(1)))
    }
}

/// The head with the URI that arrived, which `Router::nest` may have changed since.
fn with_original_uri(head: &Parts) -> Parts {
    let mut copy = head.clone();
    copy.uri = original_uri(head).clone();
    copy
}

impl fmt::Debug for KeyLookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyLookup").field("cached", &self.cache.is_some()).finish_non_exhaustive()
    }
}

/// An unknown id is not remembered for long, so that a key works soon after it is made.
const UNKNOWN_TTL: Duration = Duration::from_secs(5);

struct Cache {
    known: moka::sync::Cache<Id, Entry>,
    unknown: moka::sync::Cache<Id, Entry>,
    ttl: Duration,
    scope: Option<Box<Scope>>,
    generation: AtomicU64,
}

#[derive(Clone)]
struct Entry {
    key: Option<Key>,
    generation: u64,
    /// When the entry expires, by the layer's clock. moka's own timer only frees the memory.
    until: Duration,
}

impl Cache {
    fn new(ttl: Duration, capacity: u64, scope: Option<Box<Scope>>) -> Self {
        const YEAR: Duration = Duration::from_secs(365 * 86_400);
        let cache =
            |ttl| moka::sync::Cache::builder().max_capacity(capacity).time_to_live(ttl).build();
        Self {
            known: cache(ttl.min(YEAR)),
            unknown: cache(UNKNOWN_TTL),
            ttl,
            scope,
            generation: AtomicU64::new(0),
        }
    }
}
