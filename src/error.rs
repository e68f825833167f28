//! The error for settings that could never work.

use std::fmt;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A setting, secret or scheme file that could never work.
///
/// The message names the cause for a person. A program should match on [`kind`](Self::kind) and
/// [`setting`](Self::setting), because the wording may change.
///
/// ```
/// use waxseal::{ConfigErrorKind, Secret, VerifyLayer, schemes};
///
/// // Twilio signs the full URL, which a server behind a proxy has to be told.
/// let builder = VerifyLayer::builder(schemes::twilio()).keys(Secret::new("an-auth-token")?);
/// let error = builder.build().unwrap_err();
/// assert_eq!((error.kind(), error.setting()), (ConfigErrorKind::Missing, Some("public_url")));
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    kind: ConfigErrorKind,
    setting: Option<&'static str>,
    key_id: Option<String>,
    message: String,
}

/// What is wrong with the setting that a [`ConfigError`] names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// The setting is needed and was not given.
    Missing,
    /// The value is malformed, out of range, or not one of the known names.
    Invalid,
    /// The value is valid alone, but cannot work with the scheme or with another setting.
    Conflict,
    /// A file or the system's random generator could not be read.
    Io,
}

impl ConfigError {
    pub(crate) fn new(
        kind: ConfigErrorKind,
        setting: Option<&'static str>,
        message: impl Into<String>,
    ) -> Self {
        Self { kind, setting, key_id: None, message: message.into() }
    }

    pub(crate) fn missing(setting: &'static str, message: impl Into<String>) -> Self {
        Self::new(ConfigErrorKind::Missing, Some(setting), message)
    }

    pub(crate) fn invalid(setting: &'static str, message: impl Into<String>) -> Self {
        Self::new(ConfigErrorKind::Invalid, Some(setting), message)
    }

    pub(crate) fn conflict(setting: &'static str, message: impl Into<String>) -> Self {
        Self::new(ConfigErrorKind::Conflict, Some(setting), message)
    }

    pub(crate) fn io(setting: &'static str, cause: std::io::Error) -> Self {
        Self::new(ConfigErrorKind::Io, Some(setting), cause.to_string())
    }

    /// Puts `context` before the message.
    pub(crate) fn within(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Says that the error is in the key with this id.
    pub(crate) fn in_key(self, id: &str) -> Self {
        let error = self.within(format_args!("key {}", crate::text::quoted(id)));
        Self { key_id: Some(id.to_owned()), ..error }
    }

    /// What is wrong with the setting.
    pub fn kind(&self) -> ConfigErrorKind {
        self.kind
    }

    /// The setting to add or change, unless the error is about none.
    ///
    /// | where the setting is | its name |
    /// | --- | --- |
    /// | on a builder | The method's name, such as `window` or `public_url`. The two lengths that `lease` takes are `lease` and `longest_lease`. |
    /// | in a scheme | `scheme` for its name or definition, and `param` for a parameter |
    /// | in a key | `secret`, `passphrase`, `algorithm` or `tier` |
    /// | a value that was parsed from text | `rate`, `allow`, `algorithm` or `url` |
    pub fn setting(&self) -> Option<&str> {
        self.setting
    }

    /// The id of the key that has the faulty setting, if a layer's key has it.
    pub fn key_id(&self) -> Option<&str> {
        self.key_id.as_deref()
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}
