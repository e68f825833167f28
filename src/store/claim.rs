//! A request that asks to be recorded, as a store is told it.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use crate::crypto::Id;

/// A verified request that asks to be recorded.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Claim {
    /// A sharded store can place by this, because it is the same for all that one call touches. A
    /// record or a budget always comes with the same partition.
    pub partition: Id,
    /// The key whose share of the store the record uses.
    pub owner: Id,
    /// The record's name. Two owners can ask for the same record.
    pub id: Id,
    /// The names that earlier releases gave this delivery, in the same partition. A store whose
    /// records outlive a release answers `Seen` if such a record is committed, and `Leased` while
    /// it is leased. Distinct deliveries may share these names, so the record is kept under `id`.
    pub former_ids: Vec<Id>,
    /// How long the record lives, from now or from its commit.
    pub keep: Duration,
    /// If this is set, a store that needs room may forget the record this long from now, unless it
    /// is leased. By then it stops no replay, and only detects a late duplicate, which must then
    /// be granted with `may_be_copy`. A copy that finds the record may be signed later, so its own
    /// `keep_when_full` must be kept to as well.
    pub keep_when_full: Option<Duration>,
    /// The end of the second or millisecond in which the request was signed, if that is known.
    ///
    /// If it is not after [`complete_since`](super::Store::complete_since), the record may have
    /// been lost. A lease is then granted with `may_be_copy`, and any other claim is `Unknown`.
    pub signed_by: Option<SystemTime>,
    /// The rule that the record follows.
    pub kind: ClaimKind,
}

impl Claim {
    /// A claim with no former name and no time of signing, which is kept for all of `keep`.
    pub(crate) fn new(partition: Id, owner: Id, id: Id, keep: Duration, kind: ClaimKind) -> Self {
        let (former_ids, keep_when_full, signed_by) = Default::default();
        Self { partition, owner, id, former_ids, keep, keep_when_full, signed_by, kind }
    }

    pub(crate) fn is_lease(&self) -> bool {
        matches!(self.kind, ClaimKind::Lease { .. })
    }

    /// Whether the request was signed before this moment.
    pub(super) fn predates(&self, moment: SystemTime) -> bool {
        self.signed_by.is_some_and(|signed_by| signed_by <= moment)
    }
}

/// The rule that a record follows. A store answers a kind that it does not know with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClaimKind {
    /// Granted unless the record is there.
    Once,
    /// Granted if this number is above the last one granted. The record never expires.
    Increasing(u64),
    /// Granted unless the record is committed, or leased and the lease has not run out.
    #[non_exhaustive]
    Lease {
        /// Names the holder. It is never zero.
        token: u64,
        /// How long the lease holds unless renewed.
        term: Duration,
        /// Binds the record to one body for all of `keep`, even after the lease has ended.
        body: Option<Id>,
        /// Tells this delivery from others with the same name.
        variant: Option<Variant>,
    },
}

/// What tells a delivery from others with the same name, such as the path that it was sent to.
///
/// A record keeps the variant that made it. Any other gets `OtherVariant`, and the layer then
/// records that under a name of its own. So that it does not come back as the first, the record
/// must from then on outlast a release, and live for that claim's `keep` too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Variant {
    /// Equal variants have equal tags.
    pub tag: NonZeroU32,
    /// Whether a record that has no variant counts as another. Otherwise it counts as this one.
    pub is_strict: bool,
}

/// What the holder of a lease does with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Settlement {
    /// Hold it for this long from now.
    Renew(Duration),
    /// The handler succeeded: keep the record for [`Claim::keep`].
    Commit,
    /// The handler failed: let the next copy through.
    Release,
}
