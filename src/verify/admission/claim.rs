//! Asks the store to record a request.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::delivery::Guard;
use super::record::{RecordRequest, new_lease_token};
use crate::crypto::Id;
use crate::scheme::Sender;
use crate::store::{Answer, Charge, Claim, ClaimKind, Decision, Settlement, StoreError};
use crate::verify::policy::Policy;
use crate::verify::policy::registration::RegisterError;

const ASK_AGAIN_AFTER: Duration = Duration::from_millis(100);

pub(super) async fn claim(
    policy: &Policy,
    sender: &Sender,
    record: &RecordRequest,
    charge: Option<&Charge>,
) -> Result<Decision, StoreError> {
    let (claim, timeout) = (&record.claim, policy.options.store_timeout);
    // The two rarer ways are boxed so that other requests do not carry their state.
    if let Some(alias) = record.alias {
        return Box::pin(claim_with_alias(policy, alias, claim, charge)).await;
    }
    let first = policy.store.claim(claim, charge);
    if first.is_ready() || !sender.never_retries() {
        return first.within(timeout).await;
    }
    // The call that failed may have taken the lease, which would now keep the next one out.
    let again = || {
        Answer::later(async move {
            policy.store.settle(claim, Settlement::Release).await?;
            policy.store.claim(claim, charge).await
        })
    };
    Box::pin(ask_patiently(policy, sender, first, again)).await
}

/// For a sender that never retries, this keeps asking a store that fails, in case it is only
/// restarting.
pub(super) async fn ask_patiently<'a, T: Copy + Unpin + Send + 'a>(
    policy: &Policy,
    sender: &Sender,
    first: Answer<'a, T>,
    again: impl Fn() -> Answer<'a, T>,
) -> Result<T, StoreError> {
    let (timeout, is_only_chance) = (policy.options.store_timeout, sender.never_retries());
    let waits = sender.timeout.filter(|_| is_only_chance);
    let patience = waits.map_or(timeout, |waits| timeout.min(waits / 2));
    let end = Instant::now() + patience;
    let left = || end.saturating_duration_since(Instant::now());
    let mut answer = first.within(patience).await;
    while is_only_chance && answer.is_err() && left() > 2 * ASK_AGAIN_AFTER {
        sleep(ASK_AGAIN_AFTER).await;
        // An earlier error says more than that the time ran out.
        match tokio::time::timeout(left(), again()).await {
            Ok(later) => answer = later,
            Err(_) => break,
        }
    }
    answer
}

/// Claims two records. The alias is leased while the claim is decided, so that a request which is
/// over its rate leaves neither.
async fn claim_with_alias(
    policy: &Policy,
    alias: Id,
    claim: &Claim,
    charge: Option<&Charge>,
) -> Result<Decision, StoreError> {
    let (store, timeout) = (&policy.store, policy.options.store_timeout);
    // The lease must last through all three calls of the store.
    let kind =
        ClaimKind::Lease { token: new_lease_token(), term: 3 * timeout, body: None, variant: None };
    let alias = Claim { id: alias, kind, signed_by: None, ..claim.clone() };
    match store.claim(&alias, None).within(timeout).await? {
        Decision::Granted(grant) if !grant.may_be_copy => {}
        Decision::Full => return Ok(Decision::Full),
        _ => return Ok(Decision::Seen),
    }
    let claimed = store.claim(claim, charge).within(timeout).await;
    // A request whose nonce was already spent must not come back with another nonce either.
    let is_final = claimed.as_ref().is_ok_and(|it| it.is_granted() || *it == Decision::Seen);
    let settlement = if is_final { Settlement::Commit } else { Settlement::Release };
    if let Err(cause) = store.settle(&alias, settlement).within(timeout).await {
        tracing::warn!(?settlement, %cause, "a request's second record could not be settled");
    }
    claimed
}

/// Binds the delivery's signature to its body. It gives the answer, unless the delivery may go on.
pub(super) async fn check_guard(
    policy: &Policy,
    record: &RecordRequest,
    Guard { signature, body, .. }: Guard,
) -> Result<Option<Decision>, StoreError> {
    let (store, term) = (&policy.store, policy.options.store_timeout);
    let kind = ClaimKind::Lease { token: new_lease_token(), term, body: Some(body), variant: None };
    let guard = Claim { id: signature, kind, former_ids: Vec::new(), ..record.claim.clone() };
    match store.claim(&guard, None).within(term).await? {
        // A released lease stays bound to its body.
        Decision::Granted(_) => {
            store.settle(&guard, Settlement::Release).within(term).await.map(|_| None)
        }
        Decision::Leased { .. } => Ok(None),
        decision => Ok(Some(decision)),
    }
}

/// Registers the layer with its store, unless that is done.
pub(crate) async fn register(policy: &Policy) -> Result<(), RegisterError> {
    let Some(registration) = policy.registration.as_ref().filter(|it| !it.is_done()) else {
        return Ok(());
    };
    let sender = &policy.schemes[0].definition().sender;
    let ask = || Answer::later(registration.run(&*policy.store));
    if ask_patiently(policy, sender, ask(), ask).await? {
        return Ok(());
    }
    Err(RegisterError::Taken(registration.conflict()))
}
