//! What a claim, a settlement or a charge does to one record or quota, wherever that is kept.
//!
//! Times are nanoseconds on the store's clock.

use std::num::NonZeroU32;
use std::time::Duration;

use super::charge::QuotaCharge;
use super::claim::{Claim, ClaimKind, Settlement};
use super::contract::{Decision, Grant, Verdict};
use crate::clock::nanos;
use crate::crypto::Id;

/// All that a store knows about one request, delivery or increasing nonce.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) state: State,
    /// The digest of the only body that may come under this record's name.
    pub(super) body: Option<Id>,
    /// The tag of the variant that made the record.
    pub(super) variant: Option<NonZeroU32>,
    /// Another variant has met the record. Like the next field, it matters until the commit.
    pub(super) has_other_variants: bool,
    /// An earlier copy may have been handled.
    pub(super) may_be_copy: bool,
    /// The record is kept until this time.
    pub(super) expires: u64,
    /// Until this time the record stops a replay, so even a full store must keep it.
    pub(super) needed_until: u64,
}

/// The `needed_until` of a record that is kept until it expires.
pub(super) const ALWAYS_NEEDED: u64 = u64::MAX;

impl Record {
    /// A record that is bound to nothing, and is kept until it expires.
    pub(super) fn new(state: State, expires: u64) -> Self {
        let (body, variant, has_other_variants, may_be_copy) = Default::default();
        let needed_until = ALWAYS_NEEDED;
        Self { state, body, variant, has_other_variants, may_be_copy, expires, needed_until }
    }

    /// The time from which a full store may drop the record.
    pub(super) fn dispensable_from(&self) -> u64 {
        let leased_until = if let State::Leased { until, .. } = self.state { until } else { 0 };
        self.needed_until.max(leased_until).min(self.expires)
    }

    /// Whether the record is live, and a full store may forget it.
    pub(super) fn may_be_forgotten(&self, now: u64) -> bool {
        (self.dispensable_from()..self.expires).contains(&now)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The request was admitted, or the delivery was handled.
    Done,
    Leased {
        token: u64,
        until: u64,
    },
    /// The handler failed. The record stays only for what the next copy must learn from it.
    Released,
    /// The last number that was granted.
    Counter(u64),
}

/// The result of settling a lease.
pub(super) enum Settled {
    /// The claim's token does not hold the lease, so nothing changes.
    NotHeld,
    Updated(Record),
    Deleted,
}

fn after(now: u64, length: Duration) -> u64 {
    now.saturating_add(nanos(length))
}

/// What a store knows when a claim arrives.
pub(super) struct Known<'a> {
    /// The live record under the claim's name.
    pub(super) record: Option<Record>,
    /// The live records under its former names.
    pub(super) former: &'a [Record],
    /// The claim's record may have been lost or forgotten.
    pub(super) may_be_lost: bool,
}

/// What a store must do about one claim.
pub(super) struct Ruling {
    /// The record to keep under the claim's name, if that changes.
    pub(super) write: Option<Record>,
    pub(super) verdict: Verdict,
}

/// Checks the record, then the room, then the charge, and grants the claim if all three allow it.
///
/// `charge` spends the budget, so it is called only when nothing else can refuse.
pub(super) fn decide(
    known: Known<'_>,
    claim: &Claim,
    now: u64,
    has_room: impl FnOnce() -> bool,
    charge: impl FnOnce() -> Verdict,
) -> Ruling {
    let found = known.record;
    let record = granted_record(&known, claim, now).and_then(|record| {
        if found.is_some() || has_room() { Ok(record) } else { Err(Decision::Full) }
    });
    match record {
        Ok(record) => {
            let verdict = charge().map(|it| Grant { may_be_copy: record.may_be_copy, ..it });
            Ruling { write: verdict.is_ok().then_some(record), verdict }
        }
        Err(refusal) => Ruling {
            write: found.and_then(|found| after_copy(found, claim, refusal, now)),
            verdict: Err(refusal),
        },
    }
}

