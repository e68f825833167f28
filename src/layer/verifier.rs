//! The layer's work for a caller that has a request and no tower service.

use std::sync::Arc;

use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;

use super::diagnosis::diagnose;
use super::exchange;
use super::proof::require_verified;
use super::shared::Shared;
use crate::store::{DeliveryName, StoreError};
use crate::verify::{self, RouteRules};
use crate::{ConfigError, Diagnosis, Usage, Verified};

/// Verifies requests that are already in memory, as in an AWS Lambda or a queue consumer.
///
/// It makes the same checks as [`VerifyLayer`](crate::VerifyLayer), and gives the same answers.
/// Make one with [`new`](Self::new), or with
/// [`build_verifier`](crate::VerifyLayerBuilder::build_verifier) for settings of your own. Clones
/// share their replay records and rate budgets.
///
/// ```
/// use std::convert::Infallible;
///
/// use http::{Request, Response};
/// use waxseal::{Secret, Signer, Verifier, schemes};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let secret = Secret::new("an-example-secret")?;
/// let verifier = Verifier::new(schemes::stripe(), secret.clone())?;
/// let delivery = Request::post("/hook").body(r#"{"id":"evt_1"}"#)?;
/// let delivery = Signer::new(schemes::stripe(), secret)?.sign(delivery)?;
///
/// let response = verifier.handle(delivery, async |verified, request| {
///     println!("{} sent {} bytes", verified.key_id(), request.body().len());
///     Ok::<_, Infallible>(Response::new("thanks"))
/// });
/// assert_eq!(response.await?.body(), "thanks");
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Verifier(pub(super) Arc<Shared>, pub(super) RouteRules);

impl Verifier {
    /// Verifies `request`, runs `handler` if it passes, and gives the response for the sender.
    ///
    /// If the request is refused, the response has the [`Refusal`](crate::Refusal) in its
    /// extensions, and the handler has not run. The exception is `handler-timeout`, for a handler
    /// that was stopped at its time limit. A copy of a delivery that was already handled counts as
    /// a refusal with status 200.
    ///
    /// For a webhook, this holds the delivery's lease while the handler runs. A 2xx response marks
    /// the delivery as done. Any other status, an error or a panic releases it, so that the
    /// sender's retry gets through. If the returned future is dropped once the lease was asked
    /// for, the handler runs to its end in a task.
    ///
    /// An API request has no lease. It is recorded before the handler runs, so a second attempt
    /// is a replay even if the handler failed or was dropped.
    ///
    /// It needs a Tokio runtime with timers.
    ///
    /// # Errors
    /// The handler's own error. A refusal is a response, never an error.
    pub async fn handle<H, F, B, E>(
        &self,
        request: Request<impl Into<Bytes>>,
        handler: H,
    ) -> Result<Response<Bytes>, E>
    where
        H: FnOnce(Verified, Request<Bytes>) -> F + Send + 'static,
        F: Future<Output = Result<Response<B>, E>> + Send + 'static,
        B: Into<Bytes>,
        E: Send + 'static,
    {
        let request = request.map(Into::into);
        let (body, shared) = (request.body().clone(), self.0.clone());
        let inner = async move |request: Request<Body>| match require_verified(request.extensions())
        {
            Ok(verified) => {
                let response = handler(verified, request.map(|_| body)).await?;
                Ok(response.map(|body| Body::from(body.into())))
            }
            Err(response) => Ok(*response),
        };
        let (head, body) = exchange::start(shared, self.1.clone(), request.map(Body::from), inner)
            .await?
            .into_parts();
        // Every body here was made from bytes, so reading it back cannot fail or wait.
        let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
        Ok(Response::from_parts(head, body))
    }

    /// As [`VerifyLayer::with_scopes`](crate::VerifyLayer::with_scopes).
    #[must_use]
    pub fn with_scopes(&self, scopes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(self.0.clone(), self.1.with_scopes(scopes.into_iter().map(Into::into)))
    }

    /// As [`VerifyLayer::with_cost`](crate::VerifyLayer::with_cost).
    ///
    /// # Errors
    /// Unless the cost is from 1 to 100,000.
    pub fn with_cost(&self, cost: u32) -> Result<Self, ConfigError> {
        Ok(Self(self.0.clone(), self.1.with_cost(cost)?))
    }

    /// As [`VerifyLayer::usage`](crate::VerifyLayer::usage).
    ///
    /// # Errors
    /// If the key's lookup or the store fails.
    pub async fn usage(&self, key_id: &str) -> Result<Option<Usage>, StoreError> {
        verify::usage(&self.0.policy, key_id).await
    }

    /// As [`VerifyLayer::drain`](crate::VerifyLayer::drain).
    pub async fn drain(&self) {
        self.0.in_flight.drain().await;
    }

    /// As [`VerifyLayer::forget`](crate::VerifyLayer::forget).
    ///
    /// # Errors
    /// If the store cannot be reached.
    pub async fn forget(&self, delivery: &DeliveryName) -> Result<bool, StoreError> {
        self.0.forget(delivery).await
    }

    /// As [`VerifyLayer::diagnose`](crate::VerifyLayer::diagnose).
    pub async fn diagnose(&self, request: &Request<Bytes>) -> Option<Diagnosis> {
        let (head, body) = request.clone().into_parts();
        diagnose(&self.0, &head, body).await
    }
}

crate::text::debug_only!(Verifier, |it| schemes: it.0.scheme_names());
