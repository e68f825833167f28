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
//! | delivery with an id in its body | owner, `d`, the id's values |
//! | the same, in a scheme with `delivery_variant` | owner, `v`, the id's values, the variant's values |
//! | the same, in a scheme with `delivery_attempt` | owner, `b`, the pieces of the body around that member |
//! | delivery with a signed nonce | owner, `n`, nonce |
//! | any other delivery under a reusable signature | owner, `r`, body |
//! | any other delivery, and an API call that may have several signatures | owner, `s`, digests of the signed bytes |
//! | the same in a custom scheme, or in a layer with one secret and a store of its own | owner, `m`, MAC |
//!
//! A nonce's scope is the owner if the key id is signed, and otherwise the secret's fingerprint.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::authenticate::Authenticated;
use super::policy::Policy;
use crate::crypto::{Id, Tag};
use crate::request::{Multipart, RequestView};
use crate::scheme::{Components, Definition, DeliveryId};
use crate::store::{Claim, ClaimKind};
use crate::{Allow, Key, Refusal, clock};

/// What to ask the store for, and what to do if it has seen the request before.
pub(crate) struct RecordRequest {
    /// Its `keep` is a minimum, which admission extends past `replayable_until`.
    pub(super) claim: Claim,
    /// A second name, by the MAC, for a request whose nonce could be changed under one signature.
    pub(super) alias: Option<Id>,
    pub(super) on_duplicate: OnDuplicate,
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
            let id = name.within(policy.endpoint);
            Self { id, partition: id }
        } else if scheme.always_signed.has(Components::KEY_ID) || scheme.sends_secret() {
            Self { id: name, partition: name }
        } else {
            // A replay could name another key with the same secret, and must meet the same record.
            Self { id: name.within(policy.common_partition), partition: policy.common_partition }
        }
    }

    /// The name of the budget of a key that has a quota and no rate.
    pub(super) fn unlimited_budget(self) -> Id {
        Id::of(&[b"u", self.id.as_bytes()])
    }
}

/// What identifies one request among others.
struct Identity {
    id: Id,
    former_id: Option<Id>,
    kind: ClaimKind,
    on_duplicate: OnDuplicate,
    /// A retry with a new timestamp has this name too, so the record must last for the retention.
    outlasts_window: bool,
}

impl RecordRequest {
    /// It gives `None` for a request that may be repeated freely.
    pub(super) fn of(
        request: &Authenticated<'_>,
        owner: Owner,
    ) -> Result<Option<Box<Self>>, Refusal> {
        let (inspected, credentials) = (request.inspected(), request.credentials());
        let (accepted, scheme) = (inspected.scheme(), inspected.scheme().definition());
        let is_presigned_read = credentials.extras().is_presigned && inspected.view().is_read();
        let is_repeatable = is_presigned_read || scheme.is_reusable && !scheme.is_webhook;
        if !policy(request).options.keeps_records || scheme.sends_secret() || is_repeatable {
            return Ok(None);
        }
        let replayable_until = replayable_until(request);
        let Identity { id, former_id, kind, on_duplicate, outlasts_window } =
            match scheme.is_webhook {
                true => identify_delivery(request, owner.id, replayable_until.is_some())?,
                false => identify_call(request, owner.id)?,
            };
        let needs_retention = outlasts_window || replayable_until.is_none();
        let keep = if needs_retention { accepted.retention } else { Duration::ZERO };
        let needs_alias = scheme.nonce_is_malleable && on_duplicate == OnDuplicate::RefuseNonce;
        // With no timestamp, a record that stops a replay is needed for as long as a window lasts.
        // Otherwise admission extends this past the timestamp's window, as it does `keep`.
        let is_only_guard = replayable_until.is_none() && on_duplicate != OnDuplicate::Flag;
        let needed = clock::duration(if is_only_guard { accepted.window.past } else { 0 });
        Ok(Some(Box::new(Self {
            claim: Claim {
                former_id,
                keep_when_full: scheme.is_webhook.then_some(needed),
                ..Claim::new(owner.partition, owner.id, id, keep, kind)
            },
            alias: needs_alias.then(|| name_by_mac(request)),
            on_duplicate,
            replayable_until,
        })))
    }

    pub(super) fn is_lease(&self) -> bool {
        matches!(self.claim.kind, ClaimKind::Lease { .. })
    }
}

fn policy<'a>(request: &Authenticated<'a>) -> &'a Policy {
    request.inspected().request().policy
}

pub(super) fn signed_nonce<'a>(request: &Authenticated<'a>) -> Option<&'a str> {
    let credentials = request.credentials();
    credentials.nonce.as_deref().filter(|_| credentials.covers.has(Components::NONCE))
}

/// It gives `None` unless the timestamp is signed, since a replay can change one that is not. The
/// time of a reusable signature says nothing about this request.
fn replayable_until(request: &Authenticated<'_>) -> Option<i64> {
    let (inspected, credentials) = (request.inspected(), request.credentials());
    let is_signed = credentials.covers.has(Components::TIMESTAMP)
        && !inspected.scheme().definition().is_reusable;
    let timestamp = credentials.timestamp.as_ref().filter(|_| is_signed)?;
    let freshness = inspected.sent().freshness?;
    let widest = inspected.scheme().widest_window.load(Ordering::Relaxed);
    Some(timestamp.millis.saturating_add(widest + freshness.resolution - 1).max(freshness.until))
}

