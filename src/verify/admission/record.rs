//! The record that a request leaves in the store: its name, its owner and its kind.
//!
//! Every name is an [`Id::of`] the parts that are listed here. Records in a shared store outlive
//! a release, so none of these lists may change.
//!
//! | request | parts of its name |
//! | --- | --- |
//! | API call with an increasing nonce | scope, `i`, scheme |
//! | API call with any other nonce | scope, `n`, scheme, nonce |
//! | API call with no nonce, and the alias of one with a malleable nonce | `m`, MAC |
//! | API call that may have several signatures | owner, `s`, digests of the signed bytes |
//!
//! A nonce's scope is the owner if the key id is signed, and otherwise the secret's fingerprint.
//! The names of deliveries are in `delivery`.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::delivery::{self, Guard, OtherVariant};
use super::naming::{name_by_signed_bytes, signed_nonce};
use crate::crypto::Id;
use crate::scheme::{Components, Definition};
use crate::store::{Claim, ClaimKind};
use crate::verify::policy::Policy;
use crate::verify::stages::authenticate::Authenticated;
use crate::{Allow, Key, Refusal, clock};

/// What to ask the store for, and what to do if it has seen the request before.
pub(crate) struct RecordRequest {
    /// Its `keep` is a minimum, which admission extends past `replayable_until`.
    pub(super) claim: Claim,
    /// A second name, by the MAC, for a request whose nonce could be changed under one signature.
    pub(super) alias: Option<Id>,
    pub(super) guard: Option<Guard>,
    pub(super) on_duplicate: OnDuplicate,
    other_variant: Option<OtherVariant>,
    /// A delivery that passes flagged if the store cannot record it, since it will not come again
    /// and a replay could pass in any case.
    pub(super) passes_unrecorded: bool,
    /// The Unix millisecond after which no layer on this store accepts the signed timestamp.
    pub(super) replayable_until: Option<i64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnDuplicate {
    RefuseRequest,
    RefuseNonce,
    RefuseRead,
    /// The delivery is done, so the sender gets a success and the handler does not run.
    Acknowledge,
    /// The request passes, marked as seen before. It is a repeated read that the user allows, or a
    /// webhook's body that may be a second, equal event.
    Flag,
}

/// Whose share of the store, and whose rate budget, a key's requests use.
#[derive(Clone, Copy)]
pub(super) struct Owner {
    pub(super) id: Id,
    pub(super) partition: Id,
}

impl Owner {
    pub(super) fn of(policy: &Policy, scheme: &Definition, key: &Key) -> Self {
        let name = key.name();
        if scheme.is_webhook {
            let name = policy.registration.as_ref().map_or(name, |it| it.name_of(key));
            let id = name.within(policy.endpoint);
            Self { id, partition: id }
        } else if scheme.always_signed.has(Components::KEY_ID) || scheme.sends_secret() {
            Self { id: name, partition: name }
        } else {
            // A replay could name another key with the same secret, and must meet the same record.
            Self { id: name.within(policy.common_partition), partition: policy.common_partition }
        }
    }
}

impl RecordRequest {
    /// It gives `None` for a request that may be repeated freely.
    pub(super) fn of(request: &Authenticated<'_>) -> Result<Option<Self>, Refusal> {
        let (candidate, credentials) = (request.candidate(), request.credentials());
        let (policy, scheme) = (policy(request), candidate.scheme.definition());
        let is_presigned_read = credentials.extras().is_presigned && candidate.view.is_read();
        let is_repeatable = !scheme.is_webhook && (scheme.is_reusable || scheme.sends_secret());
        if !policy.options.keeps_records || is_presigned_read || is_repeatable {
            return Ok(None);
        }
        let (owner, replayable_until) =
            (Owner::of(policy, scheme, request.key()), replayable_until(request));
        let mut record = if scheme.is_webhook {
            Self::of_delivery(request, owner, replayable_until)?
        } else {
            Self::of_call(request, owner, replayable_until)?
        };
        // An injected clock has nothing to do with the store's, and a deadline is no time of signing.
        if replayable_until.is_some() && policy.has_system_clock && !scheme.window.is_deadline {
            let end = credentials.timestamp.as_ref().map(|it| it.millis + it.resolution());
            record.claim.signed_by =
                end.map(|end| clock::from_unix_millis(end.max(0).unsigned_abs()));
        }
        Ok(Some(record))
    }

    fn of_call(
        request: &Authenticated<'_>,
        owner: Owner,
        replayable_until: Option<i64>,
    ) -> Result<Self, Refusal> {
        let accepted = request.candidate().scheme;
        let (id, kind, on_duplicate) = identify_call(request, owner.id)?;
        let keep = replayable_until.map_or(accepted.retention, |_| Duration::ZERO);
        let needs_alias =
            accepted.definition().nonce_is_malleable && on_duplicate == OnDuplicate::RefuseNonce;
        Ok(Self {
            claim: Claim::new(owner.partition, owner.id, id, keep, kind),
            alias: needs_alias.then(|| name_by_mac(request)),
            guard: None,
            on_duplicate,
            other_variant: None,
            passes_unrecorded: false,
            replayable_until,
        })
    }

