//! The name by which an operator refers to one delivery's record.

use std::fmt;
use std::str::FromStr;

use super::claim::Claim;
use crate::crypto::Id;
use crate::{ConfigError, text};

/// A name with more than this was mistyped.
const MOST_FORMER_IDS: usize = 8;

/// Names the record of one webhook delivery, so that a store can be told to
/// [`forget`](super::Store::forget) it.
///
/// A duplicate's [`Refusal`](crate::Refusal::delivery) and its line in the log have the name. As
/// text it is 64 or more hex digits, which reveal nothing about the delivery.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct DeliveryName {
    owner: Id,
    id: Id,
    former_ids: Vec<Id>,
}

impl DeliveryName {
    pub(crate) fn of(claim: &Claim) -> Self {
        Self { owner: claim.owner, id: claim.id, former_ids: claim.former_ids.clone() }
    }

    /// The record's [`Claim::owner`]. For a delivery, that is its [`Claim::partition`] too.
    pub fn owner(&self) -> Id {
        self.owner
    }

    /// The record's [`Claim::id`].
    pub fn id(&self) -> Id {
        self.id
    }

    /// The record's [`Claim::former_ids`], under which it is to be forgotten too.
    pub fn former_ids(&self) -> &[Id] {
        &self.former_ids
    }
}

impl fmt::Display for DeliveryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        [self.owner, self.id]
            .iter()
            .chain(&self.former_ids)
            .try_for_each(|id| fmt::Display::fmt(id, f))
    }
}

impl FromStr for DeliveryName {
    type Err = ConfigError;

    /// Spaces and quotes around the name, as they are copied from a log, are ignored.
    fn from_str(name: &str) -> Result<Self, ConfigError> {
        let digits = name.trim().trim_matches(['"', '\'']);
        let bytes = const_hex::decode(digits).unwrap_or_default();
        let named = match bytes.as_chunks() {
            ([owner, id, former @ ..], []) if former.len() <= MOST_FORMER_IDS => Some(Self {
                owner: Id::from_bytes(*owner),
                id: Id::from_bytes(*id),
                former_ids: former.iter().copied().map(Id::from_bytes).collect(),
            }),
            _ => None,
        };
        named.ok_or_else(|| {
            let message = format!(
                "{} is not a delivery's name, which is the hex digits in the log's `delivery` field",
                text::quoted(name)
            );
            ConfigError::invalid("delivery", message)
        })
    }
}
