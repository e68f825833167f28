//! Turns a refusal into a response.

use std::sync::Arc;

use axum_core::body::Body;
use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};

use crate::scheme::Probes;
use crate::verify::Policy;
use crate::{ConfigError, Reason, Refusal};

pub(super) type CustomResponse = dyn Fn(&Refusal) -> Response<Bytes> + Send + Sync;

const CHALLENGE: HeaderValue = HeaderValue::from_static("Signature");

pub(super) struct Responder {
    custom: Option<Arc<CustomResponse>>,
    challenge: HeaderValue,
    probes: Option<Probes>,
    acknowledgement: Option<(StatusCode, Bytes)>,
}

impl Responder {
    pub(super) fn new(policy: &Policy, custom: Option<Arc<CustomResponse>>) -> Self {
        let schemes = || policy.schemes.iter().map(|accepted| accepted.definition());
        let challenges: Vec<String> =
            schemes().map(|scheme| format!("Signature realm=\"{}\"", scheme.name)).collect();
        let probes = schemes().find_map(|scheme| scheme.probes);
        Self {
            custom,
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

/// The response to a refusal where no layer's settings apply.
pub(super) fn default_response(refusal: Refusal) -> Response<Body> {
    let mut response = refusal.problem();
    refusal.complete(&mut response, &CHALLENGE);
    response.map(Body::from)
}

/// The response of a layer whose settings cannot work.
pub(super) fn misconfigured(error: &ConfigError) -> Response<Body> {
    tracing::error!(%error, "refused: the layer's settings cannot work");
    default_response(
        Reason::Misconfigured
            .because("The server cannot verify any request. Its log says why.")
            .caused_by(error),
    )
}
