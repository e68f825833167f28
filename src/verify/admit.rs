//! Stage 6: recording the request and charging for it, as one decision of the store.
//!
//! A refusal leaves no record and costs no budget.

use std::slice;
use std::time::Duration;

use bytes::Bytes;

use super::accepted::AcceptedScheme;
use super::authorize::Authorized;
use super::claim::{ask_patiently, check_guard, claim};
use super::find_key::unusable_key;
use super::incoming::Incoming;
use super::intake::{Arrival, Intake, Received};
use super::lease_lengths::LeaseLengths;
use super::meter::{Meter, Reading};
use super::naming::signed_nonce;
use super::not_admitted::{about, inbox_full, refusal, store_unavailable};
use super::policy::Policy;
use super::record::{OnDuplicate, Owner, RecordRequest};
use super::registration::RegisterError;
use super::route::RouteRules;
use super::tiers::Limits;
use super::verified::Verified;
use super::window::Freshness;
use crate::rate::RateFields;
use crate::store::{Charge, Claim, Decision, StoreError};
use crate::{Key, Reason, Refusal, clock};

/// A record outlives its timestamp by this much more than the store's timeout, because the clocks
/// of replicas differ.
const CLOCK_SKEW_MARGIN: Duration = Duration::from_secs(5);

/// An authorized request, with all that the store has to be asked about it.
pub(crate) struct PendingAdmission<'a> {
    policy: &'a Policy,
    scheme: &'a AcceptedScheme,
    verified: Verified,
    freshness: Option<Freshness>,
    record: Option<Box<RecordRequest>>,
    owner: Owner,
    /// It is `None` if the key has no limits.
    meter: Option<Meter>,
    /// The signed nonce, if the delivery goes to an inbox.
    nonce: Option<Box<str>>,
    /// Why the layer is not registered with its store, if it is not.
    unregistered: Option<Box<RegisterError>>,
}

/// Proof that the request passed every stage.
pub(crate) struct Admitted {
    pub(crate) verified: Verified,
    /// What is left of the key's limits, if it has any.
    pub(crate) rate_fields: Option<RateFields>,
    /// It is set for a webhook's delivery, whose handler must run to its end.
    pub(crate) delivery: Option<Delivery>,
}

pub(crate) struct Delivery {
    /// It is `None` for a delivery that has no record of its own.
    record: Option<Box<RecordRequest>>,
    pub(crate) lengths: LeaseLengths,
}

impl Delivery {
    /// The lease to settle when the handler ends.
    pub(crate) fn lease(&self) -> Option<&Claim> {
        self.record.as_ref().map(|record| &record.claim)
    }
}

impl<'a> PendingAdmission<'a> {
    /// `policy` is the request's own. It is passed so that the result can outlive the proof.
    pub(super) fn of(
        policy: &'a Policy,
        authorized: &Authorized<'_>,
        unregistered: Option<Box<RegisterError>>,
    ) -> Result<Self, Refusal> {
        let request = authorized.authenticated();
        let inspected = request.inspected();
        let (scheme, key) = (&policy.schemes[inspected.scheme().index], request.key());
        let timestamp = request.credentials().timestamp.as_ref().map(|sent| sent.millis);
        let verified = Verified::new(key.clone(), authorized.caller(), scheme.name, timestamp);
        let verified = verified.with_claims(request.credentials().extras().claims.clone());
        let mut admission =
            Self::without_record(policy, scheme, inspected.request().route, verified)?;
        admission.unregistered = unregistered;
        admission.freshness = inspected.sent().freshness;
        admission.record = RecordRequest::of(request, admission.owner)?;
        let lease = admission.record.as_ref().filter(|record| record.claim.is_lease());
        admission.verified.set_delivery_id(lease.map(|record| record.claim.id));
        admission.nonce = policy.intake.as_ref().and(signed_nonce(request)).map(Box::from);
        Ok(admission)
    }

    /// An admission that only charges the key's limits.
    pub(super) fn without_record(
        policy: &'a Policy,
        scheme: &'a AcceptedScheme,
        route: &RouteRules,
        verified: Verified,
    ) -> Result<Self, Refusal> {
        let (key, definition) = (verified.key(), scheme.definition());
        let (owner, limits) = (Owner::of(policy, definition, key), limits(policy, key)?);
        let meter = Meter::new(policy, definition, (key, owner), limits, route.cost());
        Ok(Self {
            policy,
            scheme,
            verified,
            owner,
            meter,
            freshness: None,
            record: None,
            nonce: None,
            unregistered: None,
        })
    }

    /// Whether this is a delivery, or the store will hold a lease for an alias. If so, the caller
    /// must not drop the request from here on.
    pub(crate) fn needs_settling(&self) -> bool {
        self.scheme.definition().is_webhook
            || self.record.as_ref().is_some_and(|record| record.alias.is_some())
    }

