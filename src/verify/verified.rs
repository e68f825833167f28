//! What a handler is told about a verified request.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use crate::crypto::Id;
use crate::scheme::Label;
use crate::{Key, Secret, Usage, clock};

/// Proof that the request's signature was right, fresh and new. Only this crate can make one.
///
/// It is in the request's extensions, and is an axum extractor that fails closed: on a route
/// that the layer does not cover, the handler never runs. Where unsigned callers are allowed,
/// extract `Option<Verified>`.
///
/// ```
/// use waxseal::Verified;
///
/// async fn balance(caller: Verified) -> String {
///     format!("the balance of {}", caller.key_id())
/// }
/// ```
#[derive(Clone)]
pub struct Verified {
    key: Key,
    scheme: &'static Label,
    timestamp: Option<i64>,
    seen_before: bool,
    delivery_id: Option<Id>,
    copy_of: Option<Id>,
    /// The place of the secret that signed among the key's secrets.
    secret: usize,
    client_address: Option<IpAddr>,
    usage: Option<Usage>,
    claims: Option<Arc<str>>,
}

impl Verified {
    pub(super) fn new(
        key: Key,
        caller: Caller,
        scheme: &'static Label,
        timestamp: Option<i64>,
    ) -> Self {
        let Caller { secret, address: client_address } = caller;
        let (seen_before, delivery_id, copy_of, usage, claims) = Default::default();
        Self {
            key,
            scheme,
            timestamp,
            seen_before,
            delivery_id,
            copy_of,
            secret,
            client_address,
            usage,
            claims,
        }
    }

    /// The proof for a delivery that was verified before it went into an inbox.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn restore(
        key: Key,
        scheme: &str,
        timestamp: Option<i64>,
        copy_of: Option<Id>,
        delivery_id: Id,
    ) -> Self {
        let scheme = Label::named(scheme);
        let verified = Self::new(key, Caller { secret: 0, address: None }, scheme, timestamp);
        Self { seen_before: copy_of.is_some(), copy_of, delivery_id: Some(delivery_id), ..verified }
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn with_claims(self, claims: Option<Arc<str>>) -> Self {
        Self { claims, ..self }
    }

    #[cfg(feature = "testing")]
    pub(crate) fn made_up(key: Key, scheme: &crate::Scheme) -> Self {
        let label = Label::of(scheme.name(), &scheme.0.event);
        let id = Id::of(&[&crate::store::random().to_be_bytes()]);
        let verified = Self::new(key, Caller { secret: 0, address: None }, label, None);
        Self { delivery_id: scheme.is_webhook().then_some(id), ..verified }
    }

    pub(super) fn set_claims(&mut self, claims: Option<Arc<str>>) {
        self.claims = claims;
    }

    pub(super) fn set_delivery_id(&mut self, id: Option<Id>) {
        self.delivery_id = id;
    }

    pub(super) fn set_usage(&mut self, usage: Option<Usage>) {
        self.usage = usage;
    }

    #[cfg(feature = "axum")]
    pub(crate) fn label(&self) -> &'static Label {
        self.scheme
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    pub(super) fn secret(&self) -> Option<&Secret> {
        self.key.secrets().get(self.secret)
    }

    pub(super) fn mark_seen(&mut self) {
        (self.seen_before, self.copy_of) = (true, self.copy_of.or(self.delivery_id));
    }

    /// Gives the delivery a name of its own, and flags it if there is a `first`.
    pub(super) fn become_copy(&mut self, first: Option<Id>, own: Id) {
        (self.copy_of, self.delivery_id) = (first.or(self.copy_of), Some(own));
        self.seen_before = self.copy_of.is_some();
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn first_copy(&self) -> Option<Id> {
        self.copy_of
    }

    /// The id of the key as your [`Keys`](crate::Keys) have it, however the request spelled it.
    pub fn key_id(&self) -> &str {
        self.key.id()
    }

    /// The [id of the secret](crate::Secret::with_id) that signed. A rotation is done when the old
    /// one no longer shows. If several signed, it is the one that expires last.
    pub fn secret_id(&self) -> Option<&str> {
        self.secret().map(Secret::id)
    }

    /// All of the key's scopes.
    pub fn scopes(&self) -> &[String] {
        self.key.scopes()
    }

    /// The client's address, behind any [trusted proxies](crate::VerifyLayerBuilder::trusted_proxies).
    /// It is `None` if the server gave the layer no peer address.
    pub fn client_address(&self) -> Option<IpAddr> {
        self.client_address
    }

    /// How much of its quota the key has used, with this request. It is `None` if it has no quota.
    pub fn usage(&self) -> Option<Usage> {
        self.usage
    }

    /// The claims of the token that signed the request, as JSON. It is `None` if the scheme has no
    /// token, or a detached one.
    pub fn claims(&self) -> Option<&str> {
        self.claims.as_deref()
    }

    /// The key's rate tier.
    pub fn tier(&self) -> Option<&str> {
        self.key.tier()
    }

    /// The name of the scheme that the request was signed in.
    pub fn scheme(&self) -> &str {
        self.scheme.name
    }

    /// The request's timestamp, to the millisecond, if its scheme has one.
    pub fn timestamp(&self) -> Option<SystemTime> {
        self.timestamp.map(|millis| clock::from_unix_millis(millis.try_into().unwrap_or(0)))
    }

    /// The value of this type that was attached with [`Key::with_data`].
    pub fn data<T: Send + Sync + 'static>(&self) -> Option<&T> {
        self.key.data().get()
    }

    /// For a webhook, 32 hex digits that name the delivery, to use as an idempotency key.
    ///
    /// They are the same for each of the sender's retries, on every replica and after a restart,
    /// as far as [the scheme identifies a delivery](crate::manual::webhooks). If nothing
    /// tells a retry from a second event with an equal body, the two have one id, except in an inbox.
    pub fn delivery_id(&self) -> Option<String> {
        self.delivery_id.map(|id| id.to_string())
    }

    /// For a delivery that is [flagged](Self::seen_before), the [`delivery_id`](Self::delivery_id)
    /// of the one that it may be a copy of. That is its own id if it may have been handled itself.
    pub fn copy_of(&self) -> Option<String> {
        self.copy_of.map(|id| id.to_string())
    }

    /// Whether this may have been handled before, or is being handled now. **It may as well be
    /// new**, so check your own records before you credit it, and do not just drop it.
    ///
    /// The manual lists [when a delivery is flagged](crate::manual::webhooks). An API request is
    /// flagged only under [`Allow::RepeatedReads`](crate::Allow).
    pub fn seen_before(&self) -> bool {
        self.seen_before
    }
}

impl fmt::Debug for Verified {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verified")
            .field("key_id", &self.key_id())
            .field("secret_id", &self.secret_id())
            .field("tier", &self.tier())
            .field("scheme", &self.scheme())
            .field("timestamp", &self.timestamp())
            .field("seen_before", &self.seen_before)
            .field("delivery_id", &self.delivery_id)
            .field("copy_of", &self.copy_of)
            .finish()
    }
}

/// Proof that this secret of this key may be used, for a request or for a connection's message.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// The secret's place among the key's.
    pub(super) secret: usize,
    pub(super) address: Option<IpAddr>,
}
