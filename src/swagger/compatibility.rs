//! Checks that a browser can sign with a scheme, and collects the settings that the page needs.

use http::HeaderName;
use serde::Serialize;

use super::call::Call;
use super::message::{self, Message};
use super::signing::{self, X_DATE};
use crate::crypto::{Hash, Method, SecretEncoding};
use crate::request::DraftRequest;
use crate::scheme::{Components, Definition};
use crate::{ConfigError, text};

/// Headers that the browser sets or drops, whatever a page asks for.
const FORBIDDEN: &[&str] = &[
    "accept-charset",
    "accept-encoding",
    "connection",
    "content-length",
    "cookie",
    "date",
    "dnt",
    "expect",
    "host",
    "keep-alive",
    "origin",
    "referer",
    "sec-ch-ua",
    "sec-fetch-dest",
    "sec-fetch-mode",
    "sec-fetch-site",
    "set-cookie",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "user-agent",
    "via",
];

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Settings<'a> {
    name: &'a str,
    /// The hash, by its name in WebCrypto.
    hash: &'static str,
    secret_encoding: &'static str,
    secret_prefix: &'a str,
    has_key_id: bool,
    has_passphrase: bool,
}

pub(super) fn settings(scheme: &Definition) -> Result<Settings<'_>, ConfigError> {
    scheme.check_complete()?;
    let unsupported = |why: String| {
        ConfigError::conflict(
            "scheme",
            format!("a browser cannot sign in the scheme {}: {why}", scheme.name),
        )
    };
    let hash = hash(scheme).map_err(unsupported)?;
    check_trial_call(scheme).map_err(unsupported)?;
    let encoding = scheme.key_spec.encoding.unwrap_or(SecretEncoding::Utf8);
    Ok(Settings {
        name: &scheme.name,
        hash,
        secret_encoding: text::name_of(&encoding, SecretEncoding::NAMES),
        secret_prefix: scheme.key_spec.prefix.as_deref().unwrap_or_default(),
        has_key_id: scheme.carried.has(Components::KEY_ID),
        has_passphrase: scheme.needs_passphrase(),
    })
}

fn hash(scheme: &Definition) -> Result<&'static str, String> {
    let method = scheme.key_spec.method;
    Err(match method {
        _ if scheme.key_spec.filter.is_some() || scheme.has_templated_key => {
            "its key is derived from the secret".into()
        }
        Method::Token if scheme.sends_secret() => "it sends the secret itself, as a token".into(),
        Method::Token => "it is written in Rust, and verifies only".into(),
        Method::Hmac(Hash::Sha1) => return Ok("SHA-1"),
        Method::Hmac(Hash::Sha256) => return Ok("SHA-256"),
        Method::Hmac(Hash::Sha384) => return Ok("SHA-384"),
        Method::Hmac(Hash::Sha512) => return Ok("SHA-512"),
        Method::Hash(_) => format!("{} is a plain hash, not an HMAC", method.name()),
        _ if method.is_asymmetric() => format!("{} is a public-key algorithm", method.name()),
        _ => format!("WebCrypto has no {}", method.name()),
    })
}

/// Signs a dummy call, to find out whether the scheme needs something that a browser cannot do.
fn check_trial_call(scheme: &Definition) -> Result<(), String> {
    let call = Call {
        method: "POST".into(),
        url: "https://trial.invalid/".into(),
        headers: Vec::new(),
        body: String::new(),
    };
    let mut draft = call.draft(scheme).map_err(|error| error.0)?;
    // Errors are ignored, because the scheme may need something that the dummy call lacks, such as
    // a body. A real call that lacks it gets the error.
    let signing_context = signing::signing_context(scheme, "trial").map_err(|error| error.0)?;
    let _ = signing::add_credentials(scheme, &mut draft, &signing_context);
    if matches!(Message::of(scheme, &draft.view()), Ok(None)) {
        return Err(message::NEEDS_SECRET.into());
    }
    message::passphrase_encoding(scheme, &draft.view())
        .map_err(|_| "its passphrase is sent neither as it is nor as its HMAC")?;
    let _ = scheme.engine.attach_passphrase(&mut draft, "trial");
    let _ = scheme.engine.attach(&mut draft, "trial");
    match forbidden_header(scheme, &draft) {
        Some(name) => Err(format!("it needs the {name} header, which only the browser may set")),
        None => Ok(()),
    }
}

fn forbidden_header(scheme: &Definition, draft: &DraftRequest) -> Option<HeaderName> {
    let is_reserved = |name: &&HeaderName| {
        ["proxy-", "sec-"].iter().any(|start| name.as_str().starts_with(start))
    };
    // The standards take the host from the URL, and Cavage's `Date` is replaced by `X-Date`.
    let is_replaced = |name: &HeaderName| {
        scheme.is_standard
            && (name == "host" || name == "date" && draft.headers.contains_key(X_DATE))
    };
    let mut forbidden = FORBIDDEN.iter().map(|name| HeaderName::from_static(name));
    forbidden
        .find(|name| scheme.engine.relies_on(name, &draft.view()) && !is_replaced(name))
        .or_else(|| draft.headers.keys().find(is_reserved).cloned())
}