    pub(super) async fn admit(mut self) -> Result<Admitted, Refusal> {
        let decided = self.decide().await.map_err(|it| about(it, self.record.as_deref()));
        let (record, lengths) = (self.record.take(), self.scheme.lease);
        let delivery = self.scheme.definition().is_webhook.then_some(Delivery { record, lengths });
        self.conclude(decided, delivery)
    }

    /// As `admit`, for a delivery that the inbox keeps along with its record.
    pub(super) async fn hand_to(
        mut self,
        intake: &dyn Intake,
        request: &Incoming<'_>,
        body: Bytes,
    ) -> Result<Admitted, Refusal> {
        let decided = self.store_in(intake, request, body).await;
        let decided = decided.map(Some).map_err(|it| about(it, self.record.as_deref()));
        self.conclude(decided, None)
    }

    /// Gives what became of the charge, which may still refuse the request. If the request passes
    /// with no record of its own, `record` is `None` afterwards.
    async fn decide(&mut self) -> Result<Option<Decision>, Refusal> {
        self.finish_record()?;
        let mut answer = self.check_before_claim().await?;
        let (policy, sender) = (self.policy, &self.scheme.definition().sender);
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
        self.finish_record()?;
        let mut decision = self.check_before_claim().await?.map_err(store_unavailable)?;
        let scheme = self.scheme.definition();
        let record = self.record.as_deref_mut().ok_or_else(|| refusal(Decision::Unknown, None))?;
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
            decision = match ask_patiently(self.policy, &scheme.sender, |_| store()).await {
                Ok(Received::Answered(decision)) => Some(decision),
                Ok(Received::NoRoom(cause)) => return Err(inbox_full(cause)),
                Err(cause) => return Err(store_unavailable(cause)),
            };
        }
    }

    /// Gives the store's answer if the delivery is decided before its own record is claimed.
    async fn check_before_claim(
        &mut self,
    ) -> Result<Result<Option<Decision>, StoreError>, Refusal> {
        match self.unregistered.take().map(|error| *error) {
            Some(RegisterError::Store(cause)) => return Ok(Err(cause)),
            Some(RegisterError::Taken(error)) => {
                let detail = "The server shares its store with another in a way that cannot work. Tell its operator.";
                return Err(Reason::Misconfigured.because(detail).caused_by(error));
            }
            None => {}
        }
        let Some((record, guard)) = self.record.as_deref().and_then(|it| Some((it, it.guard?)))
        else {
            return Ok(Ok(None));
        };
        // It is boxed so that other requests do not carry its state.
        Ok(match Box::pin(check_guard(self.policy, record, guard)).await {
            Ok(Some(Decision::OtherBody | Decision::Seen)) if !guard.is_unique => {
                self.verified.mark_seen();
                Ok(None)
            }
            answer => answer,
        })
    }

    fn conclude(
        self,
        decided: Result<Option<Decision>, Refusal>,
        delivery: Option<Delivery>,
    ) -> Result<Admitted, Refusal> {
        let Self { policy, mut verified, meter, .. } = self;
        let read = |decision: Option<Decision>| match (&meter, decision) {
            (Some(meter), Some(it)) => meter.read(limits(policy, verified.key())?, it),
            (None, Some(it)) if !it.is_granted() => Err(refusal(it, None)),
            _ => Ok(Reading::default()),
        };
        let Reading { fields, usage } =
            decided.and_then(read).map_err(|refusal| refusal.of_key(verified.key_id()))?;
        verified.set_usage(usage);
        Ok(Admitted { verified, rate_fields: fields, delivery })
    }

    fn finish_record(&mut self) -> Result<(), Refusal> {
        self.recheck_window()?;
        // A record that is needed for all its life is never forgotten.
        if let Some(RecordRequest { claim: Claim { keep, keep_when_full, .. }, .. }) =
            self.record.as_deref_mut()
        {
            keep_when_full.take_if(|needed| needed >= keep);
        }
        Ok(())
    }

    /// Checks that the timestamp is still in the window, and makes the record outlast the window.
    fn recheck_window(&mut self) -> Result<(), Refusal> {
        let Some(freshness) = self.freshness else { return Ok(()) };
        let (policy, now) = (self.policy, self.policy.now());
        freshness.recheck(now)?;
        let Some(RecordRequest { claim, replayable_until: Some(until), .. }) =
            self.record.as_deref_mut()
        else {
            return Ok(());
        };
        // The calendar is read again before a jump is believed, because this thread may have been
        // paused between the two readings above.
        let reread = || policy.now().min(freshness.until);
        if !policy.clock_jumps.record_would_be_live(claim.partition, *until, now, reread) {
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
