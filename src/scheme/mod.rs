//! A scheme: how one sender signs its requests.

pub mod builtin;
mod coverage;
mod custom;
mod definition;
mod engine;
mod format;
mod plan;
mod report;
mod standards;
mod time;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use coverage::Allow;
pub(crate) use coverage::Components;
pub use custom::{CustomCredentials, CustomScheme};
pub(crate) use definition::{Definition, Probes};
pub(crate) use engine::{Credentials, Engine, MessageInput, Presence, SigningContext, Sink};
pub(crate) use plan::Handshake;
pub use report::Coverage;
pub(crate) use standards::check_method;
pub(crate) use time::{Timestamp, Unit, Window, plain_number};

use crate::ConfigError;

/// How one sender signs its requests. It serves verifying, signing and explaining.
///
/// Take a built-in one from [`schemes`](crate::schemes), or describe your own in TOML. It is
/// compiled once, and clones are cheap.
#[derive(Clone)]
pub struct Scheme(pub(crate) Arc<Definition>);

impl Scheme {
    /// Compiles a definition.
    ///
    /// # Errors
    /// For a mistake, with its line, and for a definition that is unsafe and does not say so.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        format::compile(text, Vec::new()).map(|definition| Self(Arc::new(definition)))
    }

    /// Reads and compiles a definition.
    ///
    /// # Errors
    /// If the file cannot be read, and as [`Scheme::from_toml`].
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        format::read_file(path)
            .and_then(|text| Self::from_toml(&text))
            .map_err(|error| error.within(path.display()))
    }

    /// A scheme that is written in Rust, for what a definition cannot say.
    ///
    /// # Errors
    /// If the name is not made of letters, digits, `-`, `_` and `.`.
    pub fn custom(name: &str, scheme: impl CustomScheme) -> Result<Self, ConfigError> {
        custom::define(name, scheme).map(|definition| Self(Arc::new(definition)))
    }

    /// This scheme with one parameter set.
    ///
    /// Every scheme from TOML takes `alg` and `secret_encoding`. The standards take more, such
    /// as `region`, `service` and `normalize_path` for `aws-sigv4`, and `dialect` for `cavage`.
    ///
    /// # Errors
    /// If the scheme has no such parameter, or the value is not valid for it.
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

    /// The definition that it was compiled from. A custom scheme has none.
    pub fn toml(&self) -> Option<&str> {
        self.0.toml.as_deref()
    }

    /// Whether the sender is a webhook provider, which retries until it gets a success.
    pub fn is_webhook(&self) -> bool {
        self.0.is_webhook
    }

    /// What the scheme signs, and what it leaves open.
    pub fn coverage(&self) -> Coverage {
        Coverage::of(self.clone())
    }
}

impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scheme").field(&self.name()).finish()
    }
}
