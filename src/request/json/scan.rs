//! Finds where the values of JSON begin and end, without checking them.
//!
//! serde_json cannot say where a value is without checking it, which would let a stranger make each
//! level of a path cost ten times as much as hashing the body. On text that is not valid JSON,
//! these functions give useless ranges but do not panic.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::value::RawValue;

use super::malformed;
use super::nesting::length_of_nested;
use crate::Refusal;
use crate::request::limits::PARAMETERS;
use crate::text::quoted;

pub(super) fn validate(json: &[u8]) -> Result<(), Refusal> {
    serde_json::from_slice::<&RawValue>(json).map(drop).map_err(malformed)
}

/// ASCII's white space also has the form feed, which JSON does not allow.
#[inline]
pub(super) fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

/// Where the value is, without the white space around it.
pub(super) fn trimmed(json: &[u8]) -> Range<usize> {
    let is_text = |byte: &u8| !is_space(byte);
    let Some(start) = json.iter().position(is_text) else { return 0..0 };
    start..json.iter().rposition(is_text).unwrap_or(start) + 1
}

/// The first position from `at` that is not white space or the punctuation between values.
#[inline]
pub(super) fn next_token(json: &[u8], at: usize) -> usize {
    let rest = json.get(at..).unwrap_or_default();
    at + rest.iter().take_while(|byte| matches!(byte, 0..=b' ' | b',' | b':')).count()
}

/// The end of the value that begins at `start`.
#[inline]
pub(super) fn end_of_value(json: &[u8], start: usize) -> usize {
    let rest = json.get(start..).unwrap_or_default();
    let length = match rest.first() {
        Some(b'"' | b'[' | b'{') => length_of_nested(rest),
        _ => rest.iter().position(|byte| matches!(byte, 0..=b' ' | b',' | b']' | b'}')),
    };
    start + length.unwrap_or(rest.len())
}

/// Whether the object or array has no more values from `at`.
pub(super) fn is_at_end(json: &[u8], at: usize) -> bool {
    matches!(json.get(at), None | Some(b']' | b'}'))
}

/// The name of the member that begins at `start`, and where that name ends.
#[inline]
pub(super) fn name(json: &[u8], start: usize) -> Result<(Cow<'_, [u8]>, usize), Refusal> {
    let text = json.get(start + 1..).unwrap_or_default();
    match text.iter().position(|byte| matches!(byte, b'"' | b'\\')) {
        Some(length) if text[length] == b'"' => Ok((text[..length].into(), start + length + 2)),
        _ => {
            let end = end_of_value(json, start);
            let name: String = serde_json::from_slice(&json[start..end]).map_err(malformed)?;
            Ok((name.into_bytes().into(), end))
        }
    }
}

pub(super) fn too_many_members() -> Refusal {
    malformed(format!("an object has over {PARAMETERS} members"))
}

/// Parsers disagree on which copy of a name counts, so the handler might read the one that was not
/// signed.
pub(super) fn repeated(name: &[u8]) -> Refusal {
    malformed(format!("the member {} is repeated", quoted(&String::from_utf8_lossy(name))))
}

/// A member of an object, or an element of an array, by its place in the parent.
pub(super) struct Child {
    /// It is empty for an element.
    pub(super) name: Box<[u8]>,
    pub(super) value: Range<usize>,
}

/// An object's members in the order sent. A repeated name is refused.
pub(super) fn members(object: &[u8]) -> Result<Vec<Child>, Refusal> {
    let (mut members, mut at) = (Vec::new(), next_token(object, 1));
    while !is_at_end(object, at) {
        if members.len() == PARAMETERS {
            return Err(too_many_members());
        }
        let (name, name_end) = name(object, at)?;
        let start = next_token(object, name_end);
        let end = end_of_value(object, start);
        members.push(Child { name: name.into(), value: start..end });
        at = next_token(object, end);
    }
    let mut names: Vec<&[u8]> = members.iter().map(|member| &*member.name).collect();
    names.sort_unstable();
    match names.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(repeated(pair[0])),
        None => Ok(members),
    }
}

/// The first `max` elements of an array.
pub(super) fn elements(array: &[u8], max: usize) -> Vec<Child> {
    let (mut elements, mut at) = (Vec::new(), next_token(array, 1));
    while elements.len() < max && !is_at_end(array, at) {
        let end = end_of_value(array, at);
        elements.push(Child { name: Box::default(), value: at..end });
        at = next_token(array, end);
    }
    elements
}
