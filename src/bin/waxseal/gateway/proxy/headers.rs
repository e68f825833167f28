//! Removes and adds headers as requests and responses pass through the gateway.

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::header::{TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri, Version};
use waxseal::{Refusal, Verified};

use super::header_names::{
    Names, cgi_equals, cgi_normalise, is_forbidden_trailer, is_hop_by_hop, is_method_override,
    is_proxy_header, is_reserved, matching, remove,
};
use super::proxies::X_FORWARDED_FOR;
use super::route::Route;
use crate::gateway::listen::client::Client;

const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const KEY_ID: HeaderName = HeaderName::from_static("waxseal-key-id");
const TIER: HeaderName = HeaderName::from_static("waxseal-tier");
const SCOPES: HeaderName = HeaderName::from_static("waxseal-scopes");
const CLAIMS: HeaderName = HeaderName::from_static("waxseal-claims");
/// Many servers refuse a header of over 8 KiB, which would lose the delivery.
const MAX_CLAIMS: usize = 4096;
const SCHEME: HeaderName = HeaderName::from_static("waxseal-scheme");
const SEEN_BEFORE: HeaderName = HeaderName::from_static("waxseal-seen-before");
const REFUSAL: HeaderName = HeaderName::from_static("waxseal-refusal");
const COPY_OF: HeaderName = HeaderName::from_static("waxseal-copy-of");
const DELIVERY_ID: HeaderName = HeaderName::from_static("waxseal-delivery-id");
const ATTEMPT: HeaderName = HeaderName::from_static("waxseal-attempt");
const REPLAY: HeaderName = HeaderName::from_static("waxseal-replay");
const EVENT: HeaderName = HeaderName::from_static("waxseal-event");

/// The extension of a request that comes from the inbox.
#[derive(Clone)]
pub struct Attempt {
    pub number: u64,
    pub replays: u64,
    pub event: Option<String>,
}

