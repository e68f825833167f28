//! One request and its response: check the request, then either refuse it or run the handler.
//!
//! The two halves and the handler each get a box of their own. As one future they would take over
//! 2 KiB, and glibc's allocator is slower for blocks over 1 KiB.

use std::sync::Arc;

use axum_core::body::Body;
use axum_core::extract::DefaultBodyLimit;
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body as _;

use super::body::Buffered;
use super::body::limits::USUAL_MAX_BODY;
use super::check::{Arrived, Checked, Next, check};
use super::future::{Half, ResponseFuture};
use super::handled::Handled;
use super::in_flight::Unsettled;
use super::proof::Unverified;
use super::shared::Shared;
use super::telemetry::{self, Passed};
use super::{diagnosis, lease, revocation};
use crate::crypto::Id;
use crate::error::BoxError;
use crate::rate::RateFields;
use crate::verify::{
    self, Admission, Admitted, BodyRead, Decided, HandshakeResponse, Incoming, Mismatch, RouteRules,
};
use crate::{Reason, Refusal, Verified};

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
    let ((head, body), span) = (request.into_parts(), telemetry::span());
    let arrived =
        Arc::new(Arrived { shared, route, span: span.clone(), head, parsed: Default::default() });
    let checking = async move {
        let mut checked = check(&arrived, body).await;
        let needs_settling = match &checked.next {
            Ok(Next::Admit(admission)) => admission.needs_settling(&arrived.shared.policy),
            next => matches!(next, Ok(Next::Register(_))),
        };
        let unsettled = needs_settling.then(|| Unsettled::if_room(&arrived.shared)).transpose();
        let unsettled = unsettled.unwrap_or_else(|refusal| {
            checked.next = Err(refusal);
            None
        });
        Half::Serving(Box::pin(serve(arrived, checked, handler)), unsettled)
    };
    ResponseFuture::new(Half::Checking(Box::pin(checking)), span)
}

/// What to do with a request that was not refused.
enum Outcome {
    Admitted(Admitted),
    /// The request has no credentials, and unsigned callers are served.
    Unsigned(Option<RateFields>),
    Handshake(HandshakeResponse),
}

/// What is kept of a request while its handler runs.
struct Passing {
    shared: Arc<Shared>,
    route: RouteRules,
    admitted: Option<Admitted>,
    rate_fields: Option<RateFields>,
    /// It passes only because the layer is report-only.
    is_refused: bool,
}

/// The second half: it asks the store, runs the handler, and settles a delivery's lease.
#[expect(clippy::manual_async_fn, reason = "an `async fn` holds its arguments twice")]
fn serve<F, R, E>(
    arrived: Arc<Arrived>,
    Checked { scheme, body, next }: Checked,
    handler: impl FnOnce(Request<Body>) -> F,
) -> impl Future<Output = Result<Response<Body>, E>>
where
    F: Future<Output = Result<Response<R>, E>>,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    async move {
        // 6. Admit. The rarer ways are boxed so that other requests do not carry their state.
        let outcome = match next {
            Ok(Next::Admit(admission)) => admit(&arrived, admission, body.bytes()).await,
            Ok(Next::Register(read)) => {
                Box::pin(register_and_admit(&arrived, read, body.bytes())).await
            }
            Ok(Next::Unsigned) => {
                let (policy, route) = (&arrived.shared.policy, &arrived.route);
                Box::pin(verify::admit_unsigned(policy, route, &arrived.head))
                    .await
                    .map(Outcome::Unsigned)
            }
            Ok(Next::Handshake(answer)) => Ok(Outcome::Handshake(answer)),
            Err(refusal) => Err(refusal),
        };
        let (Passing { shared, route, admitted, rate_fields, is_refused }, handling) =
            match report(Arrived::take(arrived), scheme, body, outcome) {
                Ok((passing, request)) => {
                    (passing, Box::pin(async move { handler(request).await }))
                }
                Err(response) => return Ok(*response),
            };
        let handling = handling.map_ok(|response| {
            let mut response = response.map(Body::new);
            shared.responder.restate_handlers_refusal(&mut response);
            rate_fields.into_iter().for_each(|fields| fields.add_to(response.headers_mut()));
            response
        });

        let caller = admitted.as_ref().map(Admitted::verified);
        let delivery = admitted.as_ref().and_then(|admitted| admitted.delivery(&shared.policy));
        // A refusal has been reported already.
        let mut handled = (!is_refused).then(|| Handled {
            shared: &shared,
            caller,
            is_delivery: delivery.is_some(),
            ending: None,
        });
        let response = match delivery {
            Some(delivery) => lease::hold(&shared, scheme, delivery, handling).await,
            None => handling.await,
        };
        handled.iter_mut().for_each(|it| it.end(response.as_ref().ok()));
        response.map(|it| it.map(|body| revocation::watch(body, &shared, &route, caller)))
    }
}

