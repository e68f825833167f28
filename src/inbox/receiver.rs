//! The service that verifies a delivery, stores it and acknowledges it.

use std::convert::Infallible;
use std::fmt;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower::{Layer, Service};

use super::arrival::EndpointIntake;
use super::local::KnownReceiver;
use super::metrics;
use super::settings::{Settings, YEAR};
use super::state::InboxState;
use crate::clock;
use crate::error::BoxError;
use crate::{ConfigError, Keys, ResponseFuture, Scheme, Verified, VerifyLayer, VerifyLayerBuilder};

/// A tower service that answers a sender with success only once its delivery is committed.
///
/// Put it on a router with `route_service`. Its refusals are those of a [`VerifyLayer`].
#[derive(Clone)]
pub struct Receiver {
    layer: VerifyLayer,
    acknowledge: Acknowledge,
}

impl Receiver {
    pub(super) fn new(
        inbox: Arc<InboxState>,
        endpoint: Arc<Settings>,
        mut verify: VerifyLayerBuilder,
    ) -> Result<Self, ConfigError> {
        check(&verify)?;
        let settings = &mut verify.settings;
        let schemes: Arc<[Scheme]> = settings.schemes.clone().into();
        let mut handshakes = schemes.iter().flat_map(|scheme| &scheme.0.handshakes);
        // No handler's answer reaches the sender, so a handshake can only be answered here.
        settings.options.answers_handshakes |= handshakes.all(|it| it.token.is_none());
        if settings.options.endpoint.is_empty() {
            settings.options.endpoint.clone_from(&endpoint.name);
        }
        // Where equal events are dropped, a name is no id, and must not stand for a year.
        let is_chosen = settings.options.retention.is_some() || settings.options.drops_equal_events;
        let remembered = if is_chosen { Duration::ZERO } else { YEAR };
        let retentions = schemes.iter().map(|scheme| clock::duration(scheme.0.retention));
        let retention = retentions.fold(endpoint.keep_done.min(YEAR), Duration::max);
        settings.options.retention.get_or_insert(retention);
        let has_many_keys = settings.keys.as_ref().is_some_and(Keys::may_be_many);
        let endpoint = Arc::new(Settings { has_many_keys, ..Arc::unwrap_or_clone(endpoint) });
        let (local, builder) =
            (inbox.locals.of(&endpoint.name), Arc::new(verify.store(inbox.store.clone())));
        let intake = EndpointIntake {
            inbox: inbox.clone(),
            endpoint: endpoint.clone(),
            local: local.clone(),
            remembered,
            _builder: builder.clone(),
        };
        let mut verify = VerifyLayerBuilder::clone(&builder);
        verify.settings.intake = Some(Arc::new(intake));
        let layer = verify.build()?;
        let (weak, builder) = (Arc::downgrade(&layer.0), Arc::downgrade(&builder));
        local.add_receiver(KnownReceiver { layer: weak, builder, settings: endpoint.clone() });
        // What was put aside may pass under this receiver's keys.
        inbox.rechecker.keep_running();
        metrics::announce(&endpoint.name);
        Ok(Self { layer, acknowledge: Acknowledge(schemes) })
    }

    /// The layer that verifies and stores, for its [`warnings`](VerifyLayer::warnings),
    /// [`diagnose`](VerifyLayer::diagnose) and the like.
    pub fn layer(&self) -> &VerifyLayer {
        &self.layer
    }
}

fn check(verify: &VerifyLayerBuilder) -> Result<(), ConfigError> {
    let settings = &verify.settings;
    if let Some(scheme) = settings.schemes.iter().find(|scheme| !scheme.is_webhook()) {
        let message = format!("an inbox is for webhooks, and {} signs API calls", scheme.name());
        return Err(ConfigError::conflict("scheme", message));
    }
    let unverified = "an inbox keeps only verified deliveries, and would acknowledge others unread";
    let conflicts = [
        ("allow_unsigned", settings.unsigned_rate.is_some(), unverified),
        ("report_only", verify.report_only, unverified),
        ("store", settings.store.is_some(), "an inbox keeps its records in its own database"),
        (
            "insecure_allow_replays",
            !settings.options.keeps_records,
            "with no records, copies of one delivery could fill the inbox",
        ),
    ];
    match conflicts.into_iter().find(|(_, is_set, _)| *is_set) {
        Some((setting, _, why)) => Err(ConfigError::conflict(setting, why)),
        None => Ok(()),
    }
}

impl<B> Service<Request<B>> for Receiver
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = ResponseFuture<Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.layer.layer(self.acknowledge.clone()).call(request)
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receiver").field(&self.layer).finish()
    }
}

/// Gives the answer that the delivery's sender wants. The layer calls it after the commit.
#[derive(Clone)]
struct Acknowledge(Arc<[Scheme]>);

impl Service<Request<Body>> for Acknowledge {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let name = request.extensions().get().map(Verified::scheme);
        let scheme = self.0.iter().find(|scheme| Some(scheme.name()) == name);
        let wanted = scheme.and_then(|scheme| scheme.0.sender.acknowledgement.clone());
        let (status, body) = wanted.unwrap_or_default();
        let mut response = Response::new(Body::from(body));
        *response.status_mut() = status;
        ready(Ok(response))
    }
}
