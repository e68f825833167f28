//! Turns serde's errors into the gateway file's messages.

use std::fmt::{self, Display};

use serde::de::{self, Expected, Unexpected};
use waxseal::internal::unknown;

use super::document::Node;
use super::error::{FileError, Located};

/// An error during deserialization. serde raises it with no position or field name, and the
/// deserializer adds those through [`Self::at`].
///
/// serde's default messages quote the offending value, which may be a misplaced secret. This type
/// drops that value, so that no field's type can leak it.
#[derive(Debug)]
pub enum SerdeError {
    /// The value has the wrong type or form. The text completes "`field` must be".
    Expected(String),
    UnknownField(String, &'static [&'static str]),
    UnknownVariant(String, &'static [&'static str]),
    MissingField(&'static str),
    Custom(String),
    Located(FileError),
}

/// What the hints about misplaced fields need to know about a value's surroundings.
#[derive(Clone, Copy, Default)]
pub struct Surroundings<'a> {
    /// The name of the table that contains the value.
    pub table: &'a str,
    /// The names of the file's top-level fields.
    pub top_level: &'static [&'static str],
}

impl SerdeError {
    /// Words the error for `node` and gives it that position, unless it already has one.
    pub fn at(self, node: Node<'_>, Surroundings { table, top_level }: Surroundings) -> FileError {
        let name = node.name;
        // In TOML, a top-level field that is written below a table's header belongs to that table.
        let is_misplaced = top_level.contains(&name);
        node.error(match self {
            Self::Located(error) => return error,
            _ if is_misplaced && table == "tiers" => {
                format!("`{name}` must be above `[tiers]`, or it is read as a tier")
            }
            Self::UnknownField(..) if is_misplaced => {
                format!("`{name}` is not a field of `{table}`: move it above the first table")
            }
            Self::UnknownField(..) if matches!(name, "secret" | "passphrase") => format!(
                "a {name} does not belong in this file: \
                 name it with `{name}_env` or `{name}_file` in `keys`"
            ),
            Self::UnknownField(field, known) => unknown("field", &field, known.iter().copied()),
            Self::UnknownVariant(variant, known) => unknown(name, &variant, known.iter().copied()),
            Self::MissingField(field) => format!("this `{name}` needs `{field}`"),
            Self::Expected(expected) => format!("`{name}` must be {expected}"),
            Self::Custom(message) => message,
        })
    }
}

impl de::Error for SerdeError {
    fn custom<T: Display>(message: T) -> Self {
        Self::Custom(message.to_string())
    }

    fn invalid_type(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::Expected(expected.to_string())
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::Expected(expected.to_string())
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Self {
        Self::UnknownField(field.to_owned(), known)
    }

    fn unknown_variant(variant: &str, known: &'static [&'static str]) -> Self {
        Self::UnknownVariant(variant.to_owned(), known)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::MissingField(field)
    }
}

/// serde requires this. Users see the message from [`SerdeError::at`].
impl Display for SerdeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for SerdeError {}
