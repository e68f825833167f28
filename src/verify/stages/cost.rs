//! Tells from a request's size whether checking it may take long.
//!
//! The limits keep the work that stays on an async thread to about a tenth of a millisecond more
//! than hashing the request would take. Changing threads costs about as much.

use super::find_key::KeyLookedUp;
use super::inspect::Incoming;
use crate::crypto::{KeyRole, Method};
use crate::verify::policy::accepted::AcceptedScheme;

/// Parsing, decoding or sorting more bytes than this is long work.
const PARSED_BYTES: usize = 8 << 10;
/// A body is taken apart value by value, which is slower than reading a head.
const PARSED_BODY_BYTES: usize = 2 << 10;
/// Each parameter of a query or form is decoded and sorted, however short it is.
const PARAMETERS: usize = 64;
/// Hashing more than this takes about a millisecond.
const HASHED_BYTES: usize = 1 << 20;
/// A public key's check hashes the message again for each signature, and is slow besides.
const PUBLIC_KEY_BYTES: usize = 64 << 10;
const PUBLIC_KEY_SIGNATURES: usize = 2;

/// Whether it takes long to read the credentials from the head and from the body, if that is here.
pub(crate) fn reading_is_long(request: &Incoming<'_>) -> bool {
    let (view, query) = (&request.view, request.view.query.unwrap_or_default());
    let headers: usize = view.headers.values().map(|value| value.len()).sum();
    view.path.len() + query.len() + headers + view.body.len() > PARSED_BYTES
        || has_many_parameters(query.as_bytes())
        || has_many_parameters(view.body)
}

/// Whether it takes long to check the signature, even if the head is short.
pub(crate) fn checking_is_long(request: &Incoming<'_>, looked_up: &KeyLookedUp) -> bool {
    let (scheme, sent) = (looked_up.inspected.scheme(request), looked_up.inspected.sent());
    let (body, signatures) = (request.view.body, sent.signatures.len());
    body.len() > HASHED_BYTES
        || scheme.definition().engine.parses_body()
            && (body.len() > PARSED_BODY_BYTES || has_many_parameters(body))
        || uses_public_keys(scheme)
            && (!sent.credentials.extras().chain.is_empty()
                || scheme.definition().key_spec.methods().any(Method::is_slow)
                || signatures > PUBLIC_KEY_SIGNATURES
                || signatures * body.len() > PUBLIC_KEY_BYTES)
}

fn has_many_parameters(text: &[u8]) -> bool {
    text.len() > PARAMETERS && memchr::memchr_iter(b'&', text).nth(PARAMETERS).is_some()
}

fn uses_public_keys(scheme: &AcceptedScheme) -> bool {
    let key_spec = &scheme.definition().key_spec;
    key_spec.method.is_asymmetric() || key_spec.role == KeyRole::Opaque
}
