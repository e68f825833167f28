//! One JSON value as text, and the refusal of JSON that cannot be read.

use std::borrow::Cow;
use std::fmt;

use crate::{Reason, Refusal};

pub(crate) fn malformed(cause: impl fmt::Display) -> Refusal {
    Reason::MalformedRequest.because(format!("The JSON cannot be read: {cause}."))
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
