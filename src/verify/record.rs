//! What a verified request is known by, for how long, and whose budget it spends.
//!
//! Records in a shared store depend on every derivation here, so none of them may change.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::authentication::unusable;
use super::credentials::Sent;
use super::freshness::Fresh;
use super::{Accepted, Verified, Verifier};
use crate::crypto::Tag;
use crate::keys::PreparedSecret;
use crate::request::RequestView;
use crate::scheme::{Components, Definition};
use crate::store::{Charge, Claim, ClaimKind, Id};
use crate::{Allow, Key, Refusal};

/// A request whose signature is right, not yet recorded or charged for.
pub(crate) struct Authentic {
    pub(crate) verified: Verified,
    /// Boxed, since it is handed on many times.
    pub(crate) terms: Box<Terms>,
}

pub(crate) struct Terms {
    /// Its `keep` is the least: admission extends it to outlast `record_until`.
    pub(crate) claim: Option<Claim>,
    /// A second name for an API request, where its nonce could be spelled another way.
    pub(super) alias: Option<Id>,
    pub(super) charge: Option<Charge>,
    pub(super) if_seen: IfSeen,
    pub(super) fresh: Option<Fresh>,
    /// When a signed timestamp stops passing in every layer that shares the record.
    pub(super) record_until: Option<i64>,
    /// The fingerprint of the secret that matched, which an open connection depends on.
    #[cfg(feature = "aevo-ws")]
    pub(crate) secret: Id,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfSeen {
    Refuse,
    RefuseNonce,
    RefuseRead,
    /// A repeated read, which the user allows.
    Pass,
    /// A webhook's delivery that is done.
    Acknowledge,
    /// A webhook's body, which may be a second, equal event.
    Flag,
}

impl Authentic {
    /// Whether the store will hold something that must be settled.
    pub(crate) fn must_finish(&self) -> bool {
        self.needs_lease() || self.terms.alias.is_some()
    }

    pub(crate) fn needs_lease(&self) -> bool {
        self.terms.claim.as_ref().is_some_and(|claim| matches!(claim.kind, ClaimKind::Lease { .. }))
    }
}

pub(super) struct Evidence<'a> {
    pub(super) accepted: &'a Accepted,
    pub(super) view: &'a RequestView<'a>,
    pub(super) sent: &'a Sent<'a>,
    /// The secret that signed, and a tag of the signed bytes under it.
    pub(super) secret: &'a PreparedSecret,
    pub(super) tag: &'a Tag,
    pub(super) other_items: &'a [Tag],
}

impl Evidence<'_> {
    pub(super) fn scheme(&self) -> &Definition {
        self.accepted.definition()
    }

    fn signed_nonce(&self) -> Option<&str> {
        let credentials = &self.sent.credentials;
        credentials.nonce.as_deref().filter(|_| credentials.covers.has(Components::NONCE))
    }
}

pub(super) fn lease_token() -> u64 {
    thread_local!(static NEXT: Cell<u64> = Cell::new(RandomState::new().hash_one(0)));
    NEXT.replace(NEXT.get().wrapping_add(2)) | 1
}

impl Verifier {
    /// Who a key's records and budget belong to, and the partition that they lie in.
    fn owner(&self, scheme: &Definition, key: &Key) -> (Id, Id) {
        let name = key.name();
        if scheme.is_webhook {
            let owner = name.within(self.endpoint);
            (owner, owner)
        } else if scheme.always_signed.has(Components::KEY_ID) || scheme.sends_secret() {
            (name, name)
        } else {
            (name.within(self.common_partition), self.common_partition)
        }
    }

    /// One request of the key's budget, if it has a rate.
    #[inline(never)]
    pub(crate) fn charge_for(
        &self,
        scheme: &Definition,
        key: &Key,
    ) -> Result<Option<Charge>, Refusal> {
        let tier = self.tiers.of(key).map_err(|fault| unusable(key, fault))?;
        Ok(tier.map(|tier| {
            let (owner, partition) = self.owner(scheme, key);
            tier.charge(partition, owner, false)
        }))
    }

