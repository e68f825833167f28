//! Diagnoses refusals on a server. It happens rarely, and off the request's path.

use std::sync::Arc;

use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tracing::Instrument;

use super::body::Buffered;
use super::shared::Shared;
use crate::diagnose::limit::{RUNNING, is_about_a_signature};
use crate::diagnose::{Redactor, RefusedRequest};
use crate::request::original_uri;
use crate::{Diagnosis, Refusal, text};

pub(super) async fn diagnose(shared: &Shared, head: &Parts, body: Bytes) -> Option<Diagnosis> {
    let refused = RefusedRequest::gather(&shared.policy, head, body).await?;
    match Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(move || refused.diagnose()).await.ok()?,
        Err(_) => refused.diagnose(),
    }
}

pub(crate) async fn diagnose_in_turn(
    shared: &Shared,
    head: &Parts,
    body: Bytes,
) -> Option<Diagnosis> {
    let _permit = RUNNING.acquire().await.ok()?;
    diagnose(shared, head, body).await
}

/// Hands a refusal to the console and to the log of diagnoses, if the layer has those. It gives the
/// body back for the handler, which still runs in report-only mode.
pub(super) fn look_into(
    shared: &Arc<Shared>,
    head: &Parts,
    body: Buffered,
    refusal: &Refusal,
) -> Buffered {
    if !shared.looks_into_refusals() {
        return body;
    }
    let (copy, mut body) = (body.if_complete(), body);
    // Only one reader can have an unread body, and in report-only mode that is the handler.
    let runtime = Handle::try_current().ok().filter(|_| copy.is_some() || !shared.report_only);
    let awaits_body = runtime.is_some() && copy.is_none() && is_about_a_signature(refusal.reason());
    let kept_later = awaits_body.then(|| shared.wait_for_body()).flatten();
    if kept_later.is_none() {
        shared.keep_refusal(refusal, head, copy.clone());
    }
    let limit = shared.diagnosis_limit.as_ref().filter(|_| runtime.is_some());
    let is_logged = limit.is_some_and(|it| it.admits(refusal.reason(), &*shared.policy.clock));
    if let Some(runtime) = runtime.filter(|_| is_logged || kept_later.is_some()) {
        let is_unread = copy.is_none();
        let body = copy.map_or_else(|| std::mem::take(&mut body).into_body(), Body::from);
        let kept_later = kept_later.map(|place| (place, refusal.clone()));
        let reading =
            read_and_report(shared.clone(), head.clone(), body, kept_later, is_logged, is_unread);
        runtime.spawn(reading.in_current_span());
    }
    body
}

async fn read_and_report(
    shared: Arc<Shared>,
    head: Parts,
    body: Body,
    to_keep: Option<(OwnedSemaphorePermit, Refusal)>,
    is_logged: bool,
    is_unread: bool,
) -> Option<()> {
    let mut buffer = shared.buffer(body, &head);
    // A body that is read only now has proved no key, and must not keep out one that has.
    buffer.count_as_stranger(is_unread);
    let hold =
        if buffer.unread().fits().is_ok() { buffer.read_and_hold().await.ok() } else { None };
    let body = hold.as_ref().and_then(|_| buffer.finish().if_complete());
    if let Some((_place, refusal)) = to_keep {
        shared.keep_refusal(&refusal, &head, body.clone());
    }
    let body = body.filter(|_| is_logged)?;
    let _place = shared.diagnosis_limit.as_ref()?.join_queue(body.len())?;
    let diagnosis = diagnose_in_turn(&shared, &head, body).await?;
    let mistakes: Vec<&str> = diagnosis.mistakes().iter().map(|mistake| mistake.code()).collect();
    tracing::warn!(
        path = text::without_controls(&Redactor::default().target(original_uri(&head).path())),
        mistakes = mistakes.join(","),
        diagnosis = diagnosis.to_string(),
        "diagnosed a refusal"
    );
    Some(())
}
