//! A parsed signature that is not yet verified.

use std::str::FromStr;

use super::Error;
use super::curve::{Fr, decode_element, decode_hex};

/// A zkLink signature: the point `R`, then the scalar `s`.
///
/// Parse one from 128 hex digits, with or without `0x`. Parsing is cheap enough for an async
/// thread, because `R` is only examined when the signature is verified.
#[derive(Clone, PartialEq, Eq)]
pub struct Signature {
    pub(super) r: [u8; 32],
    pub(super) s: Fr,
}

impl Signature {
    /// Reads the 64-byte form.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::WrongLength`] or [`Error::ScalarTooLarge`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let ([r, s], []) = bytes.as_chunks() else {
            return Err(Error::WrongLength { expected: 64, found: bytes.len() });
        };
        Ok(Self { r: *r, s: decode_element(s).ok_or(Error::ScalarTooLarge)? })
    }
}

impl FromStr for Signature {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self, Error> {
        Self::from_bytes(&decode_hex(hex)?)
    }
}

// A logged signature could be replayed, so it is not shown.
crate::text::debug_only!(Signature);
