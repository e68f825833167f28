//! The tower glue: the body, the response, axum's extractors, and the client's signing layer.

mod body;
mod budget;
mod builder;
mod client;
mod diagnoser;
#[cfg(feature = "axum")]
mod extract;
mod future;
mod lease;
mod pipeline;
mod respond;
mod service;
pub(crate) mod telemetry;
mod verdict;

use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;

pub use self::builder::VerifyLayerBuilder;
pub use self::client::{Sign, SignLayer};
pub use self::future::ResponseFuture;
pub use self::lease::OutcomeUnknown;
pub use self::service::Verify;
use crate::request::RequestTarget;
use crate::verify::Verifier;
use crate::{ConfigError, Diagnosis, Keys, Scheme};

/// Lets a request through only if it is rightly signed, fresh and new.
///
/// It goes on `Router::layer` or `route_layer` as it is, and on any tower service. Clones share
/// their replay records and rate budgets. A refusal is a response, never an error.
#[derive(Clone)]
pub struct VerifyLayer(pub(crate) Result<Arc<Shared>, Arc<ConfigError>>);

/// All state sits here, since `Layer::layer` may run once for each route and connection.
// Aligned, so that cores which write its count of users do not evict what others read.
#[repr(align(128))]
pub(crate) struct Shared {
    pub(crate) verifier: Verifier,
    limits: body::Limits,
    budget: budget::Budget,
    responder: respond::Responder,
    pub(crate) telemetry: telemetry::Telemetry,
    diagnoser: Option<diagnoser::Diagnoser>,
    report_only: bool,
    /// Headers that hold a secret in the clear.
    secret_headers: Vec<HeaderName>,
}

impl VerifyLayer {
    /// A layer with the default settings.
    ///
    /// If they cannot work, because the secret is not in the scheme's encoding or the scheme
    /// needs a public URL, the layer logs why and refuses every request with that cause. Use
    /// [`builder`](Self::builder) to get the error at start-up.
    pub fn new(scheme: Scheme, keys: impl Into<Keys>) -> Self {
        Self::builder(scheme).keys(keys).build().unwrap_or_else(|error| {
            tracing::error!(%error, "this layer will refuse every request");
            Self(Err(Arc::new(error)))
        })
    }

    /// Starts a layer with settings of your own.
    pub fn builder(scheme: Scheme) -> VerifyLayerBuilder {
        VerifyLayerBuilder::new(scheme)
    }

    /// The headers that carry signatures, secrets and passphrases, for tower-http's
    /// `SetSensitiveRequestHeadersLayer`.
    pub fn sensitive_headers(&self) -> Vec<HeaderName> {
        self.schemes().flat_map(|scheme| scheme.engine.sensitive_headers()).collect()
    }

    /// Whether this request's verdict rests on a header: it is signed, or holds a credential.
    /// A proxy must pass such a header on, even if `Connection` names it.
    pub fn relies_on(&self, head: &Parts, header: &HeaderName) -> bool {
        let target = RequestTarget::new(head, crate::request::original_uri(head), None);
        self.schemes().any(|scheme| scheme.engine.relies_on(header, &target.view()))
    }

    /// Finds out why this request's signature does not match, by trying the usual mistakes.
    ///
    /// It gives `None` if the signature is right or there is none to look at. It ignores the
    /// window and records nothing. The result is for you, never for the client.
    pub async fn diagnose(&self, request: &http::Request<bytes::Bytes>) -> Option<Diagnosis> {
        let (head, body) = request.clone().into_parts();
        diagnoser::diagnose(self.0.as_ref().ok()?, &head, body).await
    }

    fn schemes(&self) -> impl Iterator<Item = &crate::scheme::Definition> {
        self.0
            .iter()
            .flat_map(|shared| &shared.verifier.schemes)
            .map(|accepted| accepted.definition())
    }
}

impl<S> tower::Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { layer: self.clone(), inner }
    }
}

impl fmt::Debug for VerifyLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schemes: Vec<&str> = self.schemes().map(|scheme| &*scheme.name).collect();
        f.debug_struct("VerifyLayer").field("schemes", &schemes).finish_non_exhaustive()
    }
}
