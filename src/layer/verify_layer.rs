//! The layer. Its constructors are in `builder`.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request};

use super::diagnosis::diagnose;
use super::revocation;
use super::service::Verify;
use super::shared::Shared;
use crate::request::{RequestTarget, original_uri};
use crate::scheme::Definition;
use crate::store::{DeliveryName, StoreError};
use crate::verify::{self, RouteRules};
use crate::{ConfigError, Diagnosis, KeyMap, Refusal, RegisterError, Usage, Verified};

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
pub struct VerifyLayer(pub(crate) Arc<Shared>, pub(crate) RouteRules);

impl VerifyLayer {
    /// This layer for a route that needs all of these scopes. A key that lacks one gets 403, and
    /// an unsigned caller 401.
    ///
    /// Use it in place of the layer, not inside it. The two share their records and their limits.
    ///
    /// ```
    /// use axum::{Router, routing::{get, post}};
    /// use waxseal::{KeyMap, VerifyLayer, schemes};
    ///
    /// let api = VerifyLayer::new(schemes::recommended(), KeyMap::new());
    /// let app: Router = Router::new()
    ///     .route("/prices", get(async || "[]").route_layer(api.clone()))
    ///     .route("/orders", post(async || "ok").route_layer(api.with_scopes(["orders:write"]).with_cost(5)?));
    /// # Ok::<(), waxseal::ConfigError>(())
    /// ```
    #[must_use]
    pub fn with_scopes(&self, scopes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(self.0.clone(), self.1.with_scopes(scopes.into_iter().map(Into::into)))
    }

    /// As [`with_scopes`](Self::with_scopes), for a route on which each request counts as `cost`
    /// against a caller's rate and quota.
    ///
    /// # Errors
    /// Unless the cost is from 1 to 100,000.
    pub fn with_cost(&self, cost: u32) -> Result<Self, ConfigError> {
        Ok(Self(self.0.clone(), self.1.with_cost(cost)?))
    }

    /// As [`with_scopes`](Self::with_scopes), for a route whose bodies may have this many bytes, in
    /// place of the layer's [`max_body`](crate::VerifyLayerBuilder::max_body). axum's own limit is
    /// raised to match for a verified request.
    ///
    /// # Errors
    /// If the layer may not buffer that much at once.
    pub fn with_max_body(&self, bytes: usize) -> Result<Self, ConfigError> {
        self.0.body_limits.check_room_for(bytes)?;
        Ok(Self(self.0.clone(), self.1.with_max_body(bytes)))
    }

    /// The most bytes that a body may have on this route.
    #[cfg(feature = "swagger-ui")]
    pub(crate) fn max_body(&self) -> usize {
        self.1.max_body.unwrap_or(self.0.body_limits.max_body)
    }

    /// How much of its quota the key with this id has used. It is `None` if the key is unknown or
    /// has no quota. A lookup that reads the request's head gets an empty one.
    ///
    /// # Errors
    /// If the key's lookup or the store fails.
    pub async fn usage(&self, key_id: &str) -> Result<Option<Usage>, StoreError> {
        verify::usage(&self.0.policy, key_id).await
    }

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
        diagnose(&self.0, &head, body).await
    }

    /// The settings that are valid, but would turn honest requests away or have no effect.
    pub fn warnings(&self) -> &[ConfigError] {
        &self.0.warnings
    }

    /// Tells the store whose webhook endpoint this is, as the first delivery would otherwise. Call it
    /// at start-up if you set a [`destination`](crate::VerifyLayerBuilder::destination).
    ///
    /// # Errors
    /// If another service has the endpoint, or the store cannot be reached. Deliveries are refused
    /// until it succeeds.
    pub async fn register(&self) -> Result<(), RegisterError> {
        verify::register(&self.0.policy).await
    }

    /// Waits until every delivery that this layer has taken on is handled and recorded.
    ///
    /// A handler runs on when its sender hangs up, and a server's graceful shutdown does not wait
    /// for it. So call this after the server has stopped, before the runtime does.
    ///
    /// ```no_run
    /// # use waxseal::{Secret, VerifyLayer, schemes};
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    /// let layer = VerifyLayer::new(schemes::stripe(), Secret::from_env("STRIPE_SECRET")?);
    /// let app = axum::Router::new().fallback(async || "ok").layer(layer.clone());
    /// # let shutdown_signal = async {};
    /// axum::serve(listener, app).with_graceful_shutdown(shutdown_signal).await?;
    /// layer.drain().await;
    /// # Ok(()) }
    /// ```
    pub async fn drain(&self) {
        self.0.in_flight.drain().await;
    }

    /// Forgets a delivery that is done or in progress, so that its next copy reaches the handler.
    /// It says whether the store had such a record.
    ///
    /// # Errors
    /// If the store cannot be reached.
    pub async fn forget(&self, delivery: &DeliveryName) -> Result<bool, StoreError> {
        self.0.forget(delivery).await
    }

    fn schemes(&self) -> impl Iterator<Item = &Definition> {
        self.0.policy.schemes.iter().map(|scheme| scheme.definition())
    }
}

impl<S> tower::Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { shared: self.0.clone(), route: self.1.clone(), inner }
    }
}

crate::text::debug_only!(VerifyLayer, |it| schemes: it.0.scheme_names());

impl VerifyLayer {
    /// Checks that a caller whom this layer once let in would still be let in.
    ///
    /// # Errors
    /// If its key was revoked or has expired, has lost a scope or the secret that signed, no longer
    /// allows the caller's address, or cannot be looked up.
    pub async fn recheck(&self, caller: &Verified) -> Result<(), Refusal> {
        caller.recheck(&self.0.policy, &self.1).await
    }

    /// Waits until [`recheck`](Self::recheck) fails, which it tries every 3 s.
    ///
    /// The layer ends a streamed response by itself. An upgraded connection belongs to your
    /// handler alone, so let this end it:
    ///
    /// ```
    /// # use waxseal::{Verified, VerifyLayer};
    /// # async fn serve_socket() {}
    /// # async fn example(layer: VerifyLayer, caller: Verified) {
    /// tokio::select! {
    ///     () = serve_socket() => {}
    ///     refusal = layer.revoked(&caller) => println!("closed: {refusal}"),
    /// }
    /// # }
    /// ```
    pub async fn revoked(&self, caller: &Verified) -> Refusal {
        revocation::revoked(&self.0.policy, &self.1, caller).await
    }

    /// Tells this layer that another has taken its place, or with `None` that its route is gone.
    ///
    /// Its uploads and streamed responses then go by the successor's keys, so that a key which
    /// was dropped stops at once. So do all layers that were given a clone of its `Keys`.
    pub fn retire(&self, successor: Option<&Self>) {
        let keys = successor.map_or_else(|| KeyMap::new().into(), |it| it.0.policy.keys.clone());
        self.0.policy.keys.replace_by(&keys);
    }
}
