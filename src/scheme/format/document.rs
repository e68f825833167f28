//! Reads typed values from a TOML document. Every error names its line.

use std::fmt::Display;
use std::str::FromStr;

use http::HeaderName;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::top_level;
use crate::{ConfigError, parse, text};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

pub(super) fn error_at(file: &str, offset: usize, message: impl Display) -> ConfigError {
    let breaks = file.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    ConfigError::invalid("scheme", format!("line {}: {message}", breaks + 1))
}

/// One value in the file.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    file: &'a str,
    root: &'a DeTable<'a>,
    pub(super) name: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Item<'a> {
    /// A year, in milliseconds.
    pub(super) const LONGEST_DURATION: i64 = 366 * 86_400_000;

    pub(super) fn error(&self, message: impl Display) -> ConfigError {
        error_at(self.file, self.value.span().start, message)
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.error(format!(
            "`{}` must be {what}; found: {}",
            self.name.escape_debug(),
            self.value.get_ref().type_str()
        ))
    }

    pub(super) fn is_text(&self) -> bool {
        self.value.get_ref().is_str()
    }

    pub(super) fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    pub(super) fn text(&self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    /// A number or a flag that was put in quotes.
    fn unquoted<T: FromStr>(&self) -> Option<T> {
        self.value.get_ref().as_str()?.trim().parse().ok()
    }

    pub(super) fn flag(&self) -> Result<bool> {
        let flag = self.value.get_ref().as_bool().or_else(|| self.unquoted());
        flag.ok_or_else(|| self.expected("true or false"))
    }

    pub(super) fn number(&self, range: std::ops::RangeInclusive<u64>) -> Result<u64> {
        let number = match self.value.get_ref().as_integer() {
            Some(integer) => u64::from_str_radix(integer.as_str(), integer.radix()).ok(),
            None => Some(self.unquoted().ok_or_else(|| self.expected("a whole number"))?),
        };
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.error(format!("`{}` must be from {} to {}", self.name, range.start(), range.end()))
        })
    }

    pub(super) fn parse<T>(
        &self,
        parse: impl FnOnce(&'a str) -> std::result::Result<T, String>,
    ) -> Result<T> {
        parse(self.text()?).map_err(|message| self.error(message))
    }

    pub(super) fn choice<T: Clone>(&self, table: &[(&str, T)]) -> Result<T> {
        self.parse(|name| text::choose(self.name, name, table))
    }

    /// As `choice`, for a name that may well be a real thing which scheme files do not have.
    pub(super) fn supported<T: Clone>(&self, table: &[(&str, T)]) -> Result<T> {
        let known = table.iter().map(|(name, _)| *name);
        self.parse(|name| {
            text::choose(self.name, name, table)
                .map_err(|_| text::unsupported(self.name, name, known))
        })
    }

    /// Parses a duration like `300s` into milliseconds.
    pub(super) fn duration(&self) -> Result<i64> {
        let length = self.value.get_ref().as_str().and_then(parse::duration);
        let millis = length.and_then(|length| length.as_millis().try_into().ok());
        millis.filter(|millis| *millis <= Self::LONGEST_DURATION).ok_or_else(|| {
            self.error(format!(
                "`{}` must be a length of time like \"300s\" (in ms, s, min, h or d), up to a year",
                self.name
            ))
        })
    }

    /// Parses a size like `25MiB`, or a number of bytes.
    pub(super) fn size(&self) -> Result<usize> {
        const SIZES: std::ops::RangeInclusive<u64> = 1..=1 << 30;
        let text = self.value.get_ref().as_str();
        let rounded = |text| Some(parse::size(text)?.round() as u64);
        let bytes = text.map_or_else(|| self.number(SIZES).ok(), rounded);
        bytes.filter(|bytes| SIZES.contains(bytes)).map(|bytes| bytes as usize).ok_or_else(|| {
            self.error(format!("`{}` must be a size like \"25MiB\", up to 1 GiB", self.name))
        })
    }

    /// Returns an array's elements. Any other value counts as an array of one.
    pub(super) fn list(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..*self }).collect(),
            None => vec![*self],
        }
    }

    /// Reads a table, and refuses any field that is not listed.
    pub(super) fn table(&self, fields: &[&[&str]]) -> Result<Table<'a>> {
        self.any_table()?.deny_unknown_fields(fields)
    }

    /// Reads a table whose field names are chosen by the user.
    pub(super) fn any_table(&self) -> Result<Table<'a>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        Ok(Table {
            file: self.file,
            root: self.root,
            name: self.name,
            start: self.value.span().start,
            entries,
        })
    }
}

pub(super) fn header_name(name: &str) -> std::result::Result<HeaderName, String> {
    name.parse().map_err(|_| format!("{} is not a header name", text::quoted(name)))
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    file: &'a str,
    root: &'a DeTable<'a>,
    name: &'a str,
    start: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    pub(super) fn root(file: &'a str, entries: &'a DeTable<'a>) -> Self {
        Self { file, root: entries, name: "", start: 0, entries }
    }

    /// The top level of the file that this table is in.
    pub(super) fn top_level(&self) -> Self {
        Self::root(self.file, self.root)
    }

    pub(super) fn deny_unknown_fields(self, fields: &[&[&str]]) -> Result<Self> {
        let known = fields.concat();
        let unknown = self.entries.keys().filter(|key| !known.contains(&&**key.get_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let name: &str = key.get_ref();
        let message = if !self.name.is_empty() && top_level::contains(name) {
            format!("`{name}` is not a field of [{}]: move it above the first table", self.name)
        } else {
            text::unknown("field", name, known)
        };
        Err(error_at(self.file, key.span().start, message))
    }

    pub(super) fn error(&self, message: impl Display) -> ConfigError {
        error_at(self.file, self.start, message)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let Self { file, root, .. } = *self;
        self.entries.iter().map(move |(key, value)| Item { file, root, name: key.get_ref(), value })
    }

    pub(super) fn get(&self, name: &str) -> Option<Item<'a>> {
        self.items().find(|item| item.name == name)
    }

    pub(super) fn required(&self, name: &str) -> Result<Item<'a>> {
        self.get(name).ok_or_else(|| match self.name {
            "" => self.error(format!("the definition needs `{name}`")),
            table => self.error(format!("[{}] needs `{name}`", table.escape_debug())),
        })
    }

    /// Converts the field if it is present.
    pub(super) fn optional<T>(
        &self,
        name: &str,
        convert: impl FnOnce(&Item<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(name).as_ref().map(convert).transpose()
    }

    /// Converts each element of the field. An absent field is an empty list.
    pub(super) fn all<T>(
        &self,
        name: &str,
        convert: impl FnMut(&Item<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.get(name).map(|item| item.list()).unwrap_or_default().iter().map(convert).collect()
    }

    pub(super) fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.optional(name, Item::flag)?.unwrap_or(false))
    }

    pub(super) fn text_or(&self, name: &str, default: &str) -> Result<String> {
        Ok(self.optional(name, Item::text)?.unwrap_or(default).to_owned())
    }
}
