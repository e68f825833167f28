//! Finds the named values in a text: parameters, JSON members, XML elements and a form's parts.
//!
//! The text may be malformed, cut short, or one format inside another, so it is not parsed.

use std::ops::Range;

use memchr::memmem;

use crate::request::urlencoded;

const LONGEST_NAME: usize = 64;
const LONGEST_PART_HEAD: usize = 512;

/// The place of each value whose name `classify` knows, with what it made of that name.
pub(super) fn find<K>(
    text: &[u8],
    classify: &impl Fn(&str) -> Option<K>,
) -> Vec<(Range<usize>, K)> {
    let is_form = !text.trim_ascii().iter().any(|byte| b"\"<> \n".contains(byte));
    let mut found = scan(text, is_form, classify);
    // A parameter may hold JSON or a URL.
    if memchr::memchr(b'%', text).is_some() {
        let (decoded, places) = decode(text);
        let inner = scan(&decoded, false, classify).into_iter();
        found.extend(inner.map(|(value, kind)| (places[value.start]..places[value.end], kind)));
    }
    found
}

/// The text without its percent-escapes, and where each of its bytes and its end came from.
fn decode(text: &[u8]) -> (Vec<u8>, Vec<usize>) {
    let (mut decoded, mut places, mut at) = (Vec::new(), Vec::new(), 0);
    while let Some(byte) = text.get(at) {
        places.push(at);
        let escape = text.get(at..at + 3).filter(|_| *byte == b'%').map(urlencoded::decode);
        let (byte, length) = match escape.as_deref() {
            Some([byte]) => (*byte, 3),
            _ => (if *byte == b'+' { b' ' } else { *byte }, 1),
        };
        decoded.push(byte);
        at += length;
    }
    places.push(text.len());
    (decoded, places)
}

fn scan<K>(
    text: &[u8],
    is_form: bool,
    classify: &impl Fn(&str) -> Option<K>,
) -> Vec<(Range<usize>, K)> {
    let (mut found, mut at) = (Vec::new(), 0);
    while let Some(offset) = memchr::memchr3(b'=', b':', b'>', &text[at..]) {
        let (before, after) = (&text[..at + offset], &text[at + offset + 1..]);
        at += offset + 1;
        let field = match text[at - 1] {
            b'=' if before.ends_with(b"form-data; name") => part(after, classify),
            b'=' => classify(name_ending(before)).map(|kind| (parameter(after, is_form), kind)),
            b':' => quoted_name(before).and_then(classify).map(|kind| (member(after), kind)),
            _ => tag_name(before).and_then(classify).map(|kind| (element(after), kind)),
        };
        if let Some((value, kind)) = field.filter(|(value, _)| !value.is_empty()) {
            found.push((at + value.start..at + value.end, kind));
            at += value.end;
        }
    }
    found
}

fn name_ending(text: &[u8]) -> &str {
    let is_of_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_-.[]".contains(byte);
    let length = text.iter().rev().take(LONGEST_NAME).take_while(is_of_name).count();
    str::from_utf8(&text[text.len() - length..]).unwrap_or_default()
}

fn quoted_name(before: &[u8]) -> Option<&str> {
    let [name @ .., b'"' | b'\''] = before.trim_ascii_end() else { return None };
    let escapes = name.iter().rev().take_while(|byte| **byte == b'\\').count();
    Some(name_ending(&name[..name.len() - escapes]))
}

fn tag_name(before: &[u8]) -> Option<&str> {
    let start = before.iter().rev().take(4 * LONGEST_NAME).position(|byte| *byte == b'<')?;
    let tag = &before[before.len() - start..];
    let is_opening = !tag.starts_with(b"/") && !tag.ends_with(b"/") && !tag.contains(&b'>');
    is_opening.then(|| name_ending(&tag[..until(tag, b" \t\r\n")]))
}

fn until(text: &[u8], ends: &[u8]) -> usize {
    text.iter().position(|byte| ends.contains(byte)).unwrap_or(text.len())
}

/// The inside of the string that the text begins with. In JSON within JSON, its quotes are escaped.
fn string(text: &[u8]) -> Option<Range<usize>> {
    let escapes = text.iter().take_while(|byte| **byte == b'\\').count();
    let quote = text.get(escapes).filter(|byte| b"\"'".contains(byte))?;
    let (start, mut backslashes) = (escapes + 1, 0);
    for (at, byte) in text.iter().enumerate().skip(start) {
        if byte == quote && backslashes % (2 * escapes + 2) == escapes {
            return Some(start..at - escapes);
        }
        backslashes = if *byte == b'\\' { backslashes + 1 } else { 0 };
    }
    Some(start..text.len())
}

fn parameter(after: &[u8], is_form: bool) -> Range<usize> {
    if is_form {
        return 0..until(after, b"&\r\n");
    }
    // A quote right after the sign may also be the end of a link whose value is empty.
    let is_a_value = |value: &Range<usize>| !after[value.clone()].starts_with(b">");
    string(after).filter(is_a_value).unwrap_or_else(|| 0..until(after, b"&\"'<>\\ \t\r\n"))
}

fn member(after: &[u8]) -> Range<usize> {
    let value = after.trim_ascii_start();
    let inside = string(value).unwrap_or_else(|| match value {
        [b'0'..=b'9', ..] => 0..until(value, b",}] \t\r\n"),
        [b'[', rest @ ..] if rest.trim_ascii_start().starts_with(b"\"") => 1..until(value, b"]"),
        _ => 0..0,
    });
    let start = after.len() - value.len();
    start + inside.start..start + inside.end
}

fn element(after: &[u8]) -> Range<usize> {
    const CDATA: &[u8] = b"<![CDATA[";
    if after.starts_with(CDATA) {
        return CDATA.len()..memmem::find(after, b"]]>").unwrap_or(after.len());
    }
    let end = until(after, b"<");
    if after[..end].trim_ascii().is_empty() { 0..0 } else { 0..end }
}

fn part<K>(after: &[u8], classify: impl Fn(&str) -> Option<K>) -> Option<(Range<usize>, K)> {
    let head = &after[..after.len().min(LONGEST_PART_HEAD)];
    let name = string(head).unwrap_or(0..until(head, b";\r\n"));
    let kind = classify(name_ending(&head[name]))?;
    let start = memmem::find(head, b"\r\n\r\n")? + 4;
    let length = memmem::find(&after[start..], b"\r\n--").unwrap_or(after.len() - start);
    Some((start..start + length, kind))
}
