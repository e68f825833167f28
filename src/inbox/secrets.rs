//! Takes the secrets out of a request before it is stored. Signatures stay, since they reveal none,
//! unless they can be used again.

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION};
use http::request::Parts;
use http::{HeaderMap, Request, Uri};

use crate::request::{Multipart, RequestView, json, original_uri, urlencoded};
use crate::scheme::{Definition, Place};
use crate::verify::Arrival;

/// A header that holds a secret is left out. A secret in the query or the body is overwritten, so
/// that the rest keeps its form and its length.
pub(super) fn without_secrets(arrival: &Arrival<'_>) -> Request<Bytes> {
    let (head, scheme, view) = (arrival.head, arrival.scheme, &arrival.view);
    let mut request = Request::new(arrival.body.clone());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = original_uri(head).clone();
    *request.version_mut() = head.version;

    let places = scheme.engine.secret_places(scheme.sends_secret() || scheme.is_reusable);
    *request.headers_mut() = kept_headers(head, scheme, &places);

    for place in &places {
        if let Place::Query(name) = place {
            let uri = request.uri().to_string();
            let query = uri.split_once('?').map_or("", |(_, query)| query);
            let masked = overwritten(uri.as_bytes(), parameters(query.as_bytes(), name));
            *request.uri_mut() = Uri::try_from(masked).unwrap_or_default();
        } else if let secrets @ [_, ..] = &*in_body(place, &view.with_body(request.body())) {
            *request.body_mut() = overwritten(request.body(), secrets.to_vec()).into();
        }
    }
    request
}

/// The headers that are neither among the places of secrets, nor usually hold one.
pub(super) fn kept_headers(head: &Parts, scheme: &Definition, places: &[&Place]) -> HeaderMap {
    let is_secret = |name: &http::HeaderName| {
        let is_usually_secret = [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name);
        places.iter().any(|place| matches!(place, Place::Header(secret) if secret == name))
            || is_usually_secret && !scheme.engine.sensitive_headers().contains(name)
    };
    let kept = head.headers.iter().filter(|(name, _)| !is_secret(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn parameters<'a>(text: &'a [u8], name: &str) -> Vec<&'a [u8]> {
    let pairs = urlencoded::pairs(text).into_iter().flatten();
    let named = pairs.filter(|(sent, value)| urlencoded::spells(sent, name) && !value.is_empty());
    named.map(|(_, value)| value).collect()
}

fn in_body<'a>(place: &Place, view: &RequestView<'a>) -> Vec<&'a [u8]> {
    match place {
        Place::FormData(name) if let Ok(Some(form)) = Multipart::of(view) => {
            form.find(name).into_iter().flatten().flatten().filter(|it| !it.is_empty()).collect()
        }
        Place::Form(name) | Place::FormData(name) => parameters(view.body, name),
        Place::Json(path) => {
            let mut found = Vec::new();
            json::visit(view.body, path, &mut |raw| {
                let string = raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
                found.push(string.unwrap_or(raw).as_bytes());
                true
            });
            found
        }
        Place::Header(_) | Place::Query(_) => Vec::new(),
    }
}

/// `whole` with each of its `parts` filled with the digit 9, which suits a JSON number too.
fn overwritten(whole: &[u8], parts: Vec<&[u8]>) -> Vec<u8> {
    let mut copy = whole.to_vec();
    for part in parts {
        copy[json::offset(whole, part)..][..part.len()].fill(b'9');
    }
    copy
}
