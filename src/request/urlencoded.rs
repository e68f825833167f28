//! Queries and form bodies.

use std::borrow::Cow;

use percent_encoding::{percent_decode, percent_encode_byte};

use super::limits::PARAMETERS;
use crate::{Reason, Refusal};

pub(crate) type Pair<'a> = (&'a [u8], &'a [u8]);

fn split(pair: &[u8]) -> Pair<'_> {
    memchr::memchr(b'=', pair).map_or((pair, &[]), |at| (&pair[..at], &pair[at + 1..]))
}

/// The names and values as sent. An empty piece between two `&` is skipped.
pub(crate) fn pairs(text: &[u8]) -> Result<impl Iterator<Item = Pair<'_>>, Refusal> {
    if memchr::memchr_iter(b'&', text).nth(PARAMETERS - 1).is_some() {
        return Err(Reason::MalformedRequest
            .because(format!("The request has over {PARAMETERS} parameters.")));
    }
    Ok(text.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()).map(split))
}

/// Undoes `%XX`.
pub(crate) fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(text).into()
}

/// Undoes `%XX`, and reads `+` as a space.
pub(crate) fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return decode(text);
    }
    decode(&crate::text::replace(text, b"+", b" ")).into_owned().into()
}

/// Escapes every byte but letters, digits and those in `keep`, in upper-case hex.
pub(crate) fn encode(bytes: &[u8], keep: &str) -> String {
    let mut text = String::with_capacity(bytes.len());
    for byte in bytes {
        if byte.is_ascii_alphanumeric() || (byte.is_ascii() && keep.as_bytes().contains(byte)) {
            text.push(char::from(*byte));
        } else {
            text.push_str(percent_encode_byte(*byte));
        }
    }
    text
}

/// What RFC 3986 leaves unescaped, besides letters and digits.
pub(crate) const UNRESERVED: &str = "-._~";

/// `text` with the pairs of this name, and their joining `&`, cut out.
pub(crate) fn without<'a>(text: &'a [u8], name: &str) -> Cow<'a, [u8]> {
    let all = || text.split(|byte| *byte == b'&');
    let keep = |pair: &&[u8]| decode(split(pair).0) != name.as_bytes();
    if all().all(|pair| keep(&pair)) {
        return text.into();
    }
    let mut rest = Vec::with_capacity(text.len());
    for pair in all().filter(keep) {
        rest.extend(pair.iter().chain(b"&"));
    }
    rest.pop();
    rest.into()
}

/// `text` with this pair last, in place of any other of its name.
pub(crate) fn with(text: &[u8], name: &str, value: &str) -> Vec<u8> {
    let rest = without(text, name);
    let and = if rest.is_empty() { "" } else { "&" };
    let [name, value] = [name, value].map(|text| encode(text.as_bytes(), UNRESERVED));
    [&rest, format!("{and}{name}={value}").as_bytes()].concat()
}
