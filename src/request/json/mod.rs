//! Reads members of a JSON body as the text that was sent.

mod compact;
mod nesting;
mod reader;
mod scan;
mod sorted;
#[cfg(test)]
mod tests;
mod walk;

use std::borrow::Cow;
use std::fmt;

use memchr::memmem::Finder;

pub(crate) use self::reader::{ParsedBody, Reader};
pub(crate) use self::walk::{Walk, visit};
use super::limits::JSON_DEPTH;
use crate::text::quoted;
use crate::{Reason, Refusal};

/// Member names and array indexes, written with dots between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Path(Vec<String>);

impl Path {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let steps: Vec<String> = text.split('.').map(str::to_owned).collect();
        if steps.iter().any(|step| step.is_empty() || step.contains(['[', '$']))
            || steps.len() > JSON_DEPTH
        {
            return Err(format!("{} is not a JSON path like `data.items.0.id`", quoted(text)));
        }
        Ok(Self(steps))
    }

    /// The member's name, if this is a member of the object at `parent`, or of the outermost one.
    pub(crate) fn name_within(&self, parent: Option<&Self>) -> Option<&str> {
        let (name, above) = self.0.split_last()?;
        (above == parent.map_or(&[][..], |parent| &parent.0)).then_some(name)
    }

    /// Searches for the first step, as JSON with no needless escapes spells it. It gives `None`
    /// unless that is a plain name.
    pub(crate) fn finder(&self) -> Option<Finder<'static>> {
        let is_plain =
            |step: &&String| step.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_');
        self.0.first().filter(is_plain).map(|step| Finder::new(&string(step)).into_owned())
    }

    /// The path of a member of the object at `parent`, or of the outermost one.
    pub(crate) fn member(parent: Option<&Self>, name: &str) -> Self {
        let steps = parent.into_iter().flat_map(|parent| parent.0.iter().cloned());
        Self(steps.chain([name.to_owned()]).collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

pub(crate) fn malformed(cause: impl fmt::Display) -> Refusal {
    Reason::MalformedRequest.because(format!("The JSON cannot be read: {cause}."))
}

/// An object's members in the order sent. A repeated name is refused.
pub(crate) fn members(json: &[u8]) -> Result<Vec<(String, &[u8])>, Refusal> {
    Reader::default().members(json)
}

/// A string without its quotes and escapes, any other value as written, and nothing for `null`.
pub(crate) fn text(raw: &[u8]) -> Result<Option<Cow<'_, str>>, Refusal> {
    let raw = str::from_utf8(raw).map_err(malformed)?;
    (raw != "null").then(|| unquoted(raw)).transpose()
}

/// A string without its quotes and escapes, and any other value as written.
pub(crate) fn unquoted(raw: &str) -> Result<Cow<'_, str>, Refusal> {
    match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(plain) if memchr::memchr(b'\\', plain.as_bytes()).is_none() => Ok(plain.into()),
        Some(_) => serde_json::from_str::<String>(raw).map(Cow::from).map_err(malformed),
        None => Ok(raw.into()),
    }
}

/// `text` as a JSON string.
pub(crate) fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Where `part`, which must be a slice of `whole`, begins.
pub(crate) fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

/// Sets the value at `path`, adding members as needed, and leaves every other byte as it is.
pub(crate) fn set(json: &[u8], path: &Path, raw: &str) -> Result<Vec<u8>, Refusal> {
    fn walk(json: &[u8], steps: &[String], raw: &str) -> Result<Vec<u8>, Refusal> {
        let Some((step, rest)) = steps.split_first() else { return Ok(raw.into()) };
        let json = if json.is_empty() { b"{}" } else { json };
        if let Some(old) = Reader::default().child(json, step, false)? {
            let at = offset(json, old);
            return Ok([&json[..at], &walk(old, rest, raw)?, &json[at + old.len()..]].concat());
        }
        let comma = if members(json)?.is_empty() { "" } else { "," };
        let (open, close) = json.split_at(scan::trimmed(json).end - 1);
        let name = format!("{comma}{}:", string(step));
        Ok([open, name.as_bytes(), &walk(b"", rest, raw)?, close].concat())
    }
    walk(json, &path.0, raw)
}