/// The record to write if the claim is granted, or the answer that refuses it.
fn granted_record(known: &Known<'_>, claim: &Claim, now: u64) -> Result<Record, Decision> {
    let needed_until = claim.keep_when_full.map_or(ALWAYS_NEEDED, |keep| after(now, keep));
    let record = |state, expires| Record { needed_until, ..Record::new(state, expires) };
    match (claim.kind, known.record.map(|found| found.state)) {
        (ClaimKind::Once, Some(_)) => Err(Decision::Seen),
        (ClaimKind::Increasing(number), Some(State::Counter(last))) if number <= last => {
            Err(Decision::Seen)
        }
        (ClaimKind::Once | ClaimKind::Increasing(_), _) if known.may_be_lost => {
            Err(Decision::Unknown)
        }
        (ClaimKind::Once, None) => Ok(record(State::Done, after(now, claim.keep))),
        (ClaimKind::Increasing(number), _) => Ok(record(State::Counter(number), u64::MAX)),
        (ClaimKind::Lease { token, term, body, variant }, _) => {
            let state = State::Leased { token, until: after(now, term) };
            let mut lease = Record {
                body,
                variant: variant.map(|variant| variant.tag),
                may_be_copy: known.may_be_lost,
                ..record(state, after(now, claim.keep.max(term)))
            };
            if let Some(found) = known.record {
                if found.body.zip(body).is_some_and(|(bound, sent)| bound != sent) {
                    return Err(Decision::OtherBody);
                }
                if variant.is_some_and(|it| found.variant.map_or(it.is_strict, |tag| tag != it.tag))
                {
                    return Err(Decision::OtherVariant);
                }
                lease = Record {
                    body: found.body.or(body),
                    has_other_variants: found.has_other_variants,
                    may_be_copy: take_over(&found, now)? || lease.may_be_copy,
                    expires: found.expires.max(lease.expires),
                    needed_until: found.needed_until.max(needed_until),
                    ..lease
                };
            }
            // Distinct deliveries may share a former name, so what that is bound to does not count.
            for former in known.former {
                lease.may_be_copy |= take_over(former, now)?;
            }
            Ok(lease)
        }
    }
}

/// A new lease replaces a record only if the last holder released it or let its term run out. It
/// says whether the delivery may have been handled all the same.
fn take_over(found: &Record, now: u64) -> Result<bool, Decision> {
    match found.state {
        State::Done | State::Counter(_) => Err(Decision::Seen),
        State::Leased { until, .. } if until > now => {
            Err(Decision::Leased { wait: Duration::from_nanos(until - now) })
        }
        State::Leased { .. } => Ok(true),
        State::Released => Ok(found.may_be_copy),
    }
}

/// The record to write after a copy was refused, if it changes. A retry has a new timestamp, so it
/// could be replayed for longer than the attempt that made the record.
fn after_copy(found: Record, copy: &Claim, refusal: Decision, now: u64) -> Option<Record> {
    let needed_until = copy.keep_when_full.map_or(0, |keep| after(now, keep));
    let needed_until = found.needed_until.max(needed_until);
    let is_needed_longer = needed_until > found.needed_until;
    let expires = if is_needed_longer { found.expires.max(needed_until) } else { found.expires };
    if refusal == Decision::OtherVariant {
        let expires = expires.max(after(now, copy.keep));
        return Some(Record { needed_until, expires, has_other_variants: true, ..found });
    }
    is_needed_longer.then_some(Record { needed_until, expires, ..found })
}

/// A holder may settle after its term has run out, as long as no other copy took the lease.
pub(super) fn settle(found: Record, claim: &Claim, settlement: Settlement, now: u64) -> Settled {
    let token = match (claim.kind, found.state) {
        (ClaimKind::Lease { token, .. }, State::Leased { token: holder, .. })
            if token == holder =>
        {
            token
        }
        _ => return Settled::NotHeld,
    };
    let has_more_to_tell = found.body.is_some() || found.has_other_variants || found.may_be_copy;
    let (state, keep) = match settlement {
        Settlement::Renew(term) => (State::Leased { token, until: after(now, term) }, term),
        Settlement::Commit => (State::Done, claim.keep),
        Settlement::Release if has_more_to_tell => (State::Released, Duration::ZERO),
        Settlement::Release => return Settled::Deleted,
    };
    Settled::Updated(Record { state, expires: found.expires.max(after(now, keep)), ..found })
}

/// Checks the quota, whose count is `used`, and then has the budget charged. The caller saves the
/// new count if it is granted.
pub(super) fn charge_quota(
    quota: &QuotaCharge,
    used: u64,
    cost: u32,
    charge_budget: impl FnOnce() -> Verdict,
) -> Verdict {
    let with_cost = used.saturating_add(cost.into());
    if with_cost > quota.limit {
        return Err(Decision::OverQuota { used });
    }
    charge_budget().map(|grant| Grant { used: Some(with_cost), ..grant })
}
