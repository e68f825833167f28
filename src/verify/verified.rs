//! What a handler is told about a verified request.

use std::fmt;
use std::time::SystemTime;

use crate::{Key, clock};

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
    scheme: &'static str,
    timestamp: Option<i64>,
    seen_before: bool,
}

impl Verified {
    pub(super) fn new(key: Key, scheme: &'static str, timestamp: Option<i64>) -> Self {
        Self { key, scheme, timestamp, seen_before: false }
    }

    pub(super) fn mark_seen(&mut self) {
        self.seen_before = true;
    }

    /// The id of the key as your [`Keys`](crate::Keys) have it, however the request spelled it.
    pub fn key_id(&self) -> &str {
        self.key.id()
    }

    /// The key's rate tier.
    pub fn tier(&self) -> Option<&str> {
        self.key.tier()
    }

    /// The name of the scheme that the request was signed in.
    pub fn scheme(&self) -> &str {
        self.scheme
    }

    /// The request's timestamp, to the millisecond, if its scheme has one.
    pub fn timestamp(&self) -> Option<SystemTime> {
        self.timestamp.map(|millis| clock::from_unix_millis(millis.try_into().unwrap_or(0)))
    }

    /// The value of this type that was attached with [`Key::with_data`].
    pub fn data<T: Send + Sync + 'static>(&self) -> Option<&T> {
        self.key.data().get()
    }

    /// Whether the same signed bytes were handled before, or are being handled now.
    ///
    /// This happens for a webhook that signs only its body, where a replay looks just like a
    /// second, equal event, and for reads under [`Allow::RepeatedReads`](crate::Allow). If such a
    /// webhook's sender never retries, it is also set when the store is down and cannot tell.
    pub fn seen_before(&self) -> bool {
        self.seen_before
    }
}

impl fmt::Debug for Verified {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verified")
            .field("key_id", &self.key_id())
            .field("tier", &self.tier())
            .field("scheme", &self.scheme())
            .field("timestamp", &self.timestamp())
            .field("seen_before", &self.seen_before)
            .finish()
    }
}
