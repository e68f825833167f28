//! Mistakes with the secret, and with how it is combined with the message.

use zeroize::Zeroizing;

use super::attempt::{Attempt, Candidates, KeyUse, set};
use crate::crypto::{Method, SecretEncoding};
use crate::text;

pub(super) fn add(candidates: &mut Candidates, baseline: &Attempt) {
    let method = baseline.key_spec.method;
    if method.is_asymmetric() {
        return;
    }
    let stray_characters = [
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
    for (code, start, end, what) in stray_characters {
        let (start, end) = (start.as_bytes(), end.as_bytes());
        let kind = if code == "secret-quotes" { "the quotes" } else { "the stray whitespace" };
        candidates.edit_request(
            code,
            format!("The sender's secret has {what}. Remove {kind} where it is stored."),
            move |attempt| {
                let wrapped = [start, &attempt.secret, end].concat();
                set(&mut attempt.secret, wrapped)
            },
        );
        candidates.edit_request(
            code,
            format!("The verifier's secret has {what}, and the sender's does not. Remove {kind}."),
            move |attempt| {
                let bare = attempt.secret.strip_prefix(start)?.strip_suffix(end)?.to_vec();
                set(&mut attempt.secret, bare)
            },
        );
    }
    candidates.edit_request(
        "secret-in-base64",
        "The verifier's secret is still in base64, as in a Kubernetes manifest. Decode it where it is stored.",
        |attempt| {
            // Random bytes would be a key that the sender decoded, and not a secret's own text.
            let decoded = SecretEncoding::Base64.decode(&attempt.secret)?;
            let text = Some(decoded.trim_ascii()).filter(|it| it.iter().all(u8::is_ascii_graphic))?;
            set(&mut attempt.secret, text.to_vec())
        },
    );
    prefixes(candidates, baseline);
    encodings(candidates, baseline);
    let key_uses: &[_] = match method {
        Method::Hmac(_) => &[
            (
                KeyUse::Swapped,
                "key-and-message-swapped",
                "The HMAC's key and message were swapped. The secret is the key.",
            ),
            (
                KeyUse::NoSecret,
                "plain-hash",
                "The signature is a plain hash of the message, with no secret. Use an HMAC.",
            ),
            (
                KeyUse::SecretFirst,
                "plain-hash",
                "The signature is a plain hash of the secret followed by the message. Use an HMAC.",
            ),
            (
                KeyUse::SecretLast,
                "plain-hash",
                "The signature is a plain hash of the message followed by the secret. Use an HMAC.",
            ),
        ],
        Method::Hash(_) => {
            &[(KeyUse::Hmac, "hash", "The signature is an HMAC. This scheme wants a plain hash.")]
        }
        _ => &[],
    };
    for &(key_use, code, sentence) in key_uses {
        candidates.edit_request(code, sentence, move |attempt| set(&mut attempt.key_use, key_use));
    }
}

/// These sentences never quote the prefix, because the text before an underscore may be secret.
fn prefixes(candidates: &mut Candidates, baseline: &Attempt) {
    if baseline.key_spec.prefix.is_some() {
        candidates.edit_request(
            "secret-prefix",
            "The sender kept the secret's prefix. Drop it first.",
            |attempt| {
                // A lenient base64 decoder reads the prefix's `_` as `/`.
                if attempt.key_spec.encoding == Some(SecretEncoding::Base64) {
                    attempt.secret =
                        Zeroizing::new(text::replace(&attempt.secret, b"_", b"/").into_owned());
                }
                set(&mut attempt.key_spec.prefix, None)
            },
        );
        return;
    }
    for (at, _) in baseline.secret.iter().enumerate().take(24).filter(|(_, byte)| **byte == b'_') {
        candidates.edit_request(
            "secret-prefix",
            "The sender dropped the secret's prefix. The whole text is the key.",
            move |attempt| {
                let rest = attempt.secret.get(at + 1..)?.to_vec();
                set(&mut attempt.secret, rest)
            },
        );
    }
}

fn encodings(candidates: &mut Candidates, baseline: &Attempt) {
    let name = |encoding| text::name_of(&encoding, SecretEncoding::NAMES);
    let wanted = baseline.key_spec.encoding.unwrap_or(SecretEncoding::Utf8);
    let fix = match (wanted, &baseline.key_spec.prefix) {
        (SecretEncoding::Utf8, _) => "Use its text as it is.".to_owned(),
        (_, None) => format!("Decode it from {} first.", name(wanted)),
        (_, Some(prefix)) => {
            format!("Drop the prefix {prefix:?} and decode the rest from {}.", name(wanted))
        }
    };
    candidates.edit_request(
        "secret-not-decoded",
        format!("The sender used the secret's text as the key, not decoded. {fix}"),
        |attempt| {
            attempt.key_spec.prefix = None;
            set(&mut attempt.key_spec.encoding, SecretEncoding::Utf8)
        },
    );
    candidates.edit_request(
        "secret-not-decoded",
        format!("The sender used the text after the secret's prefix, not decoded. {fix}"),
        |attempt| set(&mut attempt.key_spec.encoding, SecretEncoding::Utf8),
    );
    for encoding in [SecretEncoding::Hex, SecretEncoding::Base64] {
        let sentence = format!("The sender decoded the secret from {}. {fix}", name(encoding));
        candidates.edit_request("secret-decoded", sentence.clone(), move |attempt| {
            set(&mut attempt.key_spec.encoding, encoding)
        });
        // Dropping the prefix and decoding count as one mistake here. The search would not find
        // them as a pair, because decoding alone fails and so is never paired.
        candidates.edit_request(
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
