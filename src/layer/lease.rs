//! Holds a delivery's lease while its handler runs, and settles it by the handler's outcome.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum_core::body::Body;
use futures_util::future::{Either, FutureExt, select};
use http::Response;
use tokio::time::{Instant, sleep, sleep_until};

use super::in_flight::Unsettled;
use super::shared::Shared;
use crate::store::{Claim, Decision, DeliveryName, Settlement, StoreError};
use crate::verify::{Delivery, LeaseLengths, Policy};
use crate::{Reason, Refusal};

/// The pauses between tries to settle a lease double from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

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
    shared: &Arc<Shared>,
    scheme: Option<usize>,
    delivery: Delivery<'_>,
    handling: impl Future<Output = Result<Response<Body>, E>> + Unpin,
) -> Result<Response<Body>, E> {
    let (policy, lengths, started) =
        (&shared.policy, delivery.lengths, shared.policy.clock.elapsed());
    // The handler is polled first, so one that answers at once never starts a timer or
    // allocates its state.
    let handling = AssertUnwindSafe(handling).catch_unwind();
    let renewing = async { Box::pin(renew_until_time_limit(policy, delivery)).await };
    let outcome = match select(handling, pin!(renewing)).await {
        Either::Left((outcome, _)) => outcome,
        // The handler's work may be half done, so the lease is left to run out.
        Either::Right(_) => return Ok(shared.refuse(scheme, handler_timeout(lengths))),
    };
    let settlement = match &outcome {
        Ok(Ok(response)) if response.status().is_success() => Settlement::Commit,
        Ok(Ok(response)) if response.extensions().get::<OutcomeUnknown>().is_some() => {
            let spent = policy.clock.elapsed().saturating_sub(started);
            Settlement::Renew(lengths.after_unknown(spent))
        }
        _ => Settlement::Release,
    };
    settle(shared, delivery, settlement).await;
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Renews the lease until its hold ends, and returns at the handler's time limit.
async fn renew_until_time_limit(policy: &Policy, delivery: Delivery<'_>) {
    let LeaseLengths { term, hold, time_limit, .. } = *delivery.lengths;
    let started = Instant::now();
    let mut now = started;
    // Three renewals in each term mean that one lost renewal does not lose the lease.
    while now + term / 3 < started + hold {
        sleep_until(now + term / 3).await;
        now = Instant::now();
        // A handler that is stopped leaves its work half done, so then the lease runs a whole term.
        let left = if hold < time_limit { hold.saturating_sub(now - started) } else { term };
        if let Some(lease) = delivery.lease
            && let Err(cause) =
                try_to_settle(policy, lease, Settlement::Renew(term.min(left))).await
        {
            tracing::warn!(%cause, "the lease could not be renewed");
        }
    }
    sleep_until(started + time_limit).await;
}

/// Settles the lease. If the store fails, the handler's answer is sent all the same, and a task
/// goes on trying for as long as the lease lasts.
async fn settle(shared: &Arc<Shared>, delivery: Delivery<'_>, settlement: Settlement) {
    let Some(lease) = delivery.lease else { return };
    if try_to_settle(&shared.policy, lease, settlement).await.is_err() {
        let (own, lease, term) = (shared.clone(), lease.clone(), delivery.lengths.term);
        let trying = async move { keep_trying(&own.policy, &lease, settlement, term).await };
        Unsettled::new(shared).finish_in_background(trying);
    }
}

async fn keep_trying(policy: &Policy, lease: &Claim, settlement: Settlement, term: Duration) {
    let (end, mut pause) = (Instant::now() + term, FIRST_PAUSE);
    loop {
        sleep(pause).await;
        match try_to_settle(policy, lease, settlement).await {
            Ok(()) => return,
            Err(_) if Instant::now() < end => pause = LONGEST_PAUSE.min(2 * pause),
            Err(cause) => {
                let delivery = DeliveryName::of(lease);
                return tracing::warn!(?settlement, %delivery, %cause, "the lease could not be settled");
            }
        }
    }
}

async fn try_to_settle(
    policy: &Policy,
    lease: &Claim,
    settlement: Settlement,
) -> Result<(), StoreError> {
    let (store, timeout) = (&policy.store, policy.options.store_timeout);
    let settle = || store.settle(lease, settlement).within(timeout);
    let mut is_settled = settle().await?;
    // The store may have lost the lease in a restart or a failover. The delivery is still done.
    if !is_settled && settlement == Settlement::Commit {
        is_settled = match store.claim(lease, None).within(timeout).await? {
            Decision::Granted(_) => settle().await?,
            answer => answer == Decision::Seen,
        };
    }
    if !is_settled && settlement != Settlement::Release {
        let delivery = DeliveryName::of(lease);
        tracing::warn!(?settlement, %delivery, "the lease ran out, so another copy of the delivery may be handled");
    }
    Ok(())
}

fn handler_timeout(lengths: &LeaseLengths) -> Refusal {
    let limit = lengths.time_limit;
    Reason::HandlerTimeout
        .because(format!(
            "The handler did not finish within {limit:?}. Send the delivery again later."
        ))
        .retry_in(lengths.term)
}
