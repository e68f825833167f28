//! The encodings in which a secret's text can be given: UTF-8, hex, base64, PEM or escaped HTML.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use zeroize::Zeroizing;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SecretEncoding {
    Utf8,
    Hex,
    Base64,
    Pem,
    HtmlEscaped,
}

impl SecretEncoding {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("utf8", Self::Utf8),
        ("hex", Self::Hex),
        ("base64", Self::Base64),
        ("pem", Self::Pem),
        ("html-escaped", Self::HtmlEscaped),
    ];

    /// Returns `None` if the text is not in this encoding, or decodes to nothing.
    pub(crate) fn decode(self, text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = match self {
            Self::Utf8 => Zeroizing::new(text.to_vec()),
            Self::Hex => {
                let digits = text.strip_prefix(crate::text::ISSUED_SECRET_PREFIX.as_bytes());
                Zeroizing::new(const_hex::decode(digits.unwrap_or(text)).ok()?)
            }
            Self::Base64 => decode_base64(text)?,
            Self::Pem => decode_pem(text)?,
            Self::HtmlEscaped => Zeroizing::new(unescape_html(text)),
        };
        Some(bytes).filter(|bytes| !bytes.is_empty())
    }
}

pub(super) fn is_pem(text: &[u8]) -> bool {
    unquoted(text.trim_ascii()).unwrap_or(text).trim_ascii_start().starts_with(b"-----BEGIN ")
}

/// Whether the text is a JWK or a set of them.
pub(super) fn is_jwk(text: &[u8]) -> bool {
    let text = unquoted(text.trim_ascii()).unwrap_or(text).trim_ascii_start();
    let has = |name: &[u8]| memchr::memmem::find(text, name).is_some();
    text.starts_with(b"{") && (has(b"\"kty\"") || has(b"\"keys\""))
}

pub(super) fn is_several_pem(text: &[u8]) -> bool {
    memchr::memmem::find_iter(text, b"-----BEGIN ").count() > 1
}

/// What is inside the quotes, if the text is in quotes. Tools that read `.env` files differ on
/// whether they remove them.
pub(super) fn unquoted(text: &[u8]) -> Option<&[u8]> {
    const QUOTES: [(&str, &str); 5] =
        [("\"", "\""), ("'", "'"), ("`", "`"), ("“", "”"), ("‘", "’")];
    let inside = |(open, close): (&str, &str)| {
        text.strip_prefix(open.as_bytes())?.strip_suffix(close.as_bytes())
    };
    QUOTES.into_iter().find_map(inside)
}

/// Decodes the base64 between the `-----` lines, however it is wrapped or indented. A key that
/// was put on one line has spaces or the two characters `\n` for its line breaks, or nothing.
///
/// No PEM crate is used, because each would break a promise that `tests/pem.rs` checks:
///
/// - `pem` 4 and `rustls-pki-types` 1.16 copy a private key's text into a buffer that they free
///   without wiping it.
/// - `pem-rfc7468` 1 and `rustls-pki-types` refuse an indented key, as YAML files hold them.
/// - `pem` and `pem-rfc7468` refuse a blank line in the body.
fn decode_pem(text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    if !is_pem(text) || is_several_pem(text) {
        return None;
    }
    // The buffer has its full size from the start, because growing would leave a copy behind.
    let mut body = Zeroizing::new(Vec::with_capacity(text.len()));
    let text = unquoted(text.trim_ascii()).unwrap_or(text);
    // Base64 has no dashes, so they mark off the labels.
    let mut pieces =
        text.split(|byte| *byte == b'-').filter(|piece| !piece.trim_ascii().is_empty());
    let mut is_escaped = false;
    for byte in pieces.nth(1)? {
        let is_line_break = is_escaped && matches!(byte, b'n' | b'r');
        is_escaped = *byte == b'\\';
        body.extend(
            (!is_line_break && !is_escaped && !byte.is_ascii_whitespace()).then_some(*byte),
        );
    }
    decode_base64(&body)
}

/// The output buffer is wiped even if decoding fails halfway.
fn decode_base64(text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(vec![0; base64::decoded_len_estimate(text.len())]);
    let len = BASE64.decode_slice(text, &mut bytes).ok()?;
    bytes.truncate(len);
    Some(bytes)
}

fn unescape_html(mut text: &[u8]) -> Vec<u8> {
    const ENTITIES: [(&[u8], u8); 6] = [
        (b"&amp;", b'&'),
        (b"&lt;", b'<'),
        (b"&gt;", b'>'),
        (b"&quot;", b'"'),
        (b"&#039;", b'\''),
        (b"&#39;", b'\''),
    ];
    let mut plain = Vec::with_capacity(text.len());
    while let Some(first) = text.first() {
        let entity = ENTITIES.iter().find(|(entity, _)| text.starts_with(entity));
        let (len, byte) = entity.map_or((1, *first), |(entity, byte)| (entity.len(), *byte));
        plain.push(byte);
        text = &text[len..];
    }
    plain
}
