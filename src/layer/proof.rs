//! What the layer leaves in a request's extensions, and how a handler's `Verified` is found there.

use std::sync::Arc;

use axum_core::body::Body;
use http::{Extensions, Response};

use super::respond;
use super::shared::Shared;
use crate::{Reason, Refusal, Verified};

/// Marks a request that a layer let through with no [`Verified`].
#[derive(Clone)]
pub(super) struct Unverified(pub(super) Arc<Shared>);

/// The request's `Verified`, or the response for a handler that serves signed requests only.
pub(super) fn require_verified(extensions: &Extensions) -> Result<Verified, Box<Response<Body>>> {
    extensions.get::<Verified>().cloned().ok_or_else(|| {
        // In report-only mode, this is the refusal that the layer held back.
        let refusal = extensions.get::<Refusal>().cloned().unwrap_or_else(|| {
            Reason::MissingCredentials.because("This route serves signed requests only.")
        });
        Box::new(match extensions.get::<Unverified>() {
            Some(Unverified(shared)) => shared.responder.respond(refusal),
            None => respond::default_response(refusal),
        })
    })
}
