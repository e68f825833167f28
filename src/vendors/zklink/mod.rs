#![doc = include_str!("../../../docs/zklink.md")]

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
