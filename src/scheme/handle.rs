//! `Scheme`, the public handle to a compiled definition.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http::Request;

use super::custom::{CustomScheme, PublicKeyScheme};
use super::custom_engine::{self, Custom};
use super::definition::Definition;
use super::format;
use super::report::Coverage;
use crate::ConfigError;

/// How one sender signs its requests. The same scheme is used to verify, sign and diagnose.
///
/// Take a built-in one from [`schemes`](crate::schemes), or describe your own in
/// [TOML](crate::manual::scheme_format). It is compiled once, and clones are cheap.
///
/// ```
/// use waxseal::Scheme;
///
/// let scheme = Scheme::from_toml(r#"
///     version = 1
///     name = "acme"
///     kind = "webhook"
///     algorithm = "hmac-sha256"
///     message = "{body}"
///     signature = { header = "Acme-Signature", encoding = "hex" }
/// "#)?;
/// assert!(scheme.is_webhook());
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Scheme(pub(crate) Arc<Definition>);

impl Scheme {
    /// Compiles a definition.
    ///
    /// # Errors
    /// Fails if the definition has a mistake, and names its line. It also fails if the definition
    /// is unsafe in a way that its `unsafe` list does not name.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        format::compile(text, Vec::new()).map(|definition| Self(Arc::new(definition)))
    }

    /// Reads and compiles a definition.
    ///
    /// # Errors
    /// Fails if the file cannot be read or is not UTF-8, and for the same reasons as
    /// [`Scheme::from_toml`].
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        format::read_file(path)
            .and_then(|text| Self::from_toml(&text))
            .map_err(|error| error.within(path.display()))
    }

    /// Makes a scheme from Rust code, for a signature that TOML cannot describe.
    ///
    /// # Errors
    /// Fails unless the name is 1 to 64 letters, digits, `-`, `_` and `.`, or if the place of its
    /// event's type is not valid.
    pub fn custom(name: &str, scheme: impl CustomScheme) -> Result<Self, ConfigError> {
        custom_engine::define(name, Custom::Shared(Box::new(scheme))).map(Arc::new).map(Self)
    }

    /// As [`custom`](Self::custom), for a signature that is checked with a public key.
    ///
    /// # Errors
    /// Fails unless the name is 1 to 64 letters, digits, `-`, `_` and `.`, or if the place of its
    /// event's type is not valid.
    pub fn custom_public_key(
        name: &str,
        scheme: impl PublicKeyScheme,
    ) -> Result<Self, ConfigError> {
        custom_engine::define(name, Custom::Public(Box::new(scheme))).map(Arc::new).map(Self)
    }

    /// Returns a copy of this scheme with one parameter set.
    ///
    /// Every scheme from TOML takes `alg` and `secret_encoding`, and those that its file declares, such
    /// as `webhook_id` for `paypal`. The standards take more, such
    /// as `region`, `service` and `normalize_path` for `aws-sigv4`, and `dialect` for `cavage`.
    ///
    /// # Errors
    /// Fails if the scheme has no such parameter, or the value is not valid for it.
    pub fn with_param(&self, name: &str, value: &str) -> Result<Self, ConfigError> {
        let text = self
            .toml()
            .ok_or_else(|| ConfigError::conflict("param", "a custom scheme has no parameters"))?;
        let mut params = self.0.params.clone();
        params.push((name.to_owned(), value.to_owned()));
        format::compile(text, params).map(|definition| Self(Arc::new(definition)))
    }

    /// The scheme's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The TOML that the scheme was compiled from. A custom scheme has none.
    pub fn toml(&self) -> Option<&str> {
        self.0.toml.as_deref()
    }

    /// Whether the sender is a webhook provider, which retries until it gets a success.
    pub fn is_webhook(&self) -> bool {
        self.0.is_webhook
    }

    /// The type of the event that a delivery holds, such as Stripe's `invoice.paid`, cut to 200 bytes.
    ///
    /// It is `None` if the scheme does not say where that is, or if the delivery has no text or
    /// number there. It never holds a control character. This verifies nothing, so ask it only of
    /// a request that a layer has accepted.
    ///
    /// ```
    /// let delivery = http::Request::new(r#"{"id":"evt_1","type":"invoice.paid"}"#.into());
    /// let event_type = waxseal::schemes::stripe().event_type(&delivery);
    /// assert_eq!(event_type.as_deref(), Some("invoice.paid"));
    /// ```
    pub fn event_type(&self, request: &Request<Bytes>) -> Option<String> {
        self.0.event.read(request)
    }

    /// Whether the signature always covers the [event's type](Self::event_type). If not, whoever has
    /// seen a delivery can send its body again under another type.
    pub fn signs_event_type(&self) -> bool {
        self.0.event.is_signed
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn has_event_type(&self) -> bool {
        self.0.event.is_given()
    }

    /// Reports which parts of a request the scheme signs, and which it does not.
    pub fn coverage(&self) -> Coverage {
        Coverage::of(self.0.clone())
    }
}

impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scheme").field(&self.name()).finish()
    }
}
