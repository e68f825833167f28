//! The refusals of the last stage, for each answer that a store or an inbox can give.

use std::time::Duration;

use super::record::{OnDuplicate, RecordRequest};
use crate::store::{ClaimKind, Decision, DeliveryName, StoreError};
use crate::{Reason, Refusal};

/// The refusal for a claim that the store refused before it came to the charge.
pub(super) fn refusal(decision: Decision, record: Option<&RecordRequest>) -> Refusal {
    match (decision, record) {
        (Decision::Seen, Some(record)) => duplicate(record),
        (Decision::Leased { wait }, Some(_)) => Reason::DeliveryInProgress
            .because("Another copy of this delivery is being handled. Send it again later.")
            .retry_in(wait),
        (Decision::OtherBody, _) => {
            Reason::Replayed.because("This signature was already used with another body.")
        }
        (Decision::Unknown, Some(_)) => Reason::SignedBeforeStart.because(
            "The request was signed before the server started or lost its records, so it may be a replay. Sign it afresh.",
        ),
        (Decision::Full, _) => Reason::StoreFull
            .because("The server has no room to record this key's requests. Send it again later.")
            .retry_in(Duration::from_secs(30)),
        _ => store_unavailable(StoreError::new("the store answered what it was not asked")),
    }
}

/// Names the delivery, so that an operator can tell which event was turned away.
pub(super) fn about(refusal: Refusal, record: Option<&RecordRequest>) -> Refusal {
    let leases = record.into_iter().filter(|record| record.claim.is_lease());
    leases.fold(refusal, |refusal, lease| refusal.about_delivery(DeliveryName::of(&lease.claim)))
}

fn duplicate(record: &RecordRequest) -> Refusal {
    match (record.on_duplicate, record.claim.kind) {
        (_, ClaimKind::Increasing(nonce)) => Reason::NonceNotIncreasing
            .because(format!("The nonce {nonce} is not above this key's last one. Send requests in order, each with a greater nonce.")),
        (OnDuplicate::Acknowledge, _) => Reason::DuplicateDelivery
            .because("This delivery was already handled."),
        (OnDuplicate::RefuseNonce, _) => Reason::Replayed.because("This nonce was already used. Sign each request with a new one."),
        (OnDuplicate::RefuseRead, _) => Reason::Replayed.because(
            "This request was already received. Equal reads with one timestamp sign alike: change the timestamp, or have the server allow `repeated-reads`.",
        ),
        _ => Reason::Replayed.because("This request was already received. Sign each attempt with a new timestamp."),
    }
}

pub(super) fn store_unavailable(cause: StoreError) -> Refusal {
    let detail = "The server cannot reach the store that it checks requests against. Sign the request afresh and send it again.";
    Reason::StoreUnavailable.because(detail).caused_by(cause).retry_in(Duration::from_secs(1))
}

pub(super) fn inbox_full(cause: &str) -> Refusal {
    let detail = "The server has no room to keep this delivery. Send it again later.";
    Reason::InboxFull.because(detail).caused_by(cause).retry_in(Duration::from_secs(30))
}
