//! Parses the file's bytes as TOML, and looks up values in the result.

use toml::Spanned;
use toml::de::DeValue;
use waxseal::internal;

use super::error::{FileError, Located, Result};
use crate::load::BYTE_ORDER_MARK;

/// Strips a byte-order mark, and the fence around a file that was copied from Markdown. Returns the
/// rest, and the number of lines before it.
pub fn content(file: &[u8]) -> (&[u8], usize) {
    match str::from_utf8(file).ok().and_then(internal::fenced) {
        Some((before, inside)) => (inside.as_bytes(), before.matches('\n').count()),
        None => (file.strip_prefix(BYTE_ORDER_MARK).unwrap_or(file), 0),
    }
}

/// Parses the file into its root table.
pub fn parse(bytes: &[u8]) -> Result<Spanned<DeValue<'_>>> {
    let text = str::from_utf8(bytes).map_err(|error| {
        FileError::new(error.valid_up_to(), "this is not UTF-8: save the file as UTF-8")
    })?;
    let table = internal::toml(text)
        .map_err(|(offset, why)| FileError::new(offset, format!("this is not TOML: {why}")))?;
    Ok(Spanned::new(0..0, DeValue::Table(table)))
}

/// A TOML value with the name of its field. The root table's name is empty.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub name: &'a str,
    pub value: &'a Spanned<DeValue<'a>>,
}

impl Node<'_> {
    /// Returns a table's fields in the order of the file. Other values have none.
    pub fn fields(self) -> Vec<Self> {
        let table = self.value.get_ref().as_table().into_iter().flatten();
        let mut fields: Vec<_> =
            table.map(|(name, value)| Self { name: name.get_ref(), value }).collect();
        fields.sort_by_key(Self::offset);
        fields
    }

    pub fn field(self, name: &str) -> Option<Self> {
        let (name, value) = self.value.get_ref().as_table()?.get_key_value(name)?;
        Some(Self { name: name.get_ref(), value })
    }

    /// Returns an array's elements. Any other value counts as an array of one.
    pub fn elements(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }
}

impl Located for Node<'_> {
    fn offset(&self) -> usize {
        self.value.offset()
    }
}
