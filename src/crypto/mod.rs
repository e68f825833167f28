//! MACs, digests, public-key checks, encodings and secrets.

mod algorithm;
mod encoding;
mod hash;
mod id;
mod material;
#[cfg(feature = "public-key")]
mod public_key;
mod secret;

pub use algorithm::Algorithm;
pub(crate) use algorithm::Method;
pub(crate) use encoding::{Encoding, Signature};
pub(crate) use hash::{Feed, Hash, Hasher, Tag};
pub use id::Id;
pub(crate) use material::{KeyMaterial, KeySpec, SecretEncoding};
#[cfg(feature = "public-key")]
pub(crate) use public_key::PrivateKey;
pub use secret::Secret;

use crate::{ConfigError, ConfigErrorKind};

/// Bytes from the system's generator.
pub(crate) fn random<const N: usize>() -> Result<[u8; N], ConfigError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|cause| {
        ConfigError::new(
            ConfigErrorKind::Io,
            None,
            format!("the system gave no random bytes: {cause}"),
        )
    })?;
    Ok(bytes)
}
