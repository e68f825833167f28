//! One request and its response: verify the request, then either refuse it or run the handler.
//!
//! The body's buffer, the pipeline, its last stage and the handler each get a box of their own. As
//! one future they would take over 2 KiB, and glibc's allocator is slower for blocks over 1 KiB.

use std::sync::Arc;

use axum_core::body::Body;
use axum_core::extract::DefaultBodyLimit;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body as _;
use tracing::{Instrument, Span};

use super::body_limits::USUAL_MAX_BODY;
use super::future::{ResponseFuture, Signals};
use super::handled::Handled;
use super::in_flight::Unsettled;
use super::proof::Unverified;
use super::shared::Shared;
use super::telemetry::{self, Passed};
use super::{diagnosis, lease, revocation};
use crate::error::BoxError;
use crate::rate::RateFields;
use crate::request::{RequestTarget, RequestView, json, original_uri};
use crate::verify::{
    self, Authorized, Delivery, Hooks, Incoming, Outcome, PendingAdmission, RouteRules,
};
use crate::{Refusal, Verified};

/// Starts the exchange. Nothing happens until the future is polled.
pub(super) fn start<F, R, E>(
    shared: Arc<Shared>,
    route: RouteRules,
    request: Request<Body>,
    handler: impl FnOnce(Request<Body>) -> F + Send + 'static,
) -> ResponseFuture<E>
where
    F: Future<Output = Result<Response<R>, E>> + Send + 'static,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    E: Send + 'static,
{
    let (mut head, mut body) = request.into_parts();
    let signals = Arc::<Signals>::default();
    let (own_signals, span) = (signals.clone(), telemetry::span());
    let own_span = span.clone();
    let exchange = async move {
        let mut progress = Progress {
            shared: &shared,
            route: &route,
            span: &own_span,
            signals: &own_signals,
            scheme: None,
        };
        let Pass { rate_fields, delivery, is_refused } =
            match check(&shared, &mut head, &mut body, &mut progress).await {
                Ok(pass) => pass,
                Err(response) => return Ok(*response),
            };
        // In report-only mode, a refusal has been reported already.
        let mut handled = (!is_refused).then(|| Handled {
            shared: &shared,
            caller: head.extensions.get().cloned(),
            is_delivery: delivery.is_some(),
            ending: None,
        });
        let handling = Box::pin(async {
            let mut request = Request::from_parts(head, body);
            raise_axums_limit(&shared, &mut request);
            let mut response = handler(request).await?.map(Body::new);
            shared.responder.restate_handlers_refusal(&mut response);
            rate_fields.into_iter().for_each(|fields| fields.add_to(response.headers_mut()));
            Ok(response)
        });
        let response = match &delivery {
            Some(delivery) => lease::hold(&shared, progress.scheme, delivery, handling).await,
            None => handling.await,
        };
        handled.iter_mut().for_each(|it| it.end(response.as_ref().ok()));
        let caller = handled.as_ref().and_then(|it| it.caller.as_ref());
        response.map(|it| it.map(|body| revocation::watch(body, &shared, &route, caller)))
    };
    ResponseFuture::new(Box::pin(exchange.instrument(span)), signals)
}

/// axum's extractors stop at 2 MiB, which would lose a large delivery that the layer just took.
fn raise_axums_limit(shared: &Shared, request: &mut Request<Body>) {
    let limits = &shared.body_limits;
    if limits.max_body > USUAL_MAX_BODY
        && limits.max_body_is_default
        && request.body().size_hint().lower() > USUAL_MAX_BODY as u64
        && request.extensions().get::<Verified>().is_some()
    {
        DefaultBodyLimit::max(limits.max_body).apply(request);
    }
}

/// What the layer learns about a request while the pipeline runs, whatever the outcome.
struct Progress<'a> {
    shared: &'a Arc<Shared>,
    route: &'a RouteRules,
    span: &'a Span,
    signals: &'a Signals,
    /// The index of the request's scheme, for logs and metrics.
    scheme: Option<usize>,
}