/// Logs and counts the outcome. It gives the request for the handler, or the response to send instead.
#[inline]
fn report(
    Arrived { shared, route, span, mut head, .. }: Arrived,
    scheme: Option<usize>,
    mut body: Buffered,
    mut outcome: Result<Outcome, Refusal>,
) -> Result<(Passing, Request<Body>), Box<Response<Body>>> {
    let (telemetry, is_refused) = (&shared.telemetry, outcome.is_err());
    if let Err(refusal) = &mut outcome {
        refusal.set_tenant(shared.policy.keys.chosen_id(&head));
        if refusal.status() == http::StatusCode::TOO_MANY_REQUESTS {
            refusal.set_client(shared.policy.clients.address(&head));
        }
        put_aside(&shared, scheme, &head, &body, refusal);
        body = diagnosis::look_into(&shared, &head, body, refusal);
        shared.policy.failures.iter().for_each(|budget| budget.count(&head, refusal));
    }
    for name in &shared.secret_headers {
        head.headers.get_mut(name).into_iter().for_each(|value| value.set_sensitive(true));
    }
    let (rate_fields, admitted) = match outcome {
        Ok(Outcome::Admitted(mut admitted)) => {
            telemetry.passed(&span, scheme, Passed::Accepted, Some(admitted.verified()));
            head.extensions.insert(admitted.verified().clone());
            (admitted.take_rate_fields(), Some(admitted))
        }
        Ok(Outcome::Unsigned(rate_fields)) => {
            telemetry.passed(&span, None, Passed::Unsigned, None);
            mark_unverified(&shared, &mut head);
            (rate_fields, None)
        }
        Ok(Outcome::Handshake(response)) => {
            telemetry.passed(&span, scheme, Passed::Handshake, None);
            return Err(response.map(Body::from).into());
        }
        Err(refusal) => {
            telemetry.describe_refusal(&span, scheme, &refusal);
            if !shared.report_only {
                return Err(shared.refuse(scheme, refusal).into());
            }
            telemetry.refused(scheme, &refusal, false);
            head.extensions.insert(refusal);
            mark_unverified(&shared, &mut head);
            (None, None)
        }
    };
    let mut request = Request::from_parts(head, body.into_body());
    raise_axums_limit(&shared, &route, &mut request);
    Ok((Passing { shared, route, admitted, rate_fields, is_refused }, request))
}

/// Offers an inbox a request that may have been refused only because our own secret is wrong.
fn put_aside(
    shared: &Shared,
    scheme: Option<usize>,
    head: &Parts,
    body: &Buffered,
    refusal: &Refusal,
) {
    let policy = &shared.policy;
    if let Some(intake) = &policy.intake
        && matches!(refusal.reason(), Reason::BadSignature | Reason::KeyExpired)
        && let Some((scheme, body)) = scheme.zip(body.if_complete())
    {
        intake.put_aside(Mismatch {
            head,
            body: &body,
            scheme: policy.schemes[scheme].definition(),
            client: policy.clients.identify("", head).unwrap_or(Id::from_bytes([0; 16])),
            key_id: refusal.tenant().map(str::to_owned),
            received_at: policy.now(),
        });
    }
}

/// Takes a request through all stages, with no log line, count or handler. It says whether that was
/// admitted, and not only answered as a handshake.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) async fn admit_quietly(
    shared: Arc<Shared>,
    route: RouteRules,
    request: Request<Bytes>,
) -> Result<bool, Refusal> {
    let ((head, body), span) = (request.into_parts(), tracing::Span::none());

    let arrived = Arc::new(Arrived { shared, route, span, head, parsed: Default::default() });
    let Checked { body, next, .. } = check(&arrived, body.into()).await;
    let outcome = match next? {
        Next::Admit(admission) => admit(&arrived, admission, body.bytes()).await?,
        Next::Register(read) => register_and_admit(&arrived, read, body.bytes()).await?,
        Next::Unsigned | Next::Handshake(_) => return Ok(false),
    };
    Ok(matches!(outcome, Outcome::Admitted(_)))
}

/// Records the request and charges for it, in one step of the store. An inbox keeps the delivery in
/// that same step.
async fn admit(
    arrived: &Arrived,
    admission: Box<Admission>,
    body: &Bytes,
) -> Result<Outcome, Refusal> {
    let policy = &arrived.shared.policy;
    let admitted = match policy.intake.as_deref() {
        None => admission.admit(policy).await,
        Some(intake) => {
            Box::pin(async {
                let target = arrived.target();
                admission.hand_to(intake, &arrived.incoming(&target, body), body.clone()).await
            })
            .await
        }
    };
    admitted.map(Outcome::Admitted)
}

async fn register_and_admit(
    arrived: &Arc<Arrived>,
    read: Box<BodyRead>,
    body: &Bytes,
) -> Result<Outcome, Refusal> {
    let failure = verify::register(&arrived.shared.policy).await.err();
    let target = arrived.target();
    let request = arrived.incoming(&target, body);
    let is_long =
        verify::reading_is_long(&request) || verify::checking_is_long(&request, &read.looked_up);
    let stage = move |request: &Incoming<'_>| verify::decide(request, &read);
    match arrived.run(&request, body, is_long, stage).await? {
        Decided::Admit(mut admission) => {
            admission.unregistered = failure.map(Box::new);
            admit(arrived, admission, body).await
        }
        Decided::Handshake(answer, _) => Ok(Outcome::Handshake(answer)),
    }
}

/// axum's extractors stop at 2 MiB, which would lose a large delivery that the layer just took.
fn raise_axums_limit(shared: &Shared, route: &RouteRules, request: &mut Request<Body>) {
    let limits = &shared.body_limits;
    if let Some(max_body) = route.max_body.or(limits.max_body_is_default.then_some(limits.max_body))
        && max_body > USUAL_MAX_BODY
        && request.body().size_hint().lower() > USUAL_MAX_BODY as u64
        && request.extensions().get::<Verified>().is_some()
    {
        DefaultBodyLimit::max(max_body).apply(request);
    }
}

fn mark_unverified(shared: &Arc<Shared>, head: &mut Parts) {
    // An outer layer's proof says nothing about this layer's keys.
    head.extensions.remove::<Verified>();
    head.extensions.insert(Unverified(shared.clone()));
}
