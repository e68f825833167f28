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
use crate::verify::{Delivery, Policy};

/// Marks a webhook handler's error response whose work may still succeed elsewhere, as after a
/// timeout of an upstream.
///
/// The delivery is then not released: its retries get 503 for the handler's time limit, which is
/// the `longest` of [`lease`](crate::VerifyLayerBuilder::lease).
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
    let policy = &shared.policy;
    // The handler is polled first, so one that answers at once never starts a timer.
    let handling = AssertUnwindSafe(handling).catch_unwind();
    let outcome = match select(handling, pin!(renew_until_time_limit(policy, delivery))).await {
        Either::Left((outcome, _)) => outcome,
        // The handler's work may be half done, so the lease is left to run out.
        Either::Right(_) => return Ok(handler_timeout(shared, scheme)),
    };
    let settlement = match &outcome {
        Ok(Ok(response)) if response.status().is_success() => Settlement::Commit,
        Ok(Ok(response)) if response.extensions().get::<OutcomeUnknown>().is_some() => {
            Settlement::Renew(policy.options.longest_lease)
        }
        _ => Settlement::Release,
    };
    settle(policy, delivery, settlement).await;
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Renews the lease again and again, and returns at the handler's time limit.
async fn renew_until_time_limit(policy: &Policy, delivery: &Delivery) {
    let options = &policy.options;
    let mut now = Instant::now();
    let end = now + options.longest_lease;
    loop {
        // Three renewals in each term mean that one lost renewal does not lose the lease.
        sleep_until(end.min(now + options.lease_term / 3)).await;
        now = Instant::now();
        if now >= end {
            return;
        }
        settle(policy, delivery, Settlement::Renew(options.lease_term)).await;
    }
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

fn handler_timeout(shared: &Shared, scheme: Option<usize>) -> Response<Body> {
    let options = &shared.policy.options;
    let detail = format!(
        "The handler did not finish within {:?}. Send the delivery again later.",
        options.longest_lease
    );
    let refusal = Reason::HandlerTimeout.because(detail).retry_in(options.lease_term);
    shared.telemetry.refused(scheme, &refusal, true);
    shared.responder.respond(refusal)
}