impl Hooks for Progress<'_> {
    fn scheme_chosen(&mut self, index: usize) {
        self.scheme = Some(index);
    }

    async fn start_long_work(&mut self) {
        // It is boxed so that other requests do not carry its state.
        Box::pin(self.signals.placement.leave(&self.shared.work_queue)).await;
    }

    async fn end_long_work(&mut self) {
        self.signals.placement.come_back().await;
    }

    fn before_admission(
        &mut self,
        _: &Authorized<'_>,
        admission: &PendingAdmission<'_>,
    ) -> Result<(), Refusal> {
        if admission.needs_settling() {
            Unsettled::check_room(self.shared)?;
            self.signals.unsettled.get_or_init(|| Unsettled::new(self.shared));
        }
        Ok(())
    }
}

/// A request that goes on to the handler.
struct Pass {
    rate_fields: Option<RateFields>,
    delivery: Option<Delivery>,
    is_refused: bool,
}

/// Verifies the request and gets it ready for the handler, or gives the response to send instead.
async fn check(
    shared: &Arc<Shared>,
    head: &mut Parts,
    body: &mut Body,
    progress: &mut Progress<'_>,
) -> Result<Pass, Box<Response<Body>>> {
    let outcome = Box::pin(run_pipeline(shared, head, body, progress)).await;
    let (telemetry, scheme) = (&shared.telemetry, progress.scheme);
    telemetry.describe(progress.span, scheme, &outcome);
    for name in &shared.secret_headers {
        head.headers.get_mut(name).into_iter().for_each(|value| value.set_sensitive(true));
    }
    match outcome {
        Ok(Outcome::Admitted(admitted)) => {
            telemetry.passed(scheme, Passed::Accepted, Some(&admitted.verified));
            head.extensions.insert(admitted.verified);
            Ok(Pass {
                rate_fields: admitted.rate_fields,
                delivery: admitted.delivery,
                is_refused: false,
            })
        }
        Ok(Outcome::Unsigned(rate_fields)) => {
            telemetry.passed(None, Passed::Unsigned, None);
            mark_unverified(shared, head);
            Ok(Pass { rate_fields, delivery: None, is_refused: false })
        }
        Ok(Outcome::Handshake(response)) => {
            telemetry.passed(scheme, Passed::Handshake, None);
            Err(response.map(Body::from).into())
        }
        Err(refusal) if !shared.report_only => Err(shared.refuse(scheme, refusal).into()),
        Err(refusal) => {
            telemetry.refused(scheme, &refusal, false);
            head.extensions.insert(refusal);
            mark_unverified(shared, head);
            Ok(Pass { rate_fields: None, delivery: None, is_refused: true })
        }
    }
}

/// Runs the pipeline under the client's failure budget. Afterwards `body` gives the same bytes as
/// before, however much of it was read.
async fn run_pipeline(
    shared: &Arc<Shared>,
    head: &Parts,
    body: &mut Body,
    progress: &mut Progress<'_>,
) -> Result<Outcome, Refusal> {
    let policy = &shared.policy;
    let failure_charge = policy.failures.as_ref().map(|budget| budget.check(head)).transpose();
    let failure_charge =
        failure_charge.inspect_err(|refusal| shared.keep_refusal(refusal, head, None))?;
    let target = RequestTarget::new(head, original_uri(head), policy.public_url.as_ref());
    let parsed = json::ParsedBody::default();
    let view = RequestView { json: json::Reader(Some(&parsed)), ..target.view() };
    let request = Incoming { policy, schemes: &policy.schemes, route: progress.route, head, view };
    let mut buffer = shared.buffer(std::mem::take(body), head);

    let outcome = Box::pin(verify::verify(&request, &mut buffer, progress)).await;
    progress.end_long_work().await;

    *body = match &outcome {
        Ok(_) => buffer.into_body(),
        Err(refusal) => diagnosis::look_into(shared, head, buffer, refusal),
    };
    if let (Err(refusal), Some(failure_charge)) = (&outcome, failure_charge) {
        failure_charge.count(refusal).await;
    }
    outcome
}

fn mark_unverified(shared: &Arc<Shared>, head: &mut Parts) {
    // An outer layer's proof says nothing about this layer's keys.
    head.extensions.remove::<Verified>();
    head.extensions.insert(Unverified(shared.clone()));
}
