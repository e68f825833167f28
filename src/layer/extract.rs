//! axum's extractors.

use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};
use axum_core::response::{IntoResponse, Response};
use http::request::Parts;

use super::proof::{Unverified, require_verified};
use super::respond;
use crate::{Reason, Refusal, Verified};

/// The extractors fail closed on a route that no layer covers.
fn check_covered(head: &Parts) -> Result<(), Refusal> {
    if head.extensions.get::<Verified>().is_some() || head.extensions.get::<Unverified>().is_some()
    {
        return Ok(());
    }
    tracing::error!(path = ?head.uri.path(), "a handler wants `Verified` on a route that no VerifyLayer covers");
    Err(Reason::Misconfigured
        .because("No VerifyLayer covers this route: it must be added before the layer."))
}

impl<S: Sync> FromRequestParts<S> for Verified {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Response> {
        check_covered(head).map_err(Refusal::into_response)?;
        require_verified(&head.extensions).map_err(|response| *response)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Verified {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
        check_covered(head).map(|()| head.extensions.get().cloned())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        respond::default_response(self)
    }
}
