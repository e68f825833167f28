//! Signs requests, with the same definitions that verify them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST};
use http::request::Parts;
use http::{Request, Uri};

use crate::crypto::{self, KeyMaterial, KeySpec, Method};
use crate::request::{DraftRequest, PublicUrl, RequestTarget, json};
use crate::scheme::{Components, Definition, MessageInput, SigningContext};
use crate::{Clock, ConfigError, Key, Refusal, Scheme, clock};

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
    signing_key: Arc<SigningKey>,
    clock: Arc<dyn Clock>,
    public_url: Option<PublicUrl>,
    last_counter: Arc<AtomicU64>,
}

enum SigningKey {
    Shared(Box<KeyMaterial>),
    #[cfg(feature = "public-key")]
    Private(Method, Box<crypto::PrivateKey>),
}

impl Signer {
    /// Makes a signer that uses the key's first secret. For a public-key algorithm, that must be
    /// the private key, as PKCS#8 in PEM.
    ///
    /// # Errors
    /// Fails if the scheme lacks a required parameter, or if the key does not suit the scheme: for
    /// example, if its secret is not in the scheme's encoding.
    pub fn new(scheme: Scheme, key: impl Into<Key>) -> Result<Self, ConfigError> {
        let key: Key = key.into();
        scheme.0.check_complete()?;
        let secret = key.secrets()[0].bytes();
        let signing_key = match key.method_in(&scheme.0)? {
            #[cfg(feature = "public-key")]
            method @ Method::Asymmetric(kind) => crypto::PrivateKey::parse(kind, secret)
                .map(|key| SigningKey::Private(method, key.into())),
            method => KeySpec { method, ..scheme.0.key_spec.clone() }
                .prepare(secret)
                .map(|ready| SigningKey::Shared(ready.into())),
        };
        let signing_key =
            Arc::new(signing_key.map_err(|message| ConfigError::invalid("secret", message))?);
        Ok(Self {
            scheme,
            key,
            signing_key,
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
        let mut draft = draft(scheme, &head, body.clone(), self.public_url.as_ref())?;
        let signing_context = self.signing_context()?;
        match scheme.engine.items(&body, json::Reader::default())? {
            None => self.sign_draft(&mut draft, &signing_context)?,
            // The items are signed last to first, so that the offsets of the earlier ones stay
            // valid.
            Some(items) => {
                let mut whole = body.to_vec();
                for item in items.iter().rev() {
                    draft.body = body.slice_ref(item);
                    self.sign_draft(&mut draft, &signing_context)?;
                    let at = json::offset(&body, item);
                    whole.splice(at..at + item.len(), draft.body.iter().copied());
                }
                draft.body = whole.into();
            }
        }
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

    fn signing_context(&self) -> Result<SigningContext<'_>, SignError> {
        let now = clock::unix_millis(self.clock.now());
        let next = |last: u64| last.saturating_add(1).max(now.unsigned_abs());
        let last = self
            .last_counter
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last)));
        let method = match &*self.signing_key {
            SigningKey::Shared(material) => material.method,
            #[cfg(feature = "public-key")]
            SigningKey::Private(method, _) => *method,
        };
        let random = crypto::random().map_err(|error| SignError(error.to_string()))?;
        Ok(SigningContext {
            key_id: self.key.id(),
            method,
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
        let mut input = MessageInput {
            view: &view,
            credentials: &credentials,
            secret: &[],
            passphrase: self.key.passphrase(),
            guarded: true,
            sorts: true,
        };
        let signature = match &*self.signing_key {
            SigningKey::Shared(material) if material.method == Method::Token => {
                scheme.encoding.encode(&material.secret)
            }
            SigningKey::Shared(material) => {
                input.secret = &material.secret;
                scheme.encoding.encode(scheme.mac(material, &input)?.bytes())
            }
            #[cfg(feature = "public-key")]
            SigningKey::Private(_, key) => {
                let mut message = Vec::new();
                scheme.engine.write(&input, &mut message)?;
                scheme.encoding.encode(
                    &key.sign(&message)
                        .ok_or_else(|| SignError("The private key failed to sign.".into()))?,
                )
            }
        };
        let signature = zeroize::Zeroizing::new(signature);
        let passphrase = scheme.engine.passphrase(&input)?;
        let passphrase = passphrase.as_ref().map(|bytes| String::from_utf8_lossy(bytes));
        drop(credentials);
        Ok(scheme.engine.attach(draft, &signature, passphrase.as_deref())?)
    }
}

/// Builds the request as its receiver will see it, before any credentials are added.
pub(crate) fn draft(
    scheme: &Definition,
    head: &Parts,
    body: Bytes,
    public_url: Option<&PublicUrl>,
) -> Result<DraftRequest, SignError> {
    let target = RequestTarget::new(head, &head.uri, public_url);
    let mut view = target.view();
    if scheme.sometimes_signed.has(Components::HOST) {
        view.host = target.host()?;
    }
    if scheme.sometimes_signed.has(Components::PROTOCOL) && view.protocol.is_none() {
        return Err(SignError(
            "The scheme signs the full URL, so the request needs an absolute one.".into(),
        ));
    }
    // HTTP clients leave a default port out of the `Host` header that they add.
    if let Ok((name, Some(port))) = view.host_and_port()
        && port == view.default_port()
        && public_url.is_none()
        && !head.headers.contains_key(HOST)
        && !scheme.sometimes_signed.has(Components::PROTOCOL)
    {
        view.host = Some(name);
    }
    Ok(DraftRequest::of(&view, body))
}

fn with_query(uri: &Uri, query: &str) -> Result<Uri, SignError> {
    let bad = |cause: http::Error| SignError(format!("The signed URL is not valid: {cause}."));
    let mut parts = uri.clone().into_parts();
    parts.path_and_query =
        Some(format!("{}?{query}", uri.path()).parse().map_err(http::Error::from).map_err(bad)?);
    Uri::from_parts(parts).map_err(http::Error::from).map_err(bad)
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer")
            .field("scheme", &self.scheme)
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}

/// A request could not be signed. The message says why.
#[derive(Debug, Clone)]
pub struct SignError(pub(crate) String);

impl From<Refusal> for SignError {
    fn from(refusal: Refusal) -> Self {
        Self(refusal.detail().to_owned())
    }
}

impl fmt::Display for SignError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for SignError {}
