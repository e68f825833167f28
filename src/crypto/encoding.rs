//! How bytes are spelled as text.

use base64::Engine;
use base64::engine::general_purpose::{
    STANDARD_PAD_INDIFFERENT as BASE64, URL_SAFE_NO_PAD_INDIFFERENT as BASE64URL,
};
use smallvec::{SmallVec, smallvec};

/// A decoded signature. Every MAC fits without an allocation.
pub(crate) type Signature = SmallVec<[u8; 64]>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Hex,
    HexUpper,
    Base64,
    Base64Url,
    Base64OfHex,
    Text,
}

impl Encoding {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("hex", Self::Hex),
        ("hex-upper", Self::HexUpper),
        ("base64", Self::Base64),
        ("base64url", Self::Base64Url),
        ("base64-of-hex", Self::Base64OfHex),
        ("text", Self::Text),
    ];

    pub(crate) fn encode(self, bytes: &[u8]) -> String {
        match self {
            Self::Hex => const_hex::encode(bytes),
            Self::HexUpper => const_hex::encode_upper(bytes),
            Self::Base64 => BASE64.encode(bytes),
            Self::Base64Url => BASE64URL.encode(bytes),
            Self::Base64OfHex => BASE64.encode(const_hex::encode(bytes)),
            Self::Text => String::from_utf8_lossy(bytes).into_owned(),
        }
    }

    /// Hex may be in either case, and base64 with or without its padding.
    pub(crate) fn decode(self, text: &[u8]) -> Option<Signature> {
        match self {
            Self::Hex | Self::HexUpper => decode_hex(text),
            Self::Base64 => decode_base64(&BASE64, text),
            Self::Base64Url => decode_base64(&BASE64URL, text),
            Self::Base64OfHex => decode_hex(&decode_base64(&BASE64, text)?),
            Self::Text => Some(SmallVec::from_slice(text)),
        }
    }
}

fn decode_hex(text: &[u8]) -> Option<Signature> {
    // `const_hex` would skip a `0x`, which no scheme here allows.
    if matches!(text, [b'0', b'x' | b'X', ..]) {
        return None;
    }
    let mut bytes = zeroes(text.len() / 2);
    const_hex::decode_to_slice(text, &mut bytes).ok().map(|()| bytes)
}

fn zeroes(len: usize) -> Signature {
    if len <= 64 { SmallVec::from_buf_and_len([0; 64], len) } else { smallvec![0; len] }
}

fn decode_base64(engine: &impl Engine, text: &[u8]) -> Option<Signature> {
    let mut bytes = zeroes(base64::decoded_len_estimate(text.len()));
    let len = engine.decode_slice(text, &mut bytes).ok()?;
    bytes.truncate(len);
    Some(bytes)
}
