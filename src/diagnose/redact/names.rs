//! Which names of headers, parameters and members stand for a credential.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::scheme::{Definition, Place};
use crate::schemes;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Secret,
    /// It reveals no secret, but may let its request be sent again.
    Signature,
    /// It is a secret, unless its value is a currency.
    Token,
}

/// What a name ends in says what it is, so `secret_name` and `tokenization_method` are no secrets.
const SECRET_ENDINGS: &[&str] = &[
    "secret",
    "secrets",
    "password",
    "passwords",
    "passwd",
    "pwd",
    "passphrase",
    "passcode",
    "apikey",
    "apikeys",
    "accesskey",
    "privatekey",
    "secretkey",
    "signingkey",
    "encryptionkey",
    "masterkey",
    "credential",
    "credentials",
    "jwt",
    "cvc",
    "cvv",
    "accesstoken",
    "refreshtoken",
    "apitoken",
    "authtoken",
    "idtoken",
    "sessiontoken",
    "secrettoken",
    "verifytoken",
    "verificationtoken",
];
/// These only say which form or copy of a value it is.
const QUALIFIERS: &[&str] =
    &["v", "sha", "base", "b", "hex", "value", "confirmation", "confirm", "old", "new", "hash"];
/// Anywhere in a name in the head, these suggest a credential. In a body they are ordinary words.
const SECRET_WORDS: &[&str] = &[
    "secret",
    "token",
    "password",
    "key",
    "auth",
    "authorization",
    "authentication",
    "pass",
    "cookie",
    "credential",
    "session",
    "sessionid",
    "verif",
    "verify",
    "verifier",
    "verification",
];
const SIGNATURE_WORDS: &[&str] = &["signature", "sig", "sign", "hmac"];
/// These are needed to follow a diagnosis, and are no credentials.
const HARMLESS_ENDINGS: &[&str] = &[
    "timestamp",
    "nonce",
    "appid",
    "keyid",
    "idempotencykey",
    "algo",
    "algorithm",
    "method",
    "type",
    "version",
];

/// A refused request may be in another scheme than its route's.
static BUILT_IN: LazyLock<HashSet<String>> = LazyLock::new(|| {
    schemes::names().flat_map(schemes::by_name).flat_map(|scheme| of_scheme(&scheme.0)).collect()
});

/// The names of a scheme's credentials, in lower case.
pub(super) fn of_scheme(scheme: &Definition) -> Vec<String> {
    let of_handshakes =
        scheme.handshakes.iter().flat_map(|it| it.token.iter().chain(&it.offered_secret));
    let places = scheme.engine.secret_places(true).into_iter();
    let names = places.chain(of_handshakes.flat_map(|it| &it.places)).map(|place| match place {
        Place::Header(name) => name.to_string(),
        Place::Query(name) | Place::Form(name) | Place::FormData(name) => name.clone(),
        Place::Json(path) => path.to_string().rsplit('.').next().unwrap_or_default().to_owned(),
    });
    let headers = scheme.engine.sensitive_headers();
    names
        .map(|name| name.to_ascii_lowercase())
        .chain(headers.iter().map(ToString::to_string))
        .collect()
}

/// The words of `clientSecret`, `client_secret` or `Client-Secret-2`, in lower case.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower_case) = (String::new(), false);
    for character in name.chars() {
        if follows_lower_case && character.is_ascii_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if character.is_ascii_alphabetic() {
            character.to_ascii_lowercase()
        } else {
            ' '
        });
        follows_lower_case = character.is_ascii_lowercase();
    }
    spaced.split_whitespace().map(String::from).collect()
}

pub(super) fn kind_of(name: &str, is_in_head: bool) -> Option<Kind> {
    let all = words(name);
    let end = all.iter().rposition(|word| !QUALIFIERS.contains(&&**word)).map_or(0, |at| at + 1);
    let (joined, last) = (all[..end].concat(), all[..end].last().map_or("", String::as_str));
    let ends_in = |endings: &[&str]| endings.iter().any(|ending| joined.ends_with(ending));
    let has_word = |words: &[&str]| is_in_head && all.iter().any(|word| words.contains(&&**word));
    if ends_in(SECRET_ENDINGS) {
        Some(Kind::Secret)
    } else if ends_in(&["token"]) {
        Some(if is_in_head { Kind::Secret } else { Kind::Token })
    } else if is_in_head && name == "code" {
        // Azure Functions takes its key there, and OAuth its grant.
        Some(Kind::Token)
    } else if ends_in(&["signature", "signatures"]) || SIGNATURE_WORDS.contains(&last) {
        Some(Kind::Signature)
    } else if BUILT_IN.contains(&name.to_ascii_lowercase()) {
        Some(Kind::Secret)
    } else if ends_in(HARMLESS_ENDINGS) {
        None
    } else if has_word(SECRET_WORDS)
        || is_in_head && ends_in(&["key", "auth", "sessid", "sessionid"])
    {
        Some(Kind::Secret)
    } else {
        (has_word(SIGNATURE_WORDS) || has_word(&["hash"])).then_some(Kind::Signature)
    }
}

/// Whether this is a symbol such as `USDT`, `wstETH` or `eth`, or a contract's address.
pub(super) fn is_currency(value: &[u8]) -> bool {
    let count = |is_of_kind: fn(&u8) -> bool| value.iter().filter(|byte| is_of_kind(byte)).count();
    let is_symbol =
        value.len() <= 10 && count(u8::is_ascii_uppercase) >= 2 && count(u8::is_ascii_digit) <= 2;
    let is_address =
        value.len() == 42 && value.starts_with(b"0x") && count(u8::is_ascii_hexdigit) == 41;
    is_symbol || is_address || value.len() <= 4 && count(u8::is_ascii_lowercase) == value.len()
}
