//! What an issued key may do.

use std::time::SystemTime;

use super::error::KeyError;
use crate::request::limits::FIELD_BYTES;
use crate::request::parse_range;
use crate::store::sql::system_time;
use crate::text::quoted;
use crate::{ConfigError, Key, clock};

/// A key's tier, scopes, allowed addresses and end. The default has no tier, no scope, any address
/// and no end.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// As [`Key::with_tier`].
    pub tier: Option<String>,
    /// As [`Key::with_scopes`].
    pub scopes: Vec<String>,
    /// As [`Key::allow_from`]. If there are none, any address may use the key.
    pub allow_from: Vec<String>,
    /// When the key stops working, whichever secrets it has by then.
    pub expires_at: Option<SystemTime>,
}

impl Grant {
    /// Sets the tier.
    #[must_use]
    pub fn with_tier(self, tier: impl Into<String>) -> Self {
        Self { tier: Some(tier.into()), ..self }
    }

    /// Sets the scopes.
    #[must_use]
    pub fn with_scopes(self, scopes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { scopes: scopes.into_iter().map(Into::into).collect(), ..self }
    }

    /// Sets the allowed addresses or ranges.
    #[must_use]
    pub fn with_allow_from(self, ranges: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { allow_from: ranges.into_iter().map(Into::into).collect(), ..self }
    }

    /// Sets when the key stops working.
    #[must_use]
    pub fn with_expiry(self, end: SystemTime) -> Self {
        Self { expires_at: Some(end), ..self }
    }

    pub(super) fn expiry_column(&self) -> Option<i64> {
        self.expires_at.map(|end| clock::unix_millis(end).saturating_mul(1_000_000))
    }

    /// The columns `tier`, `scopes` and `allow_from`, once each value is known to be usable.
    pub(super) fn to_columns(&self) -> Result<(Option<String>, [String; 2]), KeyError> {
        self.tier.iter().try_for_each(|tier| check_name("tier", tier, " "))?;
        self.scopes.iter().try_for_each(|scope| check_name("scope", scope, ""))?;
        let parse = |range: &String| parse_range("allow_from", "the allowed address", range);
        let ranges = self.allow_from.iter().map(|range| parse(range).map(|it| it.to_string()));
        let ranges = ranges.collect::<Result<Vec<_>, _>>().map_err(KeyError::invalid)?;
        Ok((self.tier.clone(), [self.scopes.join(" "), ranges.join(" ")]))
    }

    /// Reads those three columns, and `expires_at`.
    pub(super) fn read(
        tier: &Option<String>,
        scopes: &str,
        allow_from: &str,
        end: Option<i64>,
    ) -> Self {
        let list = |text: &str| text.split_whitespace().map(String::from).collect();
        Self {
            tier: tier.clone(),
            scopes: list(scopes),
            allow_from: list(allow_from),
            expires_at: end.map(system_time),
        }
    }

    pub(super) fn apply_to(self, key: Key) -> Result<Key, ConfigError> {
        let key = self.tier.into_iter().fold(key.with_scopes(self.scopes), Key::with_tier);
        if self.allow_from.is_empty() { Ok(key) } else { key.allow_from(self.allow_from) }
    }
}

/// A name must be able to travel in a header, in any scheme. `also` are further characters that it
/// may have between its ends.
pub(super) fn check_name(what: &str, name: &str, also: &str) -> Result<(), KeyError> {
    let is_plain = |it: char| it.is_ascii_graphic() && !"\"\\,;".contains(it) || also.contains(it);
    if (1..=FIELD_BYTES).contains(&name.len()) && name == name.trim() && name.chars().all(is_plain)
    {
        return Ok(());
    }
    Err(KeyError::invalid(format!(
        "the {what} {} must be 1 to {FIELD_BYTES} printable ASCII characters, with no space, quote, backslash, comma or semicolon",
        quoted(name)
    )))
}
