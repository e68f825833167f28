//! Answers the requests with which a provider checks an endpoint.
//!
//! A handshake leaves no record, because answering one twice does no harm.

use bytes::Bytes;
use http::Response;

use super::authorize::{Authorized, check_key_expiry};
use super::inspect::{Incoming, UnsignedHandshake};
use crate::request::limits::FIELD_BYTES;
use crate::request::{RequestView, original_uri, signed_host};
use crate::scheme::{Credentials, Definition, Handshake, MessageInput};
use crate::verify::policy::Policy;
use crate::{Key, Reason, Refusal};

pub(crate) type HandshakeResponse = Box<Response<Bytes>>;

/// `key` is the layer's only key, if the handshake uses that.
pub(crate) fn answer_unsigned(
    request: &Incoming<'_>,
    found: UnsignedHandshake,
    key: Option<Key>,
) -> Result<HandshakeResponse, Refusal> {
    let policy = request.policy;
    let host = signed_host(request.head, original_uri(request.head), policy.public_url.as_ref());
    let view = RequestView { host: host.ok().flatten(), ..request.view };
    let scheme = policy.schemes[found.scheme].definition();
    let handshake = &scheme.handshakes[found.index];
    // A key that is unusable looks like none, so that a stranger cannot tell whose keys exist.
    let no_key = || Reason::BadPassphrase.because("No key answers this handshake.");
    if handshake.uses_key && key.is_none() {
        return Err(no_key());
    }
    let credentials =
        Credentials { key_id: key.as_ref().map(|key| key.id().into()), ..Credentials::default() };
    let mut input = MessageInput::redacted(&view, &credentials);
    if let Some(key) = &key {
        check_key_expiry(policy, key)?;
        let secrets =
            key.prepared(scheme).map_err(|error| no_key().caused_by(error.in_key(key.id())))?;
        (input.secret, input.passphrase) = (&secrets[0].material.secret, key.passphrase());
    }
    let answer = handshake.answer(&input)?;
    if let Some(source) = &handshake.offered_secret {
        pass_on_offer(policy, scheme, &source.one(&view)?.unwrap_or_default().0)?;
    }
    Ok(answer.into())
}

/// Anyone can offer a secret, so the layer never takes one up by itself.
fn pass_on_offer(policy: &Policy, scheme: &Definition, secret: &str) -> Result<(), Refusal> {
    if !(1..=FIELD_BYTES).contains(&secret.len()) || !secret.bytes().all(|it| it.is_ascii_graphic())
    {
        let detail = format!("The offered secret must be 1 to {FIELD_BYTES} printable characters.");
        return Err(Reason::MalformedCredentials.because(detail));
    }
    match &policy.options.on_offered_secret {
        Some(take) => take(secret),
        None => tracing::info!(
            scheme = scheme.name,
            "a handshake offered a secret, and nothing is set up to take it"
        ),
    }
    Ok(())
}

/// Gets the URL with which a handshake is confirmed, if it has one.
pub(crate) async fn visit(policy: &Policy, url: Option<String>) -> Result<(), Refusal> {
    let Some((source, url)) = policy.keys.published().zip(url) else { return Ok(()) };
    source.visit(url, policy.options.lookup_timeout).await
}

/// Answers a handshake whose signature has passed. It also gives any URL to visit first.
pub(crate) fn answer_signed(
    authorized: &Authorized<'_>,
) -> Result<Option<(HandshakeResponse, Option<String>)>, Refusal> {
    let request = authorized.authenticated();
    let policy = request.candidate().request.policy;
    let (scheme, view) = (request.candidate().scheme.definition(), request.view());
    // A test was excused from the rules, so it is looked for first and always answered.
    let test = scheme.handshakes.iter().find(|it| it.is_test && it.matches(&view));
    // A layer that was given its keys makes no request, and leaves that handshake to the handler.
    let can_answer = |it: &&Handshake| it.visit.is_none() || policy.keys.published().is_some();
    let signed =
        |it: &&Handshake| policy.options.answers_handshakes && it.signed && it.matches(&view);
    let other = || scheme.handshakes.iter().find(signed);
    let Some(handshake) = test.or_else(other).filter(can_answer) else { return Ok(None) };
    let input = MessageInput {
        secret: &request.secret()?.material.secret,
        passphrase: request.key().passphrase(),
        ..MessageInput::redacted(&view, request.credentials())
    };
    Ok(Some((handshake.answer(&input)?.into(), handshake.url_to_visit(&input)?)))
}
