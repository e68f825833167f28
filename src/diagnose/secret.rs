//! Mistakes with the secret, and in how it meets the message.

use zeroize::Zeroizing;

use super::attempt::{Attempt, Candidates, Keying, set};
use crate::crypto::{Method, SecretEncoding};
use crate::text;

pub(super) fn add(candidates: &mut Candidates, plain: &Attempt) {
    let method = plain.key_spec.method;
    if method.is_asymmetric() {
        return;
    }
    let strays = [
        ("secret-whitespace", "", "\n", "a trailing newline"),
        ("secret-whitespace", "", "\r\n", "a trailing CRLF"),
        ("secret-whitespace", "", "\r", "a trailing carriage return"),
        ("secret-whitespace", "", " ", "a trailing space"),
        ("secret-whitespace", "", "\t", "a trailing tab"),
        ("secret-whitespace", " ", "", "a leading space"),
        ("secret-whitespace", " ", " ", "a space at each end"),
        ("secret-whitespace", "\u{feff}", "", "a byte-order mark"),
        ("secret-quotes", "\"", "\"", "double quotes around it"),
        ("secret-quotes", "'", "'", "single quotes around it"),
    ];
    for (code, start, end, what) in strays {
        let (start, end) = (start.as_bytes(), end.as_bytes());
        let kind = if code == "secret-quotes" { "the quotes" } else { "the stray whitespace" };
        candidates.before(
            code,
            format!("The sender's secret has {what}. Remove {kind} where it is stored."),
            move |attempt| {
                let wrapped = [start, &attempt.secret, end].concat();
                set(&mut attempt.secret, wrapped)
            },
        );
        candidates.before(
            code,
            format!("The verifier's secret has {what}, and the sender's does not. Remove {kind}."),
            move |attempt| {
                let bare = attempt.secret.strip_prefix(start)?.strip_suffix(end)?.to_vec();
                set(&mut attempt.secret, bare)
            },
        );
    }
    prefixes(candidates, plain);
    encodings(candidates, plain);
    let keyings: &[_] = match method {
        Method::Hmac(_) => &[
            (
                Keying::Swapped,
                "key-and-message-swapped",
                "The HMAC's key and message were swapped. The secret is the key.",
            ),
            (
                Keying::NoSecret,
                "plain-hash",
                "The signature is a plain hash of the message, with no secret. Use an HMAC.",
            ),
            (
                Keying::SecretFirst,
                "plain-hash",
                "The signature is a plain hash of the secret followed by the message. Use an HMAC.",
            ),
            (
                Keying::SecretLast,
                "plain-hash",
                "The signature is a plain hash of the message followed by the secret. Use an HMAC.",
            ),
        ],
        Method::Hash(_) => {
            &[(Keying::Hmac, "hash", "The signature is an HMAC. This scheme wants a plain hash.")]
        }
        _ => &[],
    };
    for &(keying, code, sentence) in keyings {
        candidates.before(code, sentence, move |attempt| set(&mut attempt.keying, keying));
    }
}

/// A prefix is never quoted: the part before an underscore could be anything.
fn prefixes(candidates: &mut Candidates, plain: &Attempt) {
    if plain.key_spec.prefix.is_some() {
        candidates.before(
            "secret-prefix",
            "The sender kept the secret's prefix. Drop it first.",
            |attempt| {
                // As a lenient base64 decoder reads it.
                if attempt.key_spec.encoding == Some(SecretEncoding::Base64) {
                    attempt.secret = Zeroizing::new(text::replace(&attempt.secret, b"_", b"/"));
                }
                set(&mut attempt.key_spec.prefix, None)
            },
        );
        return;
    }
    for (at, _) in plain.secret.iter().enumerate().take(24).filter(|(_, byte)| **byte == b'_') {
        candidates.before(
            "secret-prefix",
            "The sender dropped the secret's prefix. The whole text is the key.",
            move |attempt| {
                let rest = attempt.secret.get(at + 1..)?.to_vec();
                set(&mut attempt.secret, rest)
            },
        );
    }
}

fn encodings(candidates: &mut Candidates, plain: &Attempt) {
    let name = |encoding| text::name_of(&encoding, SecretEncoding::NAMES);
    let wanted = plain.key_spec.encoding.unwrap_or(SecretEncoding::Utf8);
    let fix = match (wanted, &plain.key_spec.prefix) {
        (SecretEncoding::Utf8, _) => "Use its text as it is.".to_owned(),
        (_, None) => format!("Decode it from {} first.", name(wanted)),
        (_, Some(prefix)) => {
            format!("Drop the prefix {prefix:?} and decode the rest from {}.", name(wanted))
        }
    };
    candidates.before(
        "secret-not-decoded",
        format!("The sender used the secret's text as the key, not decoded. {fix}"),
        |attempt| {
            attempt.key_spec.prefix = None;
            set(&mut attempt.key_spec.encoding, SecretEncoding::Utf8)
        },
    );
    candidates.before(
        "secret-not-decoded",
        format!("The sender used the text after the secret's prefix, not decoded. {fix}"),
        |attempt| set(&mut attempt.key_spec.encoding, SecretEncoding::Utf8),
    );
    for encoding in [SecretEncoding::Hex, SecretEncoding::Base64] {
        let sentence = format!("The sender decoded the secret from {}. {fix}", name(encoding));
        candidates.before("secret-decoded", sentence.clone(), move |attempt| {
            set(&mut attempt.key_spec.encoding, encoding)
        });
        // One step in a sender's code, and what is not decodable alone is in no pair.
        candidates.before(
            "secret-decoded",
            sentence
                .replace("decoded the secret", "dropped the secret's prefix and decoded the rest"),
            move |attempt| {
                let rest = attempt.secret.rsplit(|byte| *byte == b'_').next()?.to_vec();
                attempt.secret = rest.into();
                set(&mut attempt.key_spec.encoding, encoding)
            },
        );
    }
}
