//! A public key, checked once and used many times.

use std::fmt;
use std::str::FromStr;

use super::curve::{Point, decode_hex, decode_point};
use super::schnorr::{self, Message};
use super::{Error, Signature, offload};

/// A zkLink public key, known to be in the prime-order subgroup and not the identity.
///
/// Parse one from 64 hex digits, with or without `0x`. It displays as lowercase hex with no `0x`.
/// Parsing costs a scalar multiplication, so keep the parsed key.
///
/// ```
/// use waxseal::zklink::{PublicKey, Signature};
///
/// let key: PublicKey = "1bb827c4b857532a993b94c96ac024284ad46a8c2b0e69118777794e2dd41b9a".parse()?;
/// let signature: Signature = concat!(
///     "64414d05e1ecede5761d1cc700d0b30cc468a710f579f705961925887c66ee21",
///     "8bf968aee9ba97f95842e41f669a6e2415cbe239f88711c578bc812eb057f102",
/// )
/// .parse()?;
/// key.verify_blocking(b"withdraw 25 USDT, nonce 7", &signature)?;
/// # Ok::<(), waxseal::zklink::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey {
    point: Point,
    bytes: [u8; 32],
}

impl PublicKey {
    /// Reads the 32-byte form.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::WrongLength`], [`Error::NotAPoint`], [`Error::OutsideSubgroup`] or
    /// [`Error::IdentityKey`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let found = bytes.len();
        let bytes = bytes.try_into().map_err(|_| Error::WrongLength { expected: 32, found })?;
        let point = decode_point(bytes)?;
        if point.is_zero() {
            return Err(Error::IdentityKey);
        }
        Ok(Self { point, bytes })
    }

    /// Checks `signature` over `message` on Tokio's blocking pool.
    ///
    /// The process runs at most one such check per core at a time; the rest wait in order.
    ///
    /// # Errors
    ///
    /// Fails like [`verify_blocking`](Self::verify_blocking), and with [`Error::Unavailable`] if no
    /// Tokio runtime is running.
    pub async fn verify(&self, message: &[u8], signature: &Signature) -> Result<(), Error> {
        let (point, message, signature) = (self.point, Message::new(message)?, signature.clone());
        offload::run(move || schnorr::verify(&point, &message, &signature)).await?
    }

    /// Checks `signature` over `message` on this thread, which takes milliseconds.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Mismatch`] if the signature is wrong, with [`Error::MessageTooLong`], or
    /// with [`Error::NotAPoint`] or [`Error::OutsideSubgroup`] if the signature's `R` is invalid.
    pub fn verify_blocking(&self, message: &[u8], signature: &Signature) -> Result<(), Error> {
        schnorr::verify(&self.point, &Message::new(message)?, signature)
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self, Error> {
        Self::from_bytes(&decode_hex(hex)?)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&const_hex::encode(self.bytes))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}
