//! Why a key or a signature was refused.

use std::fmt;

/// A longer message is refused with [`Error::MessageTooLong`].
pub(super) const MAX_MESSAGE_LEN: usize = 92;

/// Why a key or a signature was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The text is not an even number of hex digits, with or without `0x`.
    NotHex,
    /// A key is not 32 bytes long, or a signature not 64.
    #[non_exhaustive]
    WrongLength {
        /// The length required, in bytes.
        expected: usize,
        /// The length given, in bytes.
        found: usize,
    },
    /// The key, or the signature's `R`, is not the canonical encoding of a point on the curve.
    NotAPoint,
    /// The key, or the signature's `R`, lies outside the subgroup of prime order.
    OutsideSubgroup,
    /// The key is the identity, for which anyone can sign.
    IdentityKey,
    /// The signature's `s` is not below the order of the subgroup.
    ScalarTooLarge,
    /// The message is longer than 92 bytes.
    MessageTooLong,
    /// The signature was not made with this key over this message.
    Mismatch,
    /// Nothing was checked, because there is no Tokio runtime or it is shutting down.
    Unavailable,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotHex => f.write_str("not an even number of hex digits"),
            Self::WrongLength { expected, found } => {
                write!(f, "expected {expected} bytes, found {found}")
            }
            Self::NotAPoint => f.write_str("not the encoding of a point on the curve"),
            Self::OutsideSubgroup => f.write_str("the point is outside the prime-order subgroup"),
            Self::IdentityKey => f.write_str("the key is the identity, for which anyone can sign"),
            Self::ScalarTooLarge => f.write_str("`s` is not below the order of the subgroup"),
            Self::MessageTooLong => write!(f, "the message is longer than {MAX_MESSAGE_LEN} bytes"),
            Self::Mismatch => f.write_str("the signature does not match this key and message"),
            Self::Unavailable => f.write_str("no Tokio runtime is there to run the check"),
        }
    }
}

impl std::error::Error for Error {}
