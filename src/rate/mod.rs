//! Rates and tiers, as arithmetic. The budgets themselves are kept in a store.

mod gcra;
mod parse;
mod tier;

pub use gcra::Rate;
pub(crate) use gcra::Spent;
pub(crate) use tier::{RateFields, Tier, Tiers};
