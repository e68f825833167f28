//! Schemes that are written in Rust.

use std::time::SystemTime;

use http::request::Parts;
use http::{HeaderName, Request};
use zeroize::Zeroizing;

use super::{
    Components, Credentials, Definition, Engine, MessageInput, Presence, SigningContext, Sink,
    Timestamp, Unit,
};
use crate::crypto::{Encoding, KeySpec, Method};
use crate::request::{DraftRequest, RequestView};
use crate::{ConfigError, Reason, Refusal, clock};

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
}

/// What a [`CustomScheme`] read from a request.
pub struct CustomCredentials(Credentials<'static>);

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

impl std::fmt::Debug for CustomCredentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CustomCredentials").finish_non_exhaustive()
    }
}

pub(super) fn define(name: &str, scheme: impl CustomScheme) -> Result<Definition, ConfigError> {
    let is_webhook = scheme.is_webhook();
    let engine = Box::new(CustomEngine(name.to_owned(), Box::new(scheme)));
    let definition = Definition::new(name, is_webhook, engine, KeySpec::new(Method::Token));
    Ok(Definition {
        encoding: Encoding::Hex,
        nonce_is_malleable: true,
        carried: Components::KEY_ID | Components::TIMESTAMP | Components::NONCE,
        ..definition.map_err(|message| ConfigError::invalid("scheme", message))?
    })
}

struct CustomEngine(String, Box<dyn CustomScheme>);

fn head(view: &RequestView<'_>) -> Result<Parts, Refusal> {
    let request = Request::builder().method(view.method).uri(view.target()).version(view.version);
    let request =
        request.body(()).map_err(|cause| Reason::MalformedRequest.because(cause.to_string()));
    let (mut head, ()) = request?.into_parts();
    head.headers = view.headers.clone();
    Ok(head)
}

fn cannot_sign() -> Refusal {
    Reason::Unsupported.because("A custom scheme verifies only, and cannot sign.")
}

impl Engine for CustomEngine {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        match head(view).map(|head| self.1.credentials(&head, view.body)) {
            Ok(Ok(None)) => Presence::Absent,
            // Faulty credentials count as present, so that `read` reports the scheme's own error.
            _ => Presence::Signed,
        }
    }

    fn signature_is_in_body(&self) -> bool {
        self.1.reads_body()
    }

    fn reads_body(&self) -> bool {
        self.1.reads_body()
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let read = self.1.credentials(&head(view)?, view.body);
        let read = read.map_err(|detail| Reason::MalformedCredentials.because(detail))?;
        Ok(read.map(|read| read.0).unwrap_or_default())
    }

    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let signature = self.1.signature(&head(input.view)?, input.view.body, input.secret);
        let signature = signature.map_err(|detail| Reason::MalformedRequest.because(detail))?;
        sink.put("signature", &Zeroizing::new(signature));
        Ok(())
    }

    fn add_credentials(&self, _: &mut DraftRequest, _: &SigningContext<'_>) -> Result<(), Refusal> {
        Err(cannot_sign())
    }

    fn attach(&self, _: &mut DraftRequest, _: &str, _: Option<&str>) -> Result<(), Refusal> {
        Err(cannot_sign())
    }

    fn signature_place(&self) -> String {
        format!("the credentials of {}", self.0)
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        Vec::new()
    }

    fn relies_on(&self, name: &HeaderName, _: &RequestView<'_>) -> bool {
        !["connection", "keep-alive", "te", "upgrade"].contains(&name.as_str())
    }
}
