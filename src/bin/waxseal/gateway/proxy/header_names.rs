//! Classifies header names, for the rules about which ones the gateway removes.

use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

pub type Names = SmallVec<[HeaderName; 4]>;

/// Returns the names in `headers` that match `predicate`.
pub fn matching(headers: &HeaderMap, predicate: impl Fn(&HeaderName) -> bool) -> Names {
    headers.keys().filter(|name| predicate(name)).cloned().collect()
}

pub fn remove(headers: &mut HeaderMap, names: Names) {
    names.into_iter().for_each(|name| drop(headers.remove(name)));
}

/// Whether `name` starts with `prefix` when any punctuation counts as `-`. CGI and similar
/// interfaces treat names that way, so `Waxseal_Key_Id` could pass for `Waxseal-Key-Id`.
fn cgi_starts_with(name: &str, prefix: &str) -> bool {
    let matches = |(a, b): (u8, u8)| a == b || (b == b'-' && !a.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(matches)
}

/// Whether `name` equals `other` when any punctuation counts as `-`.
pub fn cgi_equals(name: &str, other: &str) -> bool {
    name.len() == other.len() && cgi_starts_with(name, other)
}

/// Returns `name` with all punctuation replaced by `-`.
pub fn cgi_normalise(name: &str) -> Option<HeaderName> {
    name.replace(|mark: char| !mark.is_ascii_alphanumeric(), "-").parse().ok()
}

/// Whether this is one of the gateway's own headers, or one that makes some frameworks serve
/// another path. A client may never send these to the upstream.
pub fn is_reserved(name: &str) -> bool {
    cgi_starts_with(name, "waxseal-")
        || ["x-forwarded-for", "x-original-url", "x-rewrite-url"]
            .iter()
            .any(|it| cgi_equals(name, it))
}

/// Whether this header makes some frameworks serve another method than the one that was signed.
pub fn is_method_override(name: &str) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"]
        .iter()
        .any(|it| cgi_equals(name, it))
}

/// Whether this is a header that only a trusted proxy may set.
pub fn is_proxy_header(name: &str) -> bool {
    cgi_starts_with(name, "x-forwarded-") || name == "forwarded" || cgi_equals(name, "x-real-ip")
}

pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade")
        || matches!(name, "proxy-connection" | "proxy-authenticate" | "proxy-authorization")
}

pub fn is_forbidden_trailer(name: &HeaderName) -> bool {
    is_reserved(name.as_str()) || is_proxy_header(name.as_str())
}
