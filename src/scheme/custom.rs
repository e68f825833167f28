//! Schemes that are written in Rust.

use std::time::SystemTime;

use http::request::Parts;

use super::{Components, Credentials, Timestamp, Unit};
use crate::clock;
use crate::crypto::Encoding;

/// A shared-secret scheme that a TOML definition cannot describe.
///
/// You read the credentials and compute the signature. The layer buffers the body, finds the key,
/// compares in constant time, and enforces the window, replays and rates. Pass it to
/// [`Scheme::custom`](crate::Scheme::custom). Such a scheme verifies only; it cannot sign.
///
/// The `head` that the methods get has the method, the headers, and the path and query as the
/// sender addressed them.
///
/// ```
/// use hmac::{Hmac, KeyInit, Mac};
/// use http::request::Parts;
/// use waxseal::{CustomCredentials, CustomScheme, Scheme};
///
/// /// Signs the body with its bytes reversed.
/// struct Reversed;
///
/// impl CustomScheme for Reversed {
///     fn credentials(&self, head: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
///         let Some(header) = head.headers.get("x-signature") else { return Ok(None) };
///         let bytes = const_hex::decode(header).map_err(|_| "The signature is not hex.")?;
///         Ok(Some(CustomCredentials::new(bytes)))
///     }
///
///     fn signature(&self, _: &Parts, body: &[u8], secret: &[u8]) -> Result<Vec<u8>, String> {
///         let reversed: Vec<u8> = body.iter().rev().copied().collect();
///         let mac = Hmac::<sha2::Sha256>::new_from_slice(secret).map_err(|e| e.to_string())?;
///         Ok(mac.chain_update(reversed).finalize().as_bytes().to_vec())
///     }
/// }
///
/// let scheme = Scheme::custom("reversed", Reversed)?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
pub trait CustomScheme: Send + Sync + 'static {
    /// Reads the credentials, or returns `None` if the request has none at all. `body` is empty
    /// unless [`reads_body`](Self::reads_body) returns `true`.
    ///
    /// # Errors
    /// Fail if the credentials are incomplete or malformed. The error is shown to the client.
    fn credentials(&self, head: &Parts, body: &[u8]) -> Result<Option<CustomCredentials>, String>;

    /// Computes the signature that this request must carry, as raw bytes.
    ///
    /// It must depend on the secret, the timestamp, the nonce, and every part of the request
    /// that the handler trusts. The layer cannot check that.
    ///
    /// # Errors
    /// Fail if no signature could be right for this request. The error is shown to the client.
    fn signature(&self, head: &Parts, body: &[u8], secret: &[u8]) -> Result<Vec<u8>, String>;

    /// Whether the credentials are in the body, which is then read before any other check.
    fn reads_body(&self) -> bool {
        false
    }

    /// Whether the sender retries until it gets a success. The nonce is then the delivery's id.
    fn is_webhook(&self) -> bool {
        false
    }

    /// Where a delivery's [event type](crate::Scheme::event_type) is: `json:PATH`, `header:NAME`,
    /// `form:NAME` or `query:NAME`.
    fn event_type_at(&self) -> Option<&str> {
        None
    }
}

/// A public-key scheme that a TOML definition cannot describe, such as one on another curve.
///
/// You read the credentials, say which bytes are signed, and check a signature with your own crate.
/// The layer does all else, as for a [`CustomScheme`]. Pass it to
/// [`Scheme::custom_public_key`](crate::Scheme::custom_public_key). The manual has
/// [an example](crate::manual::own_scheme#with-a-public-key).
pub trait PublicKeyScheme: Send + Sync + 'static {
    /// As [`CustomScheme::credentials`].
    ///
    /// # Errors
    /// Fail if the credentials are incomplete or malformed. The error is shown to the client.
    fn credentials(&self, head: &Parts, body: &[u8]) -> Result<Option<CustomCredentials>, String>;

    /// The bytes that the sender signed. They must hold the timestamp, the nonce, and every part of
    /// the request that the handler trusts. A replay is known by them, however its signature is spelled.
    ///
    /// # Errors
    /// Fail if no signature could be right for this request. The error is shown to the client.
    fn message(&self, head: &Parts, body: &[u8]) -> Result<Vec<u8>, String>;

    /// Whether the signature is right. `public_key` is the key's [`Secret`](crate::Secret) as it was
    /// given. For an unknown key id it is random bytes, so it may not be a key at all.
    fn verify(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> bool;

    /// As [`CustomScheme::reads_body`].
    fn reads_body(&self) -> bool {
        false
    }

    /// As [`CustomScheme::is_webhook`].
    fn is_webhook(&self) -> bool {
        false
    }

    /// As [`CustomScheme::event_type_at`].
    fn event_type_at(&self) -> Option<&str> {
        None
    }
}

/// What a [`CustomScheme`] or a [`PublicKeyScheme`] read from a request.
pub struct CustomCredentials(pub(super) Credentials<'static>);

impl CustomCredentials {
    /// Makes credentials from the signature that was sent, decoded to raw bytes.
    pub fn new(signature: impl AsRef<[u8]>) -> Self {
        let signatures = Some(Encoding::Hex.encode(signature.as_ref()).into()).into();
        Self(Credentials { signatures, covers: Components::ALL, ..Credentials::default() })
    }

    /// Sets the id of the key to look up.
    #[must_use]
    pub fn with_key_id(mut self, id: impl Into<String>) -> Self {
        self.0.key_id = Some(id.into().into());
        self
    }

    /// Sets the request's timestamp, which the layer checks against the window.
    #[must_use]
    pub fn with_timestamp(mut self, time: SystemTime) -> Self {
        let millis = clock::unix_millis(time);
        self.0.timestamp =
            Some(Timestamp { text: millis.to_string().into(), millis, unit: Unit::Millis });
        self
    }

    /// Sets the request's nonce. The layer accepts each nonce once for each key.
    #[must_use]
    pub fn with_nonce(mut self, nonce: impl Into<String>) -> Self {
        self.0.nonce = Some(nonce.into().into());
        self
    }
}

crate::text::debug_only!(CustomCredentials);
