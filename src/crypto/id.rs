//! The names of records, budgets and keys in a store.

use std::fmt;

use sha2::{Digest, Sha256};

/// A name in a store: 128 bits of a hash, the same on every replica. It displays as hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
// Unaligned, it is copied in overlapping pieces, which stalls the processor.
#[repr(align(8))]
pub struct Id([u8; 16]);

impl Id {
    /// The first half of the SHA-256 of the parts, each after its length.
    ///
    /// Stored records depend on this derivation, so it never changes. A length below 255 takes
    /// one byte, which keeps the usual input within one block of the hash.
    pub(crate) fn of(parts: &[&[u8]]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            let short_length = u8::try_from(part.len()).unwrap_or(u8::MAX);
            hash.update([short_length]);
            if short_length == u8::MAX {
                hash.update((part.len() as u64).to_be_bytes());
            }
            hash.update(part);
        }
        let mut id = [0; 16];
        id.copy_from_slice(&hash.finalize()[..16]);
        Self(id)
    }

    /// This name within a scope. XOR is enough, because the operator chooses the scope.
    pub(crate) fn within(self, scope: Self) -> Self {
        Self((u128::from_ne_bytes(self.0) ^ u128::from_ne_bytes(scope.0)).to_ne_bytes())
    }

    /// The name with these bytes, for a store that reads one back.
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// A distinct name for each number, without the cost of hashing.
    #[cfg(test)]
    pub(crate) fn numbered(number: u64) -> Self {
        Self(u128::from(number).to_be_bytes())
    }

    /// The name's bytes.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(const_hex::Buffer::<16>::new().format(&self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_hash_of_its_parts_with_their_lengths() {
        for len in [0, 125, 126, 254, 255, 300] {
            let part = vec![7; len];
            let length = if len < 255 {
                vec![len as u8]
            } else {
                [&[255], &(len as u64).to_be_bytes()[..]].concat()
            };
            let expected = Sha256::digest([&[1, b'k'], &length[..], &part].concat());
            assert_eq!(Id::of(&[b"k", &part]).as_bytes(), &expected[..16], "{len}");
        }
    }
}
