//! Stage 6: recording the request and charging for it, as one decision of the store.
//!
//! A refusal leaves no record and costs no budget.

pub(super) mod claim;
mod delivery;
pub(super) mod meter;
mod naming;
mod record;
mod refusals;
pub(super) mod unsigned;

use std::slice;
use std::time::Duration;

use bytes::Bytes;

use self::claim::{ask_patiently, check_guard, claim};
use self::meter::{Meter, Reading};
use self::naming::signed_nonce;
use self::record::{OnDuplicate, RecordRequest};
use self::refusals::{about, inbox_full, refusal, store_unavailable};
use super::policy::Policy;
use super::policy::accepted::{AcceptedScheme, LeaseLengths};
use super::policy::intake::{Arrival, Intake, Received};
use super::policy::registration::RegisterError;
use super::policy::route::RouteRules;
use super::policy::tiers::Limits;
use super::stages::authorize::Authorized;
use super::stages::find_key::unusable_key;
use super::stages::inspect::Incoming;
use super::stages::window::Freshness;
use super::verified::Verified;
use crate::rate::RateFields;
use crate::store::{Charge, Claim, Decision, StoreError};
use crate::{Key, Reason, Refusal, clock};

/// A record outlives its timestamp by this much more than the store's timeout, because the clocks
/// of replicas differ.
const CLOCK_SKEW_MARGIN: Duration = Duration::from_secs(5);

/// An authorized request, with all that the store has to be asked about it.
pub(crate) struct Admission {
    scheme: usize,
    verified: Verified,
    freshness: Option<Freshness>,
    record: Option<RecordRequest>,
    /// It is `None` if the key has no limits.
    meter: Option<Meter>,
    /// The signed nonce, if the delivery goes to an inbox.
    nonce: Option<Box<str>>,
    /// Why the layer is not registered with its store, if it is not.
    pub(crate) unregistered: Option<Box<RegisterError>>,
    rate_fields: Option<RateFields>,
}

/// Proof that the request passed every stage.
pub(crate) struct Admitted(Box<Admission>);

impl Admitted {
    pub(crate) fn verified(&self) -> &Verified {
        &self.0.verified
    }

    /// What is left of the key's limits, if it has any.
    pub(crate) fn take_rate_fields(&mut self) -> Option<RateFields> {
        self.0.rate_fields.take()
    }

    /// It is `None` unless this is a webhook's delivery, whose handler must run to its end.
    pub(crate) fn delivery<'a>(&'a self, policy: &'a Policy) -> Option<Delivery<'a>> {
        let (scheme, lease) = (&policy.schemes[self.0.scheme], self.0.record.as_ref());
        let delivery =
            Delivery { lease: lease.map(|record| &record.claim), lengths: &scheme.lease };
        Some(delivery).filter(|_| scheme.definition().is_webhook && policy.intake.is_none())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    /// The lease to settle when the handler ends, if the delivery has a record of its own.
    pub(crate) lease: Option<&'a Claim>,
    pub(crate) lengths: &'a LeaseLengths,
}

impl Admission {
    pub(super) fn of(authorized: &Authorized<'_>) -> Result<Box<Self>, Refusal> {
        let request = authorized.authenticated();
        let (candidate, credentials) = (request.candidate(), request.credentials());
        let (Incoming { policy, route, .. }, scheme) = (candidate.request, candidate.scheme);
        let timestamp = credentials.timestamp.as_ref().map(|sent| sent.millis);
        let verified =
            Verified::new(request.key().clone(), authorized.caller(), scheme.label, timestamp);
        let mut admission = Self::without_record(policy, scheme, route, verified)?;
        admission.verified.set_claims(credentials.extras().claims.clone());
        admission.freshness = candidate.sent.freshness;
        admission.record = RecordRequest::of(request)?;
        let lease = admission.record.as_ref().filter(|record| record.claim.is_lease());
        admission.verified.set_delivery_id(lease.map(|record| record.claim.id));
        admission.nonce = policy.intake.as_ref().and(signed_nonce(request)).map(Box::from);
        Ok(admission)
    }

    /// An admission that only charges the key's limits.
    pub(super) fn without_record(
        policy: &Policy,
        scheme: &AcceptedScheme,
        route: &RouteRules,
        verified: Verified,
    ) -> Result<Box<Self>, Refusal> {
        let key = verified.key();
        let meter =
            Meter::new(policy, scheme.definition(), key, limits(policy, key)?, route.cost());
        Ok(Box::new(Self {
            scheme: scheme.index,
            verified,
            meter,
            freshness: None,
            record: None,
            nonce: None,
            unregistered: None,
            rate_fields: None,
        }))
    }

