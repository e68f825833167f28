#![doc = include_str!("../../../docs/0xpay-events.md")]

mod amount;
mod event;
mod members;
mod names;

pub use amount::{Amount, AmountError};
pub use event::Event;
pub use names::{Kind, Status};
