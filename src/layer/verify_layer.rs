//! The layer. Its constructors are in `builder`.

use std::fmt;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request};

use super::diagnosis::diagnose;
use super::service::Verify;
use super::shared::LayerState;
use crate::Diagnosis;
use crate::request::{RequestTarget, original_uri};
use crate::scheme::Definition;

/// Lets a request through only if its signature is right, it is in time, and it is not a replay.
///
/// It goes on `Router::layer` or `route_layer` as it is, and on any tower service. Clones share
/// their replay records and rate budgets. A refusal is a response, never an error.
///
/// ```
/// use axum::{Router, body::Body, routing::post};
/// use tower::ServiceExt;
/// use waxseal::{Secret, Signer, VerifyLayer, schemes};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let secret = Secret::new("an-example-secret")?;
/// let layer = VerifyLayer::new(schemes::github(), secret.clone());
/// let app = Router::new().route("/hook", post(async || "thanks")).route_layer(layer);
///
/// let unsigned = http::Request::post("/hook").body("{}")?;
/// let signed = Signer::new(schemes::github(), secret)?.sign(unsigned.clone())?;
/// assert_eq!(app.clone().oneshot(signed.map(Body::from)).await?.status(), 200);
/// assert_eq!(app.oneshot(unsigned.map(Body::from)).await?.status(), 401);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct VerifyLayer(pub(crate) LayerState);

impl VerifyLayer {
    /// The headers that carry signatures, secrets and passphrases, for tower-http's
    /// `SetSensitiveRequestHeadersLayer`.
    pub fn sensitive_headers(&self) -> Vec<HeaderName> {
        self.schemes().flat_map(|scheme| scheme.engine.sensitive_headers()).collect()
    }

    /// Whether `header` is signed in this request, or holds one of its credentials.
    ///
    /// A proxy must pass such a header on, even if `Connection` names it.
    pub fn relies_on(&self, head: &Parts, header: &HeaderName) -> bool {
        let target = RequestTarget::new(head, original_uri(head), None);
        self.schemes().any(|scheme| scheme.engine.relies_on(header, &target.view()))
    }

    /// Finds out why this request's signature does not match, by trying the usual mistakes.
    ///
    /// It gives `None` if the signature is right or there is none to look at. It ignores the
    /// window and records nothing. The result is for you, never for the client.
    pub async fn diagnose(&self, request: &Request<Bytes>) -> Option<Diagnosis> {
        let (head, body) = request.clone().into_parts();
        diagnose(self.0.as_ref().ok()?, &head, body).await
    }

    fn schemes(&self) -> impl Iterator<Item = &Definition> {
        self.0.iter().flat_map(|shared| &shared.policy.schemes).map(|scheme| scheme.definition())
    }
}

impl<S> tower::Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { state: self.0.clone(), inner }
    }
}

impl fmt::Debug for VerifyLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schemes: Vec<&str> = self.schemes().map(|scheme| &*scheme.name).collect();
        f.debug_struct("VerifyLayer").field("schemes", &schemes).finish_non_exhaustive()
    }
}