    #[cfg(feature = "aevo-ws")]
    pub(crate) fn caller(&self) -> &Verified {
        &self.verified
    }

    /// Whether this is a delivery, or the store will hold a lease for an alias. If so, the caller
    /// must not drop the request from here on.
    pub(crate) fn needs_settling(&self, policy: &Policy) -> bool {
        policy.schemes[self.scheme].definition().is_webhook
            || self.record.as_ref().is_some_and(|record| record.alias.is_some())
    }

    pub(crate) async fn admit(mut self: Box<Self>, policy: &Policy) -> Result<Admitted, Refusal> {
        let decided = self.decide(policy).await;
        self.conclude(policy, decided)
    }

    /// Admits a delivery that the inbox keeps along with its record.
    pub(crate) async fn hand_to(
        mut self: Box<Self>,
        intake: &dyn Intake,
        request: &Incoming<'_>,
        body: Bytes,
    ) -> Result<Admitted, Refusal> {
        let decided = self.store_in(intake, request, body).await;
        self.conclude(request.policy, decided.map(Some))
    }

    /// Gives what became of the charge, which may still refuse the request. If the request passes
    /// with no record of its own, `record` is `None` afterwards.
    async fn decide(&mut self, policy: &Policy) -> Result<Option<Decision>, Refusal> {
        self.finish_record(policy)?;
        let mut answer = self.check_before_claim(policy).await?;
        let sender = &policy.schemes[self.scheme].definition().sender;
        let mut charge = self.meter.as_ref().map(|meter| &meter.charge);
        if let Some(record) = &mut self.record {
            let answer = loop {
                match answer {
                    Ok(None) => {}
                    Ok(Some(Decision::OtherVariant)) if record.has_other_variant() => {
                        self.verified.become_copy(record.become_other_variant(), record.claim.id);
                    }
                    Ok(Some(decision)) => break Ok(decision),
                    Err(cause) => break Err(cause),
                }
                answer = claim(policy, sender, record, charge).await.map(Some);
            };
            match answer {
                Ok(Decision::Seen | Decision::Leased { .. } | Decision::Unknown)
                    if record.on_duplicate == OnDuplicate::Flag => {}
                Err(_) | Ok(Decision::Full) if record.passes_unrecorded => {
                    charge = charge.filter(|_| answer.is_ok());
                    let cause = answer.map_or_else(|it| it.to_string(), |_| "it is full".into());
                    tracing::warn!(
                        cause,
                        "the store cannot record a delivery, so it passes flagged"
                    );
                }
                Ok(decision) => {
                    if matches!(decision, Decision::Granted(grant) if grant.may_be_copy) {
                        self.verified.mark_seen();
                    }
                    return came_to_charge(decision, record).map(Some);
                }
                Err(cause) => return Err(store_unavailable(cause)),
            }
            self.verified.mark_seen();
            self.record = None;
        }
        // No record was written, so nothing has been charged yet.
        let Some(charge) = charge else { return Ok(None) };
        spend(policy, slice::from_ref(charge)).await
    }

    async fn store_in(
        &mut self,
        intake: &dyn Intake,
        request: &Incoming<'_>,
        body: Bytes,
    ) -> Result<Decision, Refusal> {
        let policy = request.policy;
        self.finish_record(policy)?;
        let mut decision = self.check_before_claim(policy).await?.map_err(store_unavailable)?;
        let scheme = policy.schemes[self.scheme].definition();
        let record = self.record.as_mut().ok_or_else(|| refusal(Decision::Unknown, None))?;
        loop {
            match decision {
                None => {}
                Some(Decision::OtherVariant) if record.has_other_variant() => {
                    self.verified.become_copy(record.become_other_variant(), record.claim.id);
                }
                Some(decision) => return came_to_charge(decision, record),
            }
            let store = intake.prepare(Arrival {
                head: request.head,
                view: request.view.with_body(&body),
                body: &body,
                scheme,
                verified: &self.verified,
                nonce: self.nonce.as_deref(),
                claim: &record.claim,
                copies_are_events: record.on_duplicate == OnDuplicate::Flag,
                charge: self.meter.as_ref().map(|meter| meter.charge.clone()),
            });
            decision = match ask_patiently(policy, &scheme.sender, store(), &store).await {
                Ok(Received::Answered(decision)) => Some(decision),
                Ok(Received::NoRoom(cause)) => return Err(inbox_full(cause)),
                Err(cause) => return Err(store_unavailable(cause)),
            };
        }
    }

