//! Signs requests, with the same definitions that verify them.

mod draft;
mod error;
mod layer;
#[cfg(feature = "reqwest")]
mod reqwest;
mod signer;
mod signing_key;

#[cfg(feature = "swagger-ui")]
pub(crate) use self::draft::{draft, for_each_item};
pub use self::error::SignError;
pub use self::layer::{Sign, SignLayer};
pub use self::signer::Signer;
pub(crate) use self::signer::whole;
