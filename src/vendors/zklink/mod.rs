//! Verifies zkLink signatures, which 876ex sends in `Zk-Signature`.
//!
//! Start at [`PublicKey`]. **The Rescue hash, point decoding and the verification equation are
//! written for this crate and are unaudited.** [The manual](crate::manual::zklink) says what a
//! signature does not protect.

mod curve;
mod error;
mod key;
mod offload;
mod rescue;
mod schnorr;
mod signature;

pub use error::Error;
pub use key::PublicKey;
pub use signature::Signature;
