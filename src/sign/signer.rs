//! `Signer`, which adds a scheme's credentials to a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum_core::body::Body;
use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{Request, Uri};
use http_body_util::BodyExt;

use super::draft::{draft, for_each_item};
use super::error::SignError;
use super::signing_key::SigningKey;
use crate::crypto::{self, Method};
use crate::error::BoxError;
use crate::request::limits::SIGNATURES;
use crate::request::{DraftRequest, PublicUrl};
use crate::scheme::{MessageInput, SigningContext};
use crate::{Clock, ConfigError, Key, Scheme, clock};

/// Signs requests, for a client or for the tests of a protected route.
///
/// ```
/// use waxseal::{Secret, Signer, schemes};
///
/// let signer = Signer::new(schemes::stasis_webhook(), Secret::new("an-example-secret")?)?;
/// let request = signer.sign(http::Request::post("/hook").body(r#"{"id":1}"#)?)?;
/// assert!(request.headers().contains_key("x-api-sig"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Signer {
    scheme: Scheme,
    key: Key,
    method: Method,
    signing_keys: Arc<[SigningKey]>,
    clock: Arc<dyn Clock>,
    public_url: Option<PublicUrl>,
    last_counter: Arc<AtomicU64>,
}

impl Signer {
    /// Makes a signer that uses the key's first secret that has not expired. Where the scheme has
    /// room for several signatures, it signs with each live secret.
    ///
    /// For a public-key algorithm, a secret must be the private key, as PKCS#8 in PEM.
    ///
    /// # Errors
    /// Fails if the scheme lacks a required parameter, or if the key does not suit the scheme: for
    /// example, if its secret is not in the scheme's encoding.
    pub fn new(scheme: Scheme, key: impl Into<Key>) -> Result<Self, ConfigError> {
        let key: Key = key.into();
        scheme.0.check_complete()?;
        let spec = key.spec_in(&scheme.0)?;
        let fits = |method: &Method| SigningKey::new(&scheme.0, *method, &key.secrets()[0]).is_ok();
        let method =
            spec.other_methods.iter().copied().find(|other| !fits(&spec.method) && fits(other));
        let method = method.unwrap_or(spec.method);
        let mut prepared = key.secrets().iter().map(|it| SigningKey::new(&scheme.0, method, it));
        // Further secrets may be there only to verify with, as public keys are.
        let first = prepared.next().transpose()?;
        let signing_keys = first.into_iter().chain(prepared.flatten()).collect();
        Ok(Self {
            scheme,
            key,
            method,
            signing_keys,
            clock: clock::system(),
            public_url: None,
            last_counter: Arc::default(),
        })
    }

    /// Takes timestamps from this clock.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    /// Signs as if each request went to this origin, with this URL's path in front of its own. Use
    /// it when the layer has a `public_url` and the requests bypass the proxy, as in tests.
    ///
    /// # Errors
    /// Fails unless the URL is an `http` or `https` URL with no query.
    pub fn with_public_url(self, url: &str) -> Result<Self, ConfigError> {
        Ok(Self { public_url: Some(PublicUrl::parse(url)?), ..self })
    }

    /// Adds the scheme's credentials, with a new timestamp and nonce.
    ///
    /// A webhook's id, and a timestamp or nonce that is already in the body, are kept.
    ///
    /// # Errors
    /// Fails if the scheme signs the host and the request names none, if a verifier would refuse
    /// the request as malformed or ambiguous, or if the scheme is a custom one.
    pub fn sign(&self, request: Request<impl Into<Bytes>>) -> Result<Request<Bytes>, SignError> {
        let (mut head, body) = request.into_parts();
        let (scheme, body) = (&*self.scheme.0, body.into());
        let mut draft = draft(scheme, &head, body, self.public_url.as_ref())?;
        let signing_context = self.signing_context()?;
        for_each_item(scheme, &mut draft, |draft| self.sign_draft(draft, &signing_context))?;
        if scheme.is_webhook && !scheme.sends_secret() {
            draft.view().check_delivery_method()?;
        }
        if draft.query.as_deref() != head.uri.query() {
            head.uri = with_query(&head.uri, draft.query.as_deref().unwrap_or_default())?;
        }
        head.headers = draft.headers;
        if let Some(length) = head.headers.get_mut(CONTENT_LENGTH) {
            *length = draft.body.len().into();
        }
        for name in scheme.engine.sensitive_headers() {
            head.headers.get_mut(name).into_iter().for_each(|value| value.set_sensitive(true));
        }
        Ok(Request::from_parts(head, draft.body))
    }

