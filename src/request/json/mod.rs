//! Reads members of a JSON body as the text that was sent.

mod compact;
mod nesting;
mod path;
mod reader;
mod scan;
mod sorted;
#[cfg(test)]
mod tests;
mod value;
mod walk;

pub(crate) use self::path::Path;
pub(crate) use self::reader::{ParsedBody, Reader};
pub(crate) use self::value::{malformed, offset, string, text, unquoted};
pub(crate) use self::walk::Walk;
#[cfg(any(test, feature = "postgres", feature = "sqlite"))]
pub(crate) use self::walk::visit;
use crate::Refusal;

/// An object's members in the order sent. A repeated name is refused.
pub(crate) fn members(json: &[u8]) -> Result<Vec<(String, &[u8])>, Refusal> {
    Reader::default().members(json)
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
