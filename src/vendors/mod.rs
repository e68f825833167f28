//! Support for particular vendors that goes beyond their schemes. No other module depends on it.

#[cfg(feature = "aevo-ws")]
pub mod aevo_ws;
pub mod envelopes;
pub mod zeroxpay;
#[cfg(feature = "zklink")]
pub mod zklink;