    /// As [`sign`](Self::sign), for a request with any body, such as axum's. It reads all of that.
    ///
    /// ```
    /// use axum::{body::Body, http::Request};
    /// use waxseal::{Secret, Signer, schemes};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let signer = Signer::new(schemes::github(), Secret::new("an-example-secret")?)?;
    /// let request: Request<Body> = signer.sign_body(Request::post("/hook").body(Body::from("{}"))?).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As for `sign`. It also fails if the body does, or has trailers.
    pub async fn sign_body<B>(&self, request: Request<B>) -> Result<Request<Body>, SignError>
    where
        B: http_body::Body<Error: Into<BoxError>>,
    {
        let (head, body) = request.into_parts();
        let unread =
            |error: B::Error| SignError::because("The body cannot be read", &*error.into());
        let body = whole(body.collect().await.map_err(unread)?)?;
        Ok(self.sign(Request::from_parts(head, body))?.map(Body::from))
    }

    fn signing_context(&self) -> Result<SigningContext<'_>, SignError> {
        let now = clock::unix_millis(self.clock.now());
        let next = |last: u64| last.saturating_add(1).max(now.unsigned_abs());
        let last = self
            .last_counter
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last)));
        let random = crypto::random().map_err(|error| SignError(error.to_string()))?;
        Ok(SigningContext {
            key_id: self.key.id(),
            method: self.method,
            now,
            counter: next(last.unwrap_or_default()),
            random,
        })
    }

    fn sign_draft(
        &self,
        draft: &mut DraftRequest,
        signing_context: &SigningContext<'_>,
    ) -> Result<(), SignError> {
        let scheme = &*self.scheme.0;
        scheme.engine.add_credentials(draft, signing_context)?;
        let view = draft.view();
        let credentials = scheme.engine.read(&view)?;
        let now = self.clock.now();
        let room = if scheme.has_many_signatures { SIGNATURES } else { 1 };
        let mut live = self.signing_keys.iter().filter(|key| key.is_live(now)).take(room);
        let first =
            live.next().ok_or_else(|| SignError("Every secret of the key has expired.".into()))?;
        let input = MessageInput {
            view: &view,
            credentials: &credentials,
            secret: first.shared_secret(),
            passphrase: self.key.passphrase(),
            guarded: true,
            sorts: true,
        };
        let signature = first.sign(scheme, input)?;
        let others = live.map(|key| key.sign(scheme, input)).collect::<Result<Vec<_>, _>>()?;
        let passphrase = scheme.engine.passphrase(&input)?;
        let passphrase = passphrase.as_ref().map(|bytes| String::from_utf8_lossy(bytes));
        drop(credentials);
        passphrase.iter().try_for_each(|it| scheme.engine.attach_passphrase(draft, it))?;
        scheme.engine.attach(draft, &signature)?;
        let mut others = (1..).zip(&others);
        Ok(others
            .try_for_each(|(index, other)| scheme.engine.attach_another(draft, index, other))?)
    }
}

/// The bytes of a body that has been read.
pub(crate) fn whole(body: http_body_util::Collected<impl bytes::Buf>) -> Result<Bytes, SignError> {
    match body.trailers() {
        Some(_) => Err(SignError("The body has trailers, which signing would drop.".into())),
        None => Ok(body.to_bytes()),
    }
}

fn with_query(uri: &Uri, query: &str) -> Result<Uri, SignError> {
    let bad = |cause: http::Error| SignError::because("The signed URL is not valid", &cause);
    let mut parts = uri.clone().into_parts();
    parts.path_and_query =
        Some(format!("{}?{query}", uri.path()).parse().map_err(http::Error::from).map_err(bad)?);
    Uri::from_parts(parts).map_err(http::Error::from).map_err(bad)
}

crate::text::debug_only!(Signer, |it| scheme: it.scheme, key: it.key);