/// Returns the comma-separated items of all lines of the header `list`.
fn list_items(headers: &HeaderMap, list: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(list).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

fn list_contains(headers: &HeaderMap, list: HeaderName, word: &str) -> bool {
    list_items(headers, list).any(|item| item.eq_ignore_ascii_case(word.as_bytes()))
}

/// Returns the headers that `Connection` names and that are present.
fn named_by_connection(headers: &HeaderMap) -> Names {
    let words = list_items(headers, CONNECTION).filter_map(|word| str::from_utf8(word).ok());
    let mut names = Names::new();
    for name in words.filter(|word| headers.contains_key(*word)).filter_map(|it| it.parse().ok()) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

pub fn upgrades_to_websocket(headers: &HeaderMap) -> bool {
    list_contains(headers, UPGRADE, "websocket")
}

/// Whether this is a WebSocket handshake. No other upgrade is forwarded, because one such as `h2c`
/// would carry further requests past every check.
pub fn wants_websocket(head: &Parts) -> bool {
    head.method == Method::GET
        && upgrades_to_websocket(&head.headers)
        && list_contains(&head.headers, CONNECTION, "upgrade")
}

fn set_upgrade_headers(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Rewrites a request's head for the upstream. `length` is the body's length, if it is known.
pub fn for_upstream(
    head: &mut Parts,
    length: Option<u64>,
    is_upgrade: bool,
    route: &Route,
    client: &Client,
) {
    let forwarded_for = route.proxies.forwarded_for(&head.headers, client);
    let was_chunked = head.headers.contains_key(TRANSFER_ENCODING);
    let unwanted = headers_to_remove(head, route, client);
    remove(&mut head.headers, unwanted);
    let headers = &mut head.headers;
    match length {
        Some(length) if was_chunked && !headers.contains_key(TRANSFER_ENCODING) => {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        // The header is set explicitly, because hyper sends no body for a GET of unknown length.
        _ if was_chunked => {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            announce_trailers(headers, route);
        }
        _ => {}
    }
    // An upstream that does not read a body parses it as the next request, including any forged
    // `Waxseal-*` headers in it. So the connection is closed after a request with a body, unless
    // that is a verified POST, PUT or PATCH.
    let is_verified_write = matches!(head.method, Method::POST | Method::PUT | Method::PATCH)
        && head.extensions.get::<Verified>().is_some();
    if length != Some(0) && !is_verified_write {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    } else if is_upgrade {
        set_upgrade_headers(headers);
    }
    headers.insert(X_FORWARDED_FOR, forwarded_for);
    if route.is_over_tls {
        headers.entry(X_FORWARDED_PROTO).or_insert(HeaderValue::from_static("https"));
    }
    // The answer to a TRACE repeats the request, and would show the client the route's secrets.
    if head.method != Method::TRACE {
        for (name, value) in &route.upstream.headers {
            headers.insert(name, value.clone());
        }
    }
    set_target_and_host(head, route);
    add_verdict(head, route);
}

/// Returns the request headers that must not reach the upstream.
fn headers_to_remove(head: &Parts, route: &Route, client: &Client) -> Names {
    // These four are kept even if they are not signed, because they say how to interpret the
    // verified request.
    let is_relied_on = |name: &HeaderName| {
        [HOST, CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING].contains(name)
            || route.layer.as_ref().is_some_and(|layer| layer.relies_on(head, name))
    };
    let is_trusted = route.proxies.trusts(client.peer.ip());
    let named = named_by_connection(&head.headers);
    matching(&head.headers, |name| {
        let text = name.as_str();
        let is_from_proxy =
            is_proxy_header(text) || cgi_equals(text, route.proxies.header.as_str());
        // A proxy spells its own headers with `-`, so any other punctuation came from the client.
        let is_plain = || text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let is_removable = is_hop_by_hop(text)
            || named.contains(name)
            || text == "expect"
            || (is_from_proxy && !(is_trusted && is_plain()))
            || (route.layer.is_some() && is_method_override(text))
            || (!is_plain() && cgi_normalise(text).is_some_and(|other| is_relied_on(&other)));
        is_reserved(text)
            || is_set_by_route(name, route)
            || matches!(text, "connection" | "upgrade")
            || (is_removable && !is_relied_on(name))
    })
}

/// Whether a CGI server would take this name for that of one of the route's own headers.
fn is_set_by_route(name: &HeaderName, route: &Route) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    let mut own = route.upstream.headers.iter();
    own.any(|(own, _)| own.as_str().bytes().map(plain).eq(name.as_str().bytes().map(plain)))
}

/// Filters the `Trailer` header, since hyper sends only the trailers that it lists. A trailer may
/// not have the name of a header, or it could replace a value that was verified.
fn announce_trailers(headers: &mut HeaderMap, route: &Route) {
    let names = list_items(headers, TRAILER).filter_map(|name| HeaderName::from_bytes(name).ok());
    let names: Vec<String> = names
        .filter(|name| !is_forbidden_trailer(name) && !headers.contains_key(name))
        .filter(|name| !is_set_by_route(name, route))
        .map(|name| name.to_string())
        .collect();
    headers.remove(TRAILER);
    if let Some(names) = HeaderValue::try_from(names.join(", ")).ok().filter(|it| !it.is_empty()) {
        headers.insert(TRAILER, names);
    }
}

/// Puts the target in origin form, and makes sure that there is a `Host` header.
fn set_target_and_host(head: &mut Parts, route: &Route) {
    let upstream = &route.upstream;
    if let Some(host) = &upstream.host {
        head.headers.insert(HOST, host.clone());
    } else if !head.headers.contains_key(HOST) {
        let named = head.uri.authority().and_then(|host| host.as_str().parse().ok());
        head.headers.insert(HOST, named.unwrap_or_else(|| upstream.authority.clone()));
    }
    if head.uri.authority().is_some() {
        head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
    head.version = Version::HTTP_11;
}

/// Adds the `Waxseal-*` headers, which tell the upstream the result of the verification.
fn add_verdict(head: &mut Parts, route: &Route) {
    let verified = head.extensions.get::<Verified>();
    let from_inbox = head.extensions.get::<Attempt>();
    let attempt = from_inbox.map(|it| it.number.to_string());
    let replay = from_inbox.filter(|it| it.replays > 0).map(|it| it.replays.to_string());
    let delivery_id = verified.and_then(Verified::delivery_id);
    let copy_of = verified.and_then(Verified::copy_of);
    let scopes = verified.map(|it| it.scopes().join(" ")).filter(|scopes| !scopes.is_empty());
    let claims = verified.and_then(Verified::claims).filter(|claims| claims.len() <= MAX_CLAIMS);
    let claims =
        claims.map(|claims| base64::Engine::encode(&base64::prelude::BASE64_STANDARD, claims));
    let values = [
        (CLAIMS, claims.as_deref()),
        (SCOPES, scopes.as_deref()),
        (DELIVERY_ID, delivery_id.as_deref()),
        (COPY_OF, copy_of.as_deref()),
        (ATTEMPT, attempt.as_deref()),
        (REPLAY, replay.as_deref()),
        (EVENT, from_inbox.and_then(|it| it.event.as_deref())),
        (KEY_ID, verified.map(Verified::key_id)),
        (TIER, verified.and_then(Verified::tier)),
        (SCHEME, verified.filter(|_| route.has_several_schemes).map(Verified::scheme)),
        (SEEN_BEFORE, verified.filter(|it| it.seen_before()).map(|_| "true")),
        (REFUSAL, head.extensions.get::<Refusal>().map(Refusal::code)),
    ];
    for (name, text) in values {
        // This cannot fail: an id or tier that is not a valid header value is refused at load.
        if let Some(value) = text.and_then(|text| HeaderValue::from_bytes(text.as_bytes()).ok()) {
            head.headers.insert(name, value);
        }
    }
}

/// Rewrites the upstream's response headers for the client.
pub fn for_client<B>(response: &mut Response<B>) {
    let is_upgrade = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let headers = response.headers_mut();
    let mut unwanted = named_by_connection(headers);
    unwanted.extend(matching(headers, |name| is_hop_by_hop(name.as_str())));
    // `Transfer-Encoding` overrides `Content-Length`, so the length may be wrong.
    if headers.contains_key(TRANSFER_ENCODING) {
        unwanted.push(CONTENT_LENGTH);
    }
    remove(headers, unwanted);
    if is_upgrade {
        set_upgrade_headers(headers);
    }
}
