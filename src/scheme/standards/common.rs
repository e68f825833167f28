//! Checks, refusals and header handling that the standards share.

use http::HeaderName;

use crate::crypto::Method;
use crate::request::RequestView;
use crate::request::limits::COMPONENTS;
use crate::scheme::Components;
use crate::scheme::Place;
use crate::text::quoted;
use crate::{Reason, Refusal};

/// Refuses a plain hash or a token. A standard's message does not contain the secret, so anyone
/// could compute those.
pub(crate) fn check_method(method: Method) -> Result<(), String> {
    match method {
        Method::Hash(_) | Method::Token => {
            Err(format!("{} is not an HMAC or a public-key algorithm", method.name()))
        }
        _ => Ok(()),
    }
}

/// Parses the algorithm that a request names.
pub(super) fn sent_method(name: &str) -> Result<Method, Refusal> {
    let method = Method::from_name(name).and_then(|method| check_method(method).map(|()| method));
    method.map_err(|_| unsupported(format!("The algorithm {}", quoted(name))))
}

pub(super) fn malformed(detail: impl Into<String>) -> Refusal {
    Reason::MalformedCredentials.because(detail)
}

pub(super) fn unsupported(what: impl std::fmt::Display) -> Refusal {
    Reason::Unsupported.because(format!("{what} is not supported."))
}

pub(super) fn missing(what: impl std::fmt::Display) -> Refusal {
    Reason::IncompleteCredentials.because(format!("The request lacks {what}."))
}

pub(super) fn uncovered(what: impl std::fmt::Display) -> Refusal {
    Reason::InsufficientCoverage.because(format!("The signature must cover {what}."))
}

/// Limits the list of signed components, and refuses duplicates. With duplicates, a short list
/// could make the server hash one long header many times.
pub(super) fn check_components(names: &[impl AsRef<str>]) -> Result<(), Refusal> {
    if names.len() > COMPONENTS {
        return Err(malformed(format!("The signature lists over {COMPONENTS} components.")));
    }
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match names.iter().enumerate().find(|(index, name)| names[..*index].contains(name)) {
        Some((_, name)) => Err(malformed(format!("The signature lists {} twice.", quoted(name)))),
        None => Ok(()),
    }
}

/// The request's headers with which frameworks let a client replace its method.
pub(super) fn method_overrides(
    view: &RequestView<'_>,
) -> impl Iterator<Item = &'static str> + use<> {
    const NAMES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
    NAMES.map(|name| view.headers.contains_key(name).then_some(name)).into_iter().flatten()
}

/// A signed method would mean nothing if an unsigned header could turn a `POST` into a `DELETE`.
pub(super) fn check_method_overrides(
    view: &RequestView<'_>,
    covers: Components,
    is_signed: impl Fn(&str) -> bool,
) -> Result<(), Refusal> {
    let unsigned = method_overrides(view).find(|name| !is_signed(name));
    let unsigned = unsigned.filter(|_| covers.has(Components::METHOD));
    unsigned.map_or(Ok(()), |name| Err(uncovered(format!("the {name} header"))))
}

/// Returns a signed header's value, with repeated lines joined by `between`. For `host` it is the
/// host that the sender addressed, because a proxy may rewrite the header and HTTP/2 has none.
pub(super) fn header_value(
    view: &RequestView<'_>,
    name: &str,
    between: &str,
) -> Result<Option<String>, Refusal> {
    match name.eq_ignore_ascii_case("host") {
        true => view.host().map(|host| Some(host.to_owned())),
        false => view.joined(name, between),
    }
}

/// Whether any line of a header begins with this word.
pub(super) fn begins_with(view: &RequestView<'_>, name: &HeaderName, word: &str) -> bool {
    let mut lines = view.headers.get_all(name).into_iter();
    lines.any(|line| {
        line.as_bytes()
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    })
}

pub(super) fn in_headers(
    headers: impl IntoIterator<Item = (http::HeaderName, &'static str)>,
) -> Vec<(Place, &'static str)> {
    headers.into_iter().map(|(name, what)| (Place::Header(name), what)).collect()
}