fn identify_call(request: &Authenticated<'_>, owner: Id) -> Result<Identity, Refusal> {
    let scheme = request.inspected().scheme().definition();
    let identity = |id, kind, on_duplicate| Identity {
        id,
        former_id: None,
        kind,
        on_duplicate,
        outlasts_window: false,
    };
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
        return Ok(identity(id, kind, OnDuplicate::RefuseNonce));
    }
    let id = match scheme.has_many_signatures {
        // A replay could drop one of the signatures, so that another secret and MAC match.
        true => name_by_signed_bytes(request, owner)?,
        false => name_by_mac(request),
    };
    let on_duplicate = match request.inspected().view().is_read() {
        true if policy(request).options.allowed.contains(&Allow::RepeatedReads) => {
            OnDuplicate::Flag
        }
        true => OnDuplicate::RefuseRead,
        false => OnDuplicate::RefuseRequest,
    };
    Ok(identity(id, ClaimKind::Once, on_duplicate))
}

fn identify_delivery(
    request: &Authenticated<'_>,
    owner: Id,
    has_signed_timestamp: bool,
) -> Result<Identity, Refusal> {
    let (view, options) = (request.view(), &policy(request).options);
    view.check_delivery_method()?;
    let scheme = request.inspected().scheme().definition();
    let nonce = signed_nonce(request).filter(|_| !scheme.is_reusable);
    let signs_body = request.credentials().covers.has(Components::BODY);
    let name_by_id = |id: &DeliveryId| {
        let by_body = (signs_body || scheme.is_reusable).then(|| id.name(&view, owner));
        by_body.flatten().or_else(|| Some(Id::of(&[owner.as_bytes(), b"n", nonce?.as_bytes()])))
    };
    let or_by_bytes = |by_id: Option<Id>| match by_id {
        Some(id) => Ok(id),
        None if scheme.is_reusable => Ok(Id::of(&[owner.as_bytes(), b"r", view.body])),
        None => name_by_signed_bytes(request, owner),
    };
    let by_id = name_by_id(&scheme.delivery_id);
    let id = or_by_bytes(by_id)?;
    // A store that belongs to one layer has no records from an earlier release.
    let former = scheme.former_delivery_ids.first().filter(|_| !policy(request).has_own_store);
    let former_id = former.map(name_by_id).filter(|former| *former != by_id).map(or_by_bytes);
    // A signed token that does not cover its body must not come back with another body.
    let body = (nonce.is_some() && !signs_body).then(|| name_of_body(&view)).transpose()?;
    // With no id and no timestamp, a replay looks just like a second, equal event.
    let is_unique = by_id.is_some() || has_signed_timestamp || options.drops_equal_events;
    let term = request.inspected().scheme().lease.term;
    Ok(Identity {
        id,
        former_id: former_id.transpose()?,
        kind: ClaimKind::Lease { token: new_lease_token(), term, body },
        on_duplicate: if is_unique { OnDuplicate::Acknowledge } else { OnDuplicate::Flag },
        outlasts_window: by_id.is_some(),
    })
}

/// A multipart body is named without its boundary, which a retry may choose afresh.
fn name_of_body(view: &RequestView<'_>) -> Result<Id, Refusal> {
    let form = if view.has_form_data()? { Multipart::of(view)? } else { None };
    Ok(form.map_or_else(|| Id::of(&[view.body]), |form| Id::of(&form.pieces().collect::<Vec<_>>())))
}

fn name_by_mac(request: &Authenticated<'_>) -> Id {
    Id::of(&[b"m", request.mac().bytes()])
}

/// A name that stays the same when the secret is rotated. Signed items count in any order.
fn name_by_signed_bytes(request: &Authenticated<'_>, owner: Id) -> Result<Id, Refusal> {
    let scheme = request.inspected().scheme().definition();
    // The MAC stands for the signed bytes in two cases. If the secret can never change, that saves
    // hashing the whole body again. A custom scheme never shows its signed bytes at all.
    if policy(request).secret_is_fixed && !scheme.engine.signs_items() || scheme.is_custom() {
        return Ok(Id::of(&[owner.as_bytes(), b"m", request.mac().bytes()]));
    }
    let first = scheme.message_digest(&request.view(), request.credentials())?;
    let mut digests: Vec<_> =
        request.other_items().iter().chain([&first]).map(Tag::bytes).collect();
    digests.sort_unstable();
    digests.dedup();
    Ok(Id::of(&[owner.as_bytes(), b"s", &digests.concat()]))
}

/// A token that no other holder of a lease has. It is never zero.
pub(super) fn new_lease_token() -> u64 {
    thread_local!(static NEXT: Cell<u64> = Cell::new(RandomState::new().hash_one(0)));
    NEXT.replace(NEXT.get().wrapping_add(2)) | 1
}
