//! Diagnosing refusals on a server: rarely, off the request path, and to the log alone.

use std::sync::{Arc, Mutex};

use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::Shared;
use super::body::Buffer;
use crate::diagnose::Case;
use crate::request::original_uri;
use crate::store::Charged;
use crate::sync::lock;
use crate::verify::{BodySource, Decision};
use crate::{Clock, Diagnosis, Rate, Reason, Refusal};

pub(super) struct Diagnoser {
    rate: Rate,
    /// Requests with no credentials have their own budget, or scanners would take it all.
    rested_at: [Mutex<u64>; 2],
    /// One at a time, so that it never takes more than one core.
    turn: Semaphore,
}

impl Diagnoser {
    pub(super) fn new(rate: Rate) -> Self {
        Self { rate, rested_at: Default::default(), turn: Semaphore::new(1) }
    }

    /// Whether to look into a refusal. Saying yes spends from the rate.
    fn takes(&self, reason: Reason, clock: &dyn Clock) -> bool {
        use Reason::{
            BadSignature, DigestMismatch, IncompleteCredentials, MalformedCredentials,
            MissingCredentials,
        };
        if !matches!(
            reason,
            BadSignature
                | DigestMismatch
                | MalformedCredentials
                | IncompleteCredentials
                | MissingCredentials
        ) {
            return false;
        }
        let now = u64::try_from(clock.elapsed().as_nanos()).unwrap_or(u64::MAX);
        let rested_at = &mut *lock(&self.rested_at[usize::from(reason == MissingCredentials)]);
        let charged;
        (charged, *rested_at) = self.rate.spend(*rested_at, now);
        matches!(charged, Charged::Taken { .. })
    }
}

pub(super) async fn diagnose(shared: &Shared, head: &Parts, body: Bytes) -> Option<Diagnosis> {
    let case = Case::gather(&shared.verifier, head, original_uri(head), body).await?;
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(move || case.solve()).await.ok()?,
        Err(_) => case.solve(),
    }
}

/// The body for the handler. If the refusal is to be looked into, that is set going first.
#[inline(always)]
pub(super) fn pass_body_on(
    shared: &Arc<Shared>,
    head: &Parts,
    buffer: Buffer<'_>,
    decided: &Result<Decision, Refusal>,
) -> Body {
    match &shared.diagnoser {
        None => buffer.into_body(),
        Some(diagnoser) => look_into(diagnoser, shared, head, buffer, decided),
    }
}

#[cold]
fn look_into(
    diagnoser: &Diagnoser,
    shared: &Arc<Shared>,
    head: &Parts,
    buffer: Buffer<'_>,
    decided: &Result<Decision, Refusal>,
) -> Body {
    let reason = match decided {
        Err(refusal) => refusal.reason(),
        Ok(Decision::Unsigned) if !shared.verifier.serves_unsigned() => Reason::MissingCredentials,
        Ok(_) => return buffer.into_body(),
    };
    let (copy, mut body) = (buffer.finished(), buffer.into_body());
    // In report-only mode the handler needs what is still unread.
    if (copy.is_some() || !shared.report_only) && diagnoser.takes(reason, &*shared.verifier.clock) {
        let body = copy.map_or_else(|| std::mem::take(&mut body), Body::from);
        diagnose_later(shared.clone(), head.clone(), body);
    }
    body
}

fn diagnose_later(shared: Arc<Shared>, head: Parts, body: Body) {
    let work = async move {
        let mut buffer = Buffer::new(body, &head.headers, &shared.limits, &shared.budget);
        buffer.check_declared().ok()?;
        buffer.read(true).await.ok()?;
        let body = buffer.finished()?;
        let _turn = shared.diagnoser.as_ref()?.turn.acquire().await.ok()?;
        let diagnosis = diagnose(&shared, &head, body).await?;
        let mistakes: Vec<&str> =
            diagnosis.mistakes().iter().map(|mistake| mistake.code()).collect();
        tracing::warn!(
            path = original_uri(&head).path(),
            mistakes = mistakes.join(","),
            diagnosis = diagnosis.to_string(),
            "diagnosed a refusal"
        );
        Some(())
    };
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work.in_current_span());
    }
}
