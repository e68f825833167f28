//! The events in 0xpay's webhooks, with exact amounts.
//!
//! [`Event`] parses a notification's body, and checks no signature.
//! [The manual](crate::manual::zeroxpay_events) says when to credit a deposit.

mod amount;
mod event;
mod members;
mod names;

pub use amount::{Amount, AmountError};
pub use event::Event;
pub use names::{Kind, Status};
