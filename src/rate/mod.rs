//! Rates, and who is counted against them.

mod quota;
mod tier;

pub use quota::Rate;
pub(crate) use tier::{RateFields, Tier, Tiers};
