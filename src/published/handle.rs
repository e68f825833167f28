//! `PublishedKeys`, which finds a request's keys where its scheme says that they are.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use tower::Service;

use super::answer;
use super::cache::{Cache, Fetch, KeySet};
use super::client::{Chooser, Client};
use super::request::Account;
use crate::crypto::Id;
use crate::keys::{KeySource, LookupContext};
use crate::scheme::{Definition, MessageInput, Publication};
use crate::{ConfigError, Key, Keys, Reason, Refusal, Secret};

/// The public keys that a sender publishes, as a JWKS, as a certificate or behind its API.
///
/// The scheme says where they are. They are fetched when the first request needs them, and
/// [kept and refreshed](crate::manual::published_keys) from then on. Clones share what was fetched.
///
/// ```
/// use waxseal::{PublishedKeys, VerifyLayer, schemes};
///
/// let layer = VerifyLayer::builder(schemes::paypal("8PT597110X687430L")?)
///     .keys(PublishedKeys::new())
///     .build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct PublishedKeys {
    account: Account,
    client: Client,
    configure: Option<Arc<dyn Fn(Key) -> Key + Send + Sync>>,
    cache: Arc<Cache>,
}

impl PublishedKeys {
    /// Keys that anyone may fetch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives your account's secret, for a sender whose keys are behind its API. For one whose API
    /// takes signed requests, it is what you sign those with.
    pub fn with_secret(mut self, secret: Secret) -> Self {
        self.account.secret = Some(secret);
        self.uncached()
    }

    /// Gives the key with which the sender's API encrypts its answer, such as WeChat Pay's APIv3 key.
    pub fn with_passphrase(mut self, passphrase: Secret) -> Self {
        self.account.passphrase = Some(passphrase);
        self.uncached()
    }

    /// Has `configure` give each sender's [`Key`] its tier, scopes or data.
    ///
    /// The key's id is `default`. In Web Bot Auth it is the crawler's origin.
    pub fn configure(self, configure: impl Fn(Key) -> Key + Send + Sync + 'static) -> Self {
        Self { configure: Some(Arc::new(configure)), ..self }.uncached()
    }

    /// Sends the requests through your own client, such as one with a proxy, or an axum `Router`
    /// that plays the sender in a test.
    ///
    /// The rules on URLs, size and time still hold. Your client must follow no redirect, and it
    /// alone can refuse a name that resolves to a private address.
    pub fn with_client<S, B>(self, client: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<B>> + Clone + Send + Sync + 'static,
        S::Error: Into<Box<dyn Error + Send + Sync>>,
        S::Future: Send,
        B: http_body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn Error + Send + Sync>>,
    {
        Self { client: Client::through(client), ..self }.uncached()
    }

    /// What a clone fetched under other settings must not answer for this one.
    fn uncached(self) -> Self {
        Self { cache: Arc::default(), ..self }
    }

    async fn find_keys(
        &self,
        (scheme, publication): (&Definition, &Publication),
        input: MessageInput<'_>,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        let id = input.credentials.key_id.as_deref();
        let asked_id = id.filter(|_| publication.uses_key_id).unwrap_or_default();
        // The id goes into a request with the account's secret, so it must not be able to bend that.
        if !asked_id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            return Ok(None);
        }
        let (url, holder, chooser) = match publication.url(&input)? {
            Some(url) => (url, None, Chooser::Operator),
            None => match scheme.engine.key_url(&input)? {
                Some(named) => (named.url, named.holder, Chooser::Request),
                None => return Ok(None),
            },
        };
        let name = Id::of(&[scheme.name.as_bytes(), url.as_bytes(), asked_id.as_bytes()]);
        // Where the request chose the key, a 404 means that it is unknown. Otherwise it is a fault.
        let may_be_missing = publication.uses_key_id || chooser == Chooser::Request;
        let fetch = || {
            let request = self.account.request(publication, &url, input)?;
            let Self { account, client, configure, .. } = self.clone();
            let (answer, key_spec, timeout) =
                (publication.answer.clone(), scheme.key_spec.clone(), context.timeout);
            // A query or a user's name may hold a credential.
            let (host, path) = (request.uri().host().unwrap_or_default(), request.uri().path());
            let shown = format!("{host}{path}");
            let (place, is_unnamed) = (shown.clone(), id.is_none() && !may_be_missing);
            let fetch = async move {
                let passphrase = account.passphrase.as_ref().map_or(&[][..], Secret::bytes);
                let found = match client.fetch(request, chooser, timeout).await? {
                    Some(body) => answer::read(&body, (&answer, &key_spec), passphrase)?,
                    None if may_be_missing => {
                        tracing::info!(place, "a key that a request names was not found");
                        answer::Found::default()
                    }
                    None => return Err("it answered 404 Not Found".to_owned()),
                };
                if found.secrets.is_empty() && !may_be_missing {
                    return Err("its answer has no keys".to_owned());
                }
                let key =
                    Some(found.secrets).filter(|secrets| !secrets.is_empty()).map(|secrets| {
                        let key = Key::with_secrets(holder.unwrap_or("default".into()), secrets);
                        configure.iter().fold(key, |key, configure| configure(key))
                    });
                Ok(KeySet { key, ids: found.ids.into(), is_unnamed })
            };
            Ok(Box::pin(async move { fetch.await.map_err(|why| format!("{shown}: {why}")) })
                as Fetch)
        };
        self.cache.find((name, id), context, fetch).await
    }
}

impl KeySource for PublishedKeys {
    fn check(&self, scheme: &Definition) -> Result<(), ConfigError> {
        let Some(publication) = &scheme.publication else {
            let message = format!(
                "the scheme {} names no place where its keys are published: give the key itself",
                scheme.name
            );
            return Err(ConfigError::conflict("keys", message));
        };
        self.account.check(scheme, publication)
    }

    fn find<'a>(
        &'a self,
        scheme: &'a Definition,
        request: MessageInput<'a>,
        context: LookupContext<'a>,
    ) -> BoxFuture<'a, Result<Option<Key>, Refusal>> {
        Box::pin(async move {
            let Some(publication) = &scheme.publication else { return Ok(None) };
            self.find_keys((scheme, publication), request, context).await
        })
    }

    fn after_mismatch(&self, context: LookupContext<'_>) -> Option<Refusal> {
        self.cache.after_mismatch(context.clock.elapsed())
    }

    fn visit(&self, url: String, timeout: Duration) -> BoxFuture<'_, Result<(), Refusal>> {
        let visit = async move {
            let request =
                Request::get(url).body(Bytes::new()).map_err(|error| error.to_string())?;
            let answer = self.client.fetch(request, Chooser::Request, timeout).await?;
            answer.map(drop).ok_or("it answered 404 Not Found".to_owned())
        };
        let failed = |cause| {
            let detail =
                "The server could not confirm this handshake with its sender. Send it again.";
            Reason::KeyLookupFailed
                .because(detail)
                .retry_in(Duration::from_secs(5))
                .caused_by(cause)
        };
        Box::pin(async move { visit.await.map_err(failed) })
    }
}

impl From<PublishedKeys> for Keys {
    fn from(keys: PublishedKeys) -> Self {
        Self::from_source(keys)
    }
}

crate::text::debug_only!(PublishedKeys);
