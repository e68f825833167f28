//! Builds the message that the page must sign. Only the page has the secrets, so the message is
//! built with dummy secrets, and the places where they appear are marked.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use serde::Serialize;

use crate::crypto::{Encoding, Hash, Method};
use crate::request::RequestView;
use crate::scheme::{Credentials, Definition, MessageInput, Sink};
use crate::text::split;
use crate::{Refusal, SignError};

pub(super) const NEEDS_SECRET: &str =
    "its message holds a value that is computed from the secret or the passphrase";

/// Two pairs of a secret and a passphrase. They have mixed case and punctuation, so that every
/// filter changes them.
const DUMMY_SECRETS: [[&[u8]; 2]; 2] = [
    [b"First \"Secret\" %41+/5e1f", b"First \"Passphrase\" %41+/5e1f"],
    [b"Other \"Secret\" %41+/c7a9", b"Other \"Passphrase\" %41+/c7a9"],
];

#[derive(PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Message {
    pieces: Vec<Piece>,
    /// The HMAC key starts as this prefix followed by the secret. For each of `key_steps` in turn,
    /// the key is then replaced by the HMAC of that step under it.
    key_prefix: &'static str,
    key_steps: Vec<String>,
}

#[derive(PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
enum Piece {
    /// Fixed bytes, in base64.
    Bytes(String),
    Secret,
    Passphrase,
}

/// Collects the signed bytes, and the credential scope if the scheme is SigV4.
#[derive(Default)]
struct Collected {
    bytes: Vec<u8>,
    scope: String,
}

impl Sink for Collected {
    fn put(&mut self, label: &str, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        if label == "scope" {
            self.scope = String::from_utf8_lossy(bytes).into_owned();
        }
    }
}

impl Message {
    /// Returns `None` if the message holds a value computed from a secret, and not the secret
    /// itself. That shows as a difference between the messages for the two dummy secrets.
    ///
    /// An ambiguous call is not refused here, so that the visitor sees the API's own refusal.
    pub(super) fn of(scheme: &Definition, view: &RequestView<'_>) -> Result<Option<Self>, Refusal> {
        let credentials = scheme.engine.read(view)?;
        let [first, other] = DUMMY_SECRETS.map(|[secret, passphrase]| {
            Self::write(
                scheme,
                &MessageInput { secret, passphrase, ..MessageInput::redacted(view, &credentials) },
            )
        });
        let first = first?;
        Ok((first == other?).then_some(first))
    }

    fn write(scheme: &Definition, input: &MessageInput<'_>) -> Result<Self, Refusal> {
        let mut collected = Collected::default();
        scheme.engine.write(input, &mut collected)?;
        // Only SigV4 derives its key.
        let (key_prefix, key_steps) = match scheme.engine.derive_key(input) {
            Some(_) => ("AWS4", collected.scope.split('/').map(str::to_owned).collect()),
            None => ("", Vec::new()),
        };
        Ok(Self { pieces: pieces(&collected.bytes, input), key_prefix, key_steps })
    }
}

fn pieces(bytes: &[u8], input: &MessageInput<'_>) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for between_secrets in split(bytes, input.secret) {
        for plain in split(between_secrets, input.passphrase) {
            pieces.extend([Piece::Bytes(BASE64.encode(plain)), Piece::Passphrase]);
        }
        pieces.pop();
        pieces.push(Piece::Secret);
    }
    pieces.pop();
    pieces
}

/// Returns the encoding of the passphrase's HMAC, if the scheme sends that instead of the
/// passphrase.
///
/// The scheme describes this with a template, so it is recognized by its output for dummy secrets.
pub(super) fn passphrase_encoding(
    scheme: &Definition,
    view: &RequestView<'_>,
) -> Result<Option<Encoding>, SignError> {
    let ([secret, passphrase], none) = (DUMMY_SECRETS[0], Credentials::default());
    let input = MessageInput { secret, passphrase, ..MessageInput::redacted(view, &none) };
    let Some(made) = scheme.engine.passphrase(&input)?.filter(|made| **made != passphrase) else {
        return Ok(None);
    };
    let hash = if let Method::Hmac(hash) = scheme.key_spec.method { hash } else { Hash::Sha256 };
    let mac = hash.keyed(secret).over(passphrase);
    let mut encodings = Encoding::NAMES.iter().map(|(_, encoding)| *encoding);
    let found = encodings.find(|encoding| encoding.encode(mac.bytes()).as_bytes() == *made);
    found.map(Some).ok_or_else(|| {
        SignError("The page can send a passphrase only as it is, or as its HMAC.".into())
    })
}
