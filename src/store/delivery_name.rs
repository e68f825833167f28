//! The name by which an operator refers to one delivery's record.

use std::fmt;
use std::str::FromStr;

use super::contract::Claim;
use crate::crypto::Id;
use crate::{ConfigError, text};

/// Names the record of one webhook delivery, so that a store can be told to
/// [`forget`](super::ReplayStore::forget) it.
///
/// A duplicate's [`Refusal`](crate::Refusal::delivery) and its line in the log have the name. As
/// text it is 64 hex digits, which reveal nothing about the delivery.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DeliveryName {
    owner: Id,
    id: Id,
}

impl DeliveryName {
    pub(crate) fn of(claim: &Claim) -> Self {
        Self { owner: claim.owner, id: claim.id }
    }

    /// The record's [`Claim::owner`]. For a delivery, that is its [`Claim::partition`] too.
    pub fn owner(&self) -> Id {
        self.owner
    }

    /// The record's [`Claim::id`].
    pub fn id(&self) -> Id {
        self.id
    }
}

impl fmt::Display for DeliveryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.owner, self.id)
    }
}

impl FromStr for DeliveryName {
    type Err = ConfigError;

    /// Spaces and quotes around the name, as they are copied from a log, are ignored.
    fn from_str(name: &str) -> Result<Self, ConfigError> {
        let digits = name.trim().trim_matches(['"', '\'']);
        let half =
            |range| Some(Id::from_bytes(const_hex::decode_to_array(digits.get(range)?).ok()?));
        let halves = half(0..32).zip(half(32..digits.len()));
        halves.map(|(owner, id)| Self { owner, id }).ok_or_else(|| {
            let message = format!(
                "{} is not a delivery's name, which is the 64 hex digits in the log's `delivery` field",
                text::quoted(name)
            );
            ConfigError::invalid("delivery", message)
        })
    }
}