    #[inline]
    pub(super) fn terms(&self, evidence: &Evidence<'_>, key: &Key) -> Result<Box<Terms>, Refusal> {
        let (scheme, credentials) = (evidence.scheme(), &evidence.sent.credentials);
        // Filled in place, being large.
        let mut terms = Box::new(Terms {
            claim: None,
            alias: None,
            charge: None,
            if_seen: IfSeen::Pass,
            fresh: evidence.sent.fresh,
            record_until: None,
            #[cfg(feature = "aevo-ws")]
            secret: evidence.secret.fingerprint(),
        });
        if self.tiers.has_rates() {
            terms.charge = self.charge_for(scheme, key)?;
        }
        let is_link = credentials.extras().is_link && evidence.view.is_read();
        if !self.options.records || scheme.sends_secret() || is_link {
            return Ok(terms);
        }
        let timestamp = credentials
            .timestamp
            .as_ref()
            .filter(|_| credentials.covers.has(Components::TIMESTAMP));
        terms.record_until = timestamp.zip(terms.fresh).map(|(timestamp, fresh)| {
            let widest = evidence.accepted.widest.load(Ordering::Relaxed);
            timestamp.millis.saturating_add(widest + fresh.tick - 1).max(fresh.until)
        });
        let is_dated = terms.record_until.is_some();
        let (owner, partition) = self.owner(scheme, key);
        let (id, kind, if_seen, is_named) = match scheme.is_webhook {
            true => self.delivery(evidence, owner, is_dated)?,
            false => self.call(evidence, owner)?,
        };
        if scheme.nonce_is_malleable && if_seen == IfSeen::RefuseNonce {
            terms.alias = Some(self.by_mac(evidence));
        }
        let keep = if is_named || !is_dated { evidence.accepted.retention } else { Duration::ZERO };
        terms.claim = Some(Claim { partition, owner, id, keep, kind });
        terms.if_seen = if_seen;
        Ok(terms)
    }

    /// A webhook's record, and whether it also names retries that are signed afresh.
    fn delivery(
        &self,
        evidence: &Evidence<'_>,
        owner: Id,
        is_dated: bool,
    ) -> Result<(Id, ClaimKind, IfSeen, bool), Refusal> {
        evidence.view.check_delivery()?;
        let nonce = evidence.signed_nonce();
        let named = self
            .by_delivery_id(evidence, owner)
            .or_else(|| Some(self.name(&[owner.as_bytes(), b"n", nonce?.as_bytes()])));
        let id = named.map_or_else(|| self.by_signed_bytes(evidence, owner), Ok)?;
        // A token that does not sign its body must not come back with another.
        let is_loose = nonce.is_some() && !evidence.sent.credentials.covers.has(Components::BODY);
        let body = is_loose.then(|| self.name(&[evidence.view.body]));
        let is_certain = named.is_some() || is_dated || self.options.drops_equal_events;
        let kind = ClaimKind::Lease { token: lease_token(), term: self.options.lease_term, body };
        Ok((id, kind, if is_certain { IfSeen::Acknowledge } else { IfSeen::Flag }, named.is_some()))
    }

    /// An API request's record.
    #[inline(never)]
    fn call(
        &self,
        evidence: &Evidence<'_>,
        owner: Id,
    ) -> Result<(Id, ClaimKind, IfSeen, bool), Refusal> {
        let (scheme, name) = (evidence.scheme(), evidence.scheme().name.as_bytes());
        if let Some(nonce) = evidence.signed_nonce() {
            // An unsigned key id could be swapped for another with the same secret.
            let by_key = scheme.always_signed.has(Components::KEY_ID) || scheme.has_many_signatures;
            let scope = if by_key { owner } else { evidence.secret.fingerprint() };
            return Ok(match nonce.parse().ok().filter(|_| scheme.nonce_increases) {
                Some(number) => (
                    self.name(&[scope.as_bytes(), b"i", name]),
                    ClaimKind::Increasing(number),
                    IfSeen::RefuseNonce,
                    false,
                ),
                None => (
                    self.name(&[scope.as_bytes(), b"n", name, nonce.as_bytes()]),
                    ClaimKind::Once,
                    IfSeen::RefuseNonce,
                    false,
                ),
            });
        }
        let id = match scheme.has_many_signatures {
            // Which secret matches depends on which signatures are left in.
            true => self.by_signed_bytes(evidence, owner)?,
            false => self.by_mac(evidence),
        };
        let if_seen = match evidence.view.is_read() {
            true if self.options.allowed.contains(&Allow::RepeatedReads) => IfSeen::Pass,
            true => IfSeen::RefuseRead,
            false => IfSeen::Refuse,
        };
        Ok((id, ClaimKind::Once, if_seen, false))
    }
}
