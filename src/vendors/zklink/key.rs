//! A public key, checked once and used many times.

use std::fmt;
use std::str::FromStr;

use super::curve::{Point, decode_hex, decode_point};
use super::schnorr::{self, Message};
use super::{Error, Signature, offload};

/// A zkLink public key, known to be in the prime-order subgroup and not the identity.
///
/// Parse one from 64 hex digits, with or without `0x`; it displays as lowercase hex without.
/// Parsing costs a scalar multiplication, so keep the parsed key.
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
    /// [`Error::WrongLength`], [`Error::NotAPoint`], [`Error::OutsideSubgroup`] or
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
    /// Those of [`verify_blocking`](Self::verify_blocking), and [`Error::Unavailable`].
    pub async fn verify(&self, message: &[u8], signature: &Signature) -> Result<(), Error> {
        let (point, message, signature) = (self.point, Message::new(message)?, signature.clone());
        offload::run(move || schnorr::verify(&point, &message, &signature)).await?
    }

    /// Checks `signature` over `message` on this thread, which takes milliseconds.
    ///
    /// # Errors
    ///
    /// [`Error::MessageTooLong`], [`Error::NotAPoint`] or [`Error::OutsideSubgroup`] for the
    /// signature's `R`, or [`Error::Mismatch`].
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
