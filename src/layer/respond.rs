//! Turns a refusal into a response.

use std::sync::Arc;

use axum_core::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::scheme::Probes;
use crate::verify::Policy;
use crate::{Reason, Refusal, Scheme, crypto};

pub(super) type CustomResponse = dyn Fn(&Refusal) -> Response<Bytes> + Send + Sync;

const CHALLENGE: HeaderValue = HeaderValue::from_static("Signature");

pub(super) struct Responder {
    custom: Option<Arc<CustomResponse>>,
    challenge: HeaderValue,
    /// The schemes that can say what a signature must cover.
    schemes: Vec<Scheme>,
    probes: Option<Probes>,
    acknowledgement: Option<(StatusCode, Bytes)>,
}

impl Responder {
    pub(super) fn new(policy: &Policy, custom: Option<Arc<CustomResponse>>) -> Self {
        let schemes = || policy.schemes.iter().map(|accepted| accepted.definition());
        let challenges: Vec<String> = schemes()
            .map(|scheme| format!("{} realm=\"{}\"", scheme.engine.challenge(), scheme.name))
            .collect();
        let probes = schemes().find_map(|scheme| scheme.probes);
        Self {
            custom,
            schemes: policy
                .schemes
                .iter()
                .map(|accepted| accepted.scheme.clone())
                .filter(|it| it.0.engine.accept_signature("").is_some())
                .collect(),
            acknowledgement: schemes().find_map(|scheme| scheme.sender.acknowledgement.clone()),
            challenge: HeaderValue::try_from(challenges.join(", ")).unwrap_or(CHALLENGE),
            // An empty body tells an integrator nothing, so it is sent only if handshakes are on.
            probes: if policy.options.answers_handshakes {
                probes
            } else {
                probes.and(Some(Probes::Expect401))
            },
        }
    }

    pub(super) fn respond(&self, mut refusal: Refusal) -> Response<Body> {
        // A provider that probes with bad signatures wants 401 for the malformed ones too.
        if self.probes.is_some() && refusal.reason() == Reason::MalformedCredentials {
            refusal = refusal.with_status(StatusCode::UNAUTHORIZED);
        }
        if refusal.status().is_client_error() && refusal.reason() != Reason::Handler {
            refusal.headers_mut().extend(self.schemes.iter().filter_map(accept_signature));
        }
        // A provider must get a success for a delivery that is done, whatever a custom response says.
        let suits = |response: &Response<Bytes>| {
            response.status().is_success() || !refusal.status().is_success()
        };
        let custom = self.custom.as_ref().map(|custom| custom(&refusal)).filter(suits);
        let mut response =
            custom.or_else(|| self.as_sender_wants(&refusal)).unwrap_or_else(|| refusal.problem());
        refusal.complete(&mut response, &self.challenge);
        response.map(Body::from)
    }

    /// If the response is a handler's own refusal, this gives it the layer's form. It keeps any
    /// further headers that the handler set.
    pub(super) fn restate_handlers_refusal(&self, response: &mut Response<Body>) {
        let refusal = response.extensions().get::<Refusal>();
        let Some(refusal) = refusal.filter(|it| it.reason() == Reason::Handler) else { return };
        let (head, body) = self.respond(refusal.clone()).into_parts();
        (*response.status_mut(), *response.body_mut()) = (head.status, body);
        [CONTENT_LENGTH, CONTENT_TYPE]
            .iter()
            .for_each(|name| drop(response.headers_mut().remove(name)));
        response.headers_mut().extend(head.headers);
    }

    /// The response for a sender that would take the usual JSON for a failure.
    fn as_sender_wants(&self, refusal: &Refusal) -> Option<Response<Bytes>> {
        let wants_no_body = self.probes == Some(Probes::ExpectEmpty401);
        let (status, body) = match (refusal.status(), &self.acknowledgement) {
            (StatusCode::OK, Some(acknowledgement)) => acknowledgement.clone(),
            (status @ (StatusCode::OK | StatusCode::UNAUTHORIZED), _) if wants_no_body => {
                (status, Bytes::new())
            }
            _ => return None,
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert("waxseal-refusal", HeaderValue::from_static(refusal.code()));
        Some(response)
    }
}

fn accept_signature(scheme: &Scheme) -> Option<(HeaderName, HeaderValue)> {
    let value =
        scheme.0.engine.accept_signature(&const_hex::encode(crypto::random::<16>().ok()?))?;
    Some((HeaderName::from_static("accept-signature"), value.try_into().ok()?))
}

/// The response to a refusal where no layer's settings apply.
pub(super) fn default_response(refusal: Refusal) -> Response<Body> {
    let mut response = refusal.problem();
    refusal.complete(&mut response, &CHALLENGE);
    response.map(Body::from)
}
