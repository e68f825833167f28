//! Holds a delivery's lease while its handler runs, and settles it by the handler's outcome.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::pin;

use axum_core::body::Body;
use futures_util::future::{Either, FutureExt, select};
use http::Response;
use tokio::time::{Instant, sleep_until};

use super::shared::Shared;
use crate::Reason;
use crate::store::Settlement;
use crate::verify::{Delivery, LeaseLengths, Policy};

/// Marks a webhook handler's error response whose work may still succeed elsewhere, as after a
/// timeout of an upstream.
///
/// The delivery is then not released. Its retries get 503 for the
/// [`longest_lease`](crate::VerifyLayerBuilder::longest_lease) if you set one. By default they get
/// it for up to 10 minutes, but not past the sender's last retry, and for 30 s if the scheme does
/// not give the sender's retries.
///
/// ```
/// use axum::{Extension, http::StatusCode, response::IntoResponse};
/// use waxseal::OutcomeUnknown;
///
/// fn upstream_timed_out() -> impl IntoResponse {
///     (StatusCode::GATEWAY_TIMEOUT, Extension(OutcomeUnknown::new()))
/// }
/// ```
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct OutcomeUnknown;

impl OutcomeUnknown {
    /// The marker, for a response's extensions.
    pub const fn new() -> Self {
        Self
    }
}

/// Runs the handler up to its time limit, and renews the lease meanwhile.
pub(super) async fn hold<E>(
    shared: &Shared,
    scheme: Option<usize>,
    delivery: &Delivery,
    handling: impl Future<Output = Result<Response<Body>, E>> + Unpin,
) -> Result<Response<Body>, E> {
    let (policy, lengths, started) =
        (&shared.policy, &delivery.lengths, shared.policy.clock.elapsed());
    // The handler is polled first, so one that answers at once never starts a timer.
    let handling = AssertUnwindSafe(handling).catch_unwind();
    let outcome = match select(handling, pin!(renew_until_time_limit(policy, delivery))).await {
        Either::Left((outcome, _)) => outcome,
        // The handler's work may be half done, so the lease is left to run out.
        Either::Right(_) => return Ok(handler_timeout(shared, scheme, lengths)),
    };
    let settlement = match &outcome {
        Ok(Ok(response)) if response.status().is_success() => Settlement::Commit,
        Ok(Ok(response)) if response.extensions().get::<OutcomeUnknown>().is_some() => {
            let spent = policy.clock.elapsed().saturating_sub(started);
            Settlement::Renew(lengths.hold_if_unknown.saturating_sub(spent).max(lengths.term))
        }
        _ => Settlement::Release,
    };
    settle(policy, delivery, settlement).await;
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Renews the lease until its hold ends, and returns at the handler's time limit.
async fn renew_until_time_limit(policy: &Policy, delivery: &Delivery) {
    let LeaseLengths { term, hold, time_limit, .. } = delivery.lengths;
    let started = Instant::now();
    let mut now = started;
    // Three renewals in each term mean that one lost renewal does not lose the lease.
    while now + term / 3 < started + hold {
        sleep_until(now + term / 3).await;
        now = Instant::now();
        // A handler that is stopped leaves its work half done, so then the lease runs a whole term.
        let left = if hold < time_limit { hold.saturating_sub(now - started) } else { term };
        settle(policy, delivery, Settlement::Renew(term.min(left))).await;
    }
    sleep_until(started + time_limit).await;
}

/// A failure here is only logged, because the handler's answer stands whatever the store says. At
/// worst, the delivery is handled again.
async fn settle(policy: &Policy, delivery: &Delivery, settlement: Settlement) {
    let Some(lease) = delivery.lease() else { return };
    match policy.store.settle(lease, settlement).within(policy.options.store_timeout).await {
        Ok(true) => {}
        Ok(false) => tracing::warn!(
            ?settlement,
            "the lease ran out, so another copy of the delivery may be handled"
        ),
        Err(cause) => tracing::warn!(?settlement, %cause, "the lease could not be settled"),
    }
}

fn handler_timeout(
    shared: &Shared,
    scheme: Option<usize>,
    lengths: &LeaseLengths,
) -> Response<Body> {
    let detail = format!(
        "The handler did not finish within {:?}. Send the delivery again later.",
        lengths.time_limit
    );
    let refusal = Reason::HandlerTimeout.because(detail).retry_in(lengths.term);
    shared.telemetry.refused(scheme, &refusal, true);
    shared.responder.respond(refusal)
}
