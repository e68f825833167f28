//! Proofs that no signature stands behind, for calling a handler on its own.

use crate::{Key, Scheme, Verified};

/// A caller as a layer with this scheme would give it, with the key's id, tier, scopes and data.
///
/// Pass it to a handler, or put it in a request's extensions to test a router without its layer.
///
/// ```
/// use waxseal::{Key, Secret, schemes, testing};
///
/// let key = Key::new("acme", Secret::new("never used")?).with_scopes(["orders:read"]);
/// let caller = testing::verified(&schemes::recommended(), key);
/// assert_eq!((caller.key_id(), caller.scopes().len()), ("acme", 1));
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
pub fn verified(scheme: &Scheme, key: impl Into<Key>) -> Verified {
    Verified::made_up(key.into(), scheme)
}

/// The first attempt at a delivery of this request, with a new id. It needs no database, and so it
/// cannot `commit`: for that, use a [`TestInbox`](super::TestInbox).
///
/// ```
/// use waxseal::{Secret, schemes, testing};
///
/// let request = http::Request::new(r#"{"id":"evt_1","type":"invoice.paid"}"#);
/// let delivery = testing::delivery(&schemes::stripe(), Secret::new("never used")?, request);
/// assert_eq!(delivery.event_type(), Some("invoice.paid"));
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub fn delivery(
    scheme: &Scheme,
    key: impl Into<Key>,
    request: http::Request<impl Into<bytes::Bytes>>,
) -> crate::inbox::Delivery {
    let request = request.map(Into::into);
    let event = scheme.event_type(&request);
    crate::inbox::Delivery::made_up(verified(scheme, key), request, event)
}