    fn of_delivery(
        request: &Authenticated<'_>,
        owner: Owner,
        replayable_until: Option<i64>,
    ) -> Result<Self, Refusal> {
        let (accepted, has_time) = (request.candidate().scheme, replayable_until.is_some());
        let event = delivery::identify(request, owner.id, has_time)?;
        let keep =
            if event.outlasts_window || !has_time { accepted.retention } else { Duration::ZERO };
        let (variant, other_variant) = event.variant.unzip();
        // With no timestamp, a record that stops a replay is needed for as long as a window lasts.
        // Otherwise admission extends this past the timestamp's window, as it does `keep`.
        let is_only_guard = !has_time && !event.can_be_replayed;
        let needed = clock::duration(if is_only_guard { accepted.window.past } else { 0 });
        let (token, term) = (new_lease_token(), accepted.lease.term);
        let kind = ClaimKind::Lease { token, term, body: event.body, variant };
        Ok(Self {
            claim: Claim {
                former_ids: event.former_ids,
                keep_when_full: Some(needed),
                ..Claim::new(owner.partition, owner.id, event.id, keep, kind)
            },
            alias: None,
            guard: event.guard,
            on_duplicate: variant.map_or(OnDuplicate::Flag, |_| OnDuplicate::Acknowledge),
            other_variant,
            passes_unrecorded: accepted.definition().sender.never_retries()
                && (event.can_be_replayed || variant.is_none()),
            replayable_until,
        })
    }

    pub(super) fn has_other_variant(&self) -> bool {
        self.other_variant.is_some()
    }

    /// Makes this the record of a delivery that another variant came before. It gives the first
    /// one's name, if this one is to be flagged as its copy.
    pub(super) fn become_other_variant(&mut self) -> Option<Id> {
        let (other, first) = (self.other_variant.take()?, self.claim.id);
        (self.claim.id, self.claim.former_ids) = (other.name(first), Vec::new());
        if let ClaimKind::Lease { variant, .. } = &mut self.claim.kind {
            *variant = None;
        }
        other.is_flagged.then_some(first)
    }
}

fn policy<'a>(request: &Authenticated<'a>) -> &'a Policy {
    request.candidate().request.policy
}

/// It gives `None` unless the timestamp is signed, since a replay can change one that is not. The
/// time of a reusable signature says nothing about this request.
fn replayable_until(request: &Authenticated<'_>) -> Option<i64> {
    let (candidate, credentials) = (request.candidate(), request.credentials());
    let is_signed =
        credentials.covers.has(Components::TIMESTAMP) && !candidate.scheme.definition().is_reusable;
    let timestamp = credentials.timestamp.as_ref().filter(|_| is_signed)?;
    let freshness = candidate.sent.freshness?;
    let widest = candidate.scheme.widest_window.load(Ordering::Relaxed);
    Some(timestamp.millis.saturating_add(widest + freshness.resolution - 1).max(freshness.until))
}

fn identify_call(
    request: &Authenticated<'_>,
    owner: Id,
) -> Result<(Id, ClaimKind, OnDuplicate), Refusal> {
    let scheme = request.candidate().scheme.definition();
    if let Some(nonce) = signed_nonce(request) {
        // An unsigned key id could be swapped for another with the same secret, so the nonce then
        // belongs to the secret. But if a request has several signatures, a replay could choose
        // the secret by dropping one, so there it stays with the key.
        let by_key = scheme.always_signed.has(Components::KEY_ID) || scheme.has_many_signatures;
        let scope = if by_key { owner } else { request.secret()?.fingerprint() };
        let (scope, name) = (scope.as_bytes(), scheme.name.as_bytes());
        let (id, kind) = match scheme.nonce_increases.then(|| nonce.parse()) {
            Some(Ok(number)) => (Id::of(&[scope, b"i", name]), ClaimKind::Increasing(number)),
            _ => (Id::of(&[scope, b"n", name, nonce.as_bytes()]), ClaimKind::Once),
        };
        return Ok((id, kind, OnDuplicate::RefuseNonce));
    }
    let id = match scheme.has_many_signatures {
        // A replay could drop one of the signatures, so that another secret and MAC match.
        true => name_by_signed_bytes(request, request.credentials(), owner)?,
        false => name_by_mac(request),
    };
    let on_duplicate = match request.candidate().view.is_read() {
        true if policy(request).options.allowed.contains(&Allow::RepeatedReads) => {
            OnDuplicate::Flag
        }
        true => OnDuplicate::RefuseRead,
        false => OnDuplicate::RefuseRequest,
    };
    Ok((id, ClaimKind::Once, on_duplicate))
}

fn name_by_mac(request: &Authenticated<'_>) -> Id {
    Id::of(&[b"m", request.mac().bytes()])
}

/// A token that no other holder of a lease has. It is never zero.
pub(super) fn new_lease_token() -> u64 {
    thread_local!(static NEXT: Cell<u64> = Cell::new(RandomState::new().hash_one(0)));
    NEXT.replace(NEXT.get().wrapping_add(2)) | 1
}