    /// Gives the store's answer if the delivery is decided before its own record is claimed.
    async fn check_before_claim(
        &mut self,
        policy: &Policy,
    ) -> Result<Result<Option<Decision>, StoreError>, Refusal> {
        match self.unregistered.take().map(|error| *error) {
            Some(RegisterError::Store(cause)) => return Ok(Err(cause)),
            Some(RegisterError::Taken(error)) => {
                let detail = "The server shares its store with another in a way that cannot work. Tell its operator.";
                return Err(Reason::Misconfigured.because(detail).caused_by(error));
            }
            None => {}
        }
        let Some((record, guard)) = self.record.as_ref().and_then(|it| Some((it, it.guard?)))
        else {
            return Ok(Ok(None));
        };
        // It is boxed so that other requests do not carry its state.
        Ok(match Box::pin(check_guard(policy, record, guard)).await {
            Ok(Some(Decision::OtherBody | Decision::Seen)) if !guard.is_unique => {
                self.verified.mark_seen();
                Ok(None)
            }
            answer => answer,
        })
    }

    fn conclude(
        mut self: Box<Self>,
        policy: &Policy,
        decided: Result<Option<Decision>, Refusal>,
    ) -> Result<Admitted, Refusal> {
        let read = |decision: Option<Decision>| match (&self.meter, decision) {
            (Some(meter), Some(it)) => meter.read(limits(policy, self.verified.key())?, it),
            (None, Some(it)) if !it.is_granted() => Err(refusal(it, None)),
            _ => Ok(Reading::default()),
        };
        let decided = decided.map_err(|refusal| about(refusal, self.record.as_ref()));
        let Reading { fields, usage } =
            decided.and_then(read).map_err(|refusal| refusal.of_key(self.verified.key_id()))?;
        self.verified.set_usage(usage);
        self.rate_fields = fields;
        Ok(Admitted(self))
    }

    fn finish_record(&mut self, policy: &Policy) -> Result<(), Refusal> {
        self.recheck_window(policy)?;
        // A record that is needed for all its life is never forgotten.
        if let Some(RecordRequest { claim: Claim { keep, keep_when_full, .. }, .. }) =
            self.record.as_mut()
        {
            keep_when_full.take_if(|needed| needed >= keep);
        }
        Ok(())
    }

    /// Checks that the timestamp is still in the window, and makes the record outlast the window.
    fn recheck_window(&mut self, policy: &Policy) -> Result<(), Refusal> {
        let Some(freshness) = self.freshness else { return Ok(()) };
        let now = policy.now();
        freshness.recheck(now)?;
        let Some(RecordRequest { claim, replayable_until: Some(until), .. }) = self.record.as_mut()
        else {
            return Ok(());
        };
        // The calendar is read again before a jump is believed, because this thread may have been
        // paused between the two readings above.
        let reread = || policy.now().min(freshness.until);
        if !policy.clock_jumps.record_would_be_live(claim.partition, *until, now, reread)
            && !policy.options.checks_the_past
        {
            let detail = "The server's clock was set back, so it cannot tell whether it saw this request before.";
            return Err(Reason::ClockMovedBack.because(detail).retry_in(Duration::from_secs(60)));
        }
        let margin = policy.options.store_timeout + CLOCK_SKEW_MARGIN;
        let past_window = clock::duration(*until - now) + margin;
        claim.keep = claim.keep.max(past_window);
        claim.keep_when_full = claim.keep_when_full.map(|keep| keep.max(past_window));
        Ok(())
    }
}

fn limits<'a>(policy: &'a Policy, key: &'a Key) -> Result<Limits<'a>, Refusal> {
    policy.tiers.of(key).map_err(|error| unusable_key(key, error))
}

/// The decision, unless the claim was refused before it came to the charge.
fn came_to_charge(decision: Decision, record: &RecordRequest) -> Result<Decision, Refusal> {
    match decision {
        Decision::Granted(_) | Decision::Limited { .. } | Decision::OverQuota { .. } => {
            Ok(decision)
        }
        _ => Err(refusal(decision, Some(record))),
    }
}

/// Charges for a request that leaves no record. It gives `None` if the store is down, and the layer
/// serves such requests all the same.
pub(super) async fn spend(
    policy: &Policy,
    charges: &[Charge],
) -> Result<Option<Decision>, Refusal> {
    match policy.store.charge(charges).within(policy.options.store_timeout).await {
        Ok(decision) => Ok(Some(decision)),
        Err(cause) if policy.options.rate_fails_open => {
            tracing::warn!(%cause, "the rate was not checked");
            Ok(None)
        }
        Err(cause) => Err(store_unavailable(cause)),
    }
}
