//! Queries and form bodies.

use std::array::from_fn;
use std::borrow::Cow;
use std::hint::select_unpredictable;
use std::str::Utf8Error;
use std::sync::LazyLock;

use smallvec::{SmallVec, smallvec};

use super::limits::PARAMETERS;
use crate::text::has_byte;
use crate::{Reason, Refusal};

pub(crate) type Pair<'a> = (&'a [u8], &'a [u8]);

fn split(pair: &[u8]) -> Pair<'_> {
    memchr::memchr(b'=', pair).map_or((pair, &[]), |at| (&pair[..at], &pair[at + 1..]))
}

/// The names and values as sent. An empty piece between two `&` is skipped.
pub(crate) fn pairs(text: &[u8]) -> Result<impl Iterator<Item = Pair<'_>>, Refusal> {
    if text.len() >= PARAMETERS && memchr::memchr_iter(b'&', text).nth(PARAMETERS - 1).is_some() {
        return Err(Reason::MalformedRequest
            .because(format!("The request has over {PARAMETERS} parameters.")));
    }
    Ok(pieces(text).filter(|pair| !pair.is_empty()).map(split))
}

/// What stands between the `&`s.
fn pieces(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b'&', text).chain([text.len()]);
    ends.map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

/// Whether `sent` is `name` once decoded. One that is too long for that is not decoded at all.
pub(crate) fn spells(sent: &[u8], name: &str) -> bool {
    sent.len() <= 3 * name.len() && decode(sent) == name.as_bytes()
}

/// Undoes `%XX`.
pub(crate) fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    decode_if(text, |_| true)
}

/// Undoes the escapes of the bytes that `is_wanted` accepts.
///
/// `percent_encoding` cannot choose among escapes. It also branches on each byte, which a stranger's
/// mix of escapes makes several times slower than this.
pub(crate) fn decode_if(text: &[u8], is_wanted: impl Fn(u8) -> bool) -> Cow<'_, [u8]> {
    if text.len() < 3 || !has_byte(text, b'%') {
        return text.into();
    }
    let digit = |byte: u8| (byte & 15) + 9 * (byte >> 6);
    // The first loop decodes each escape over its `%`, and compiles to vector instructions. The
    // second drops the digits.
    let (mut out, mut length) = (text.to_vec(), 0);
    let mut escapes: SmallVec<[bool; 64]> = smallvec![false; text.len() + 1];
    let digits = text[1..].iter().zip(&text[2..]);
    for ((byte, is_escape), (high, low)) in out.iter_mut().zip(&mut escapes[2..]).zip(digits) {
        let value = digit(*high) << 4 | digit(*low);
        *is_escape =
            (*byte == b'%') & high.is_ascii_hexdigit() & low.is_ascii_hexdigit() & is_wanted(value);
        *byte = select_unpredictable(*is_escape, value, *byte);
    }
    for (at, before) in escapes.windows(2).enumerate() {
        out[length] = out[at];
        length += usize::from(!(before[0] | before[1]));
    }
    out.truncate(length);
    out.into()
}

/// As `decode`, if the result is UTF-8.
pub(crate) fn decode_text(text: &[u8]) -> Result<Cow<'_, str>, Utf8Error> {
    match decode(text) {
        Cow::Borrowed(plain) => str::from_utf8(plain).map(Cow::from),
        Cow::Owned(decoded) => {
            String::from_utf8(decoded).map(Cow::from).map_err(|it| it.utf8_error())
        }
    }
}

/// Undoes `%XX`, and reads `+` as a space.
pub(crate) fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !has_byte(text, b'+') {
        return decode(text);
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    match decode(&spaced) {
        Cow::Owned(decoded) => decoded.into(),
        Cow::Borrowed(_) => spaced.into(),
    }
}

/// Escapes every byte but letters, digits and those in `keep`, in upper-case hex.
pub(crate) fn encode(bytes: &[u8], keep: &str) -> String {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    static LETTERS_AND_DIGITS: LazyLock<[bool; 256]> =
        LazyLock::new(|| from_fn(|byte| (byte as u8).is_ascii_alphanumeric()));
    let mut kept = *LETTERS_AND_DIGITS;
    keep.bytes().filter(u8::is_ascii).for_each(|byte| kept[usize::from(byte)] = true);
    let escapes = bytes.iter().filter(|byte| !kept[usize::from(**byte)]).count();
    let (mut out, mut length) = (vec![0; bytes.len() + 2 * escapes + 2], 0);
    for &byte in bytes {
        // Each byte is written as an escape, of which the next byte overwrites what is not needed.
        let is_kept = kept[usize::from(byte)];
        let [high, low] = [byte >> 4, byte & 15].map(|digit| HEX[usize::from(digit)]);
        out[length..length + 3].copy_from_slice(&[
            select_unpredictable(is_kept, byte, b'%'),
            high,
            low,
        ]);
        length += select_unpredictable(is_kept, 1, 3);
    }
    out.truncate(length);
    String::from_utf8(out).unwrap_or_default()
}

/// What RFC 3986 leaves unescaped, besides letters and digits.
pub(crate) const UNRESERVED: &str = "-._~";

/// `text` with the pairs of this name, and their joining `&`, cut out.
pub(crate) fn without<'a>(text: &'a [u8], name: &str) -> Cow<'a, [u8]> {
    let all = || pieces(text);
    let keep = |pair: &&[u8]| !spells(split(pair).0, name);
    if all().all(|pair| keep(&pair)) {
        return text.into();
    }
    let mut rest = Vec::with_capacity(text.len());
    for pair in all().filter(keep) {
        rest.extend_from_slice(pair);
        rest.push(b'&');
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

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

    use super::*;

    #[test]
    fn escapes_are_undone_and_made_as_the_usual_crate_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut byte =
                || if random.bool() { b"%%2aF"[random.usize(..5)] } else { random.u8(..) };
            let text: Vec<u8> = (0..12).map(|_| byte()).collect();
            assert_eq!(decode(&text), Cow::from(percent_decode(&text)));
            const ESCAPED: &percent_encoding::AsciiSet =
                &NON_ALPHANUMERIC.remove(b'~').remove(b'-');
            assert_eq!(encode(&text, "~-"), percent_encode(&text, ESCAPED).to_string());
        }
        assert_eq!(&*decode_if(b"%2F%41%2f%", |byte| byte == b'/'), b"/%41/%");
    }
}
