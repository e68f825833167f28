//! The standards in which the sender chooses what is signed. They have grammars of their own,
//! so they are code with parameters and not templates.

mod cavage;
mod rfc9421;
mod sigv4;

use http::HeaderName;

use super::{Components, Definition, Engine, MessageInput, Sink};
use crate::crypto::{KeySpec, Method};
use crate::request::RequestView;
use crate::request::limits::COMPONENTS;
use crate::text::quoted;
use crate::{Reason, Refusal};

pub(super) trait Standard: Engine {
    fn params(&self) -> &'static [&'static str];

    /// `name` is one of `params`.
    fn set(&mut self, name: &str, value: &str) -> Result<(), String>;

    fn keys_choose_algorithm(&self) -> bool {
        true
    }

    /// How this standard differs from the others.
    fn has_many_signatures(&self) -> bool {
        false
    }

    fn facts(&self) -> Facts;
}

pub(super) struct Facts {
    always_signed: Components,
    sometimes_signed: Components,
    window: super::Window,
    encoding: crate::crypto::Encoding,
}

type Make = fn() -> Box<dyn Standard>;

pub(super) const NAMES: &[(&str, Make)] = &[
    ("rfc9421", || Box::<rfc9421::Rfc9421>::default()),
    ("cavage", || Box::<cavage::Cavage>::default()),
    ("aws-sigv4", || Box::<sigv4::SigV4>::default()),
];

pub(super) fn define(
    name: &str,
    is_webhook: bool,
    standard: Box<dyn Standard>,
    key_spec: KeySpec,
) -> Result<Definition, String> {
    let Facts { always_signed, sometimes_signed, window, encoding } = standard.facts();
    let always_signed = always_signed | Components::TIMESTAMP;
    let sometimes_signed = sometimes_signed
        | always_signed
        | Components::METHOD
        | Components::HOST
        | Components::PATH
        | Components::QUERY
        | Components::BODY;
    Ok(Definition {
        encoding,
        carried: Components::KEY_ID
            | Components::TIMESTAMP
            | (sometimes_signed & Components::NONCE),
        always_signed,
        sometimes_signed,
        is_standard: true,
        has_many_signatures: standard.has_many_signatures(),
        window,
        ..Definition::new(name, is_webhook, standard, key_spec)?
    })
}

/// These messages do not hold the secret, so a plain hash of one would prove nothing.
pub(crate) fn check_method(method: Method) -> Result<(), String> {
    match method {
        Method::Hash(_) | Method::Token => {
            Err(format!("{} is not an HMAC or a public-key algorithm", method.name()))
        }
        _ => Ok(()),
    }
}

/// The algorithm that a sender names.
fn sent_method(name: &str) -> Result<Method, Refusal> {
    let method = Method::from_name(name).and_then(|method| check_method(method).map(|()| method));
    method.map_err(|_| unsupported(format!("The algorithm {}", quoted(name))))
}

fn malformed(detail: impl Into<String>) -> Refusal {
    Reason::MalformedCredentials.because(detail)
}

fn unsupported(what: impl std::fmt::Display) -> Refusal {
    Reason::Unsupported.because(format!("{what} is not supported."))
}

fn lacks(what: impl std::fmt::Display) -> Refusal {
    Reason::IncompleteCredentials.because(format!("The request lacks {what}."))
}

fn uncovered(what: impl std::fmt::Display) -> Refusal {
    Reason::InsufficientCoverage.because(format!("The signature must cover {what}."))
}

/// A short list could otherwise have one long header signed many times over.
fn check_components(names: &[impl AsRef<str>]) -> Result<(), Refusal> {
    if names.len() > COMPONENTS {
        return Err(malformed(format!("The signature lists over {COMPONENTS} components.")));
    }
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match names.iter().enumerate().find(|(index, name)| names[..*index].contains(name)) {
        Some((_, name)) => Err(malformed(format!("The signature lists {} twice.", quoted(name)))),
        None => Ok(()),
    }
}

/// A signed header's value. The host is the one addressed, which a proxy may have rewritten and
/// which HTTP/2 sends elsewhere.
fn header_value(
    view: &RequestView<'_>,
    name: &str,
    between: &str,
) -> Result<Option<String>, Refusal> {
    match name.eq_ignore_ascii_case("host") {
        true => view.host().map(|host| Some(host.to_owned())),
        false => view.joined(name, between),
    }
}

fn write_base(input: &MessageInput<'_>, sink: &mut dyn Sink) {
    input
        .credentials
        .extras()
        .base
        .iter()
        .for_each(|(label, text)| sink.put(label, text.as_bytes()));
}

/// Whether any line of a header begins with this word.
fn begins_with(view: &RequestView<'_>, name: &HeaderName, word: &str) -> bool {
    let mut lines = view.headers.get_all(name).into_iter();
    lines.any(|line| {
        line.as_bytes()
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    })
}
