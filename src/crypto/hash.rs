//! Digests and HMACs behind one type, and the constant-time comparison.

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;

/// Any running digest or HMAC.
pub(crate) trait Feed {
    fn feed(&mut self, bytes: &[u8]);
}

impl<T: sha2::digest::Update> Feed for T {
    fn feed(&mut self, bytes: &[u8]) {
        sha2::digest::Update::update(self, bytes);
    }
}

macro_rules! hashes {
    ($($name:literal $hash:ident $keyed:ident $len:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Hash { $($hash,)* }

        /// A running digest or HMAC. Cloning a keyed one skips the work of keying it.
        #[derive(Clone)]
        pub(crate) enum Hasher { $($hash($hash), $keyed(Hmac<$hash>),)* }

        impl Hash {
            pub(crate) const NAMES: &[(&str, Self)] = &[$(($name, Self::$hash),)*];

            pub(crate) fn len(self) -> usize {
                match self { $(Self::$hash => $len,)* }
            }

            pub(crate) fn plain(self) -> Hasher {
                match self { $(Self::$hash => Hasher::$hash($hash::new()),)* }
            }

            pub(crate) fn keyed(self, key: &[u8]) -> Hasher {
                const ANY: &str = "HMAC takes a key of any length";
                match self { $(Self::$hash => Hasher::$keyed(Hmac::new_from_slice(key).expect(ANY)),)* }
            }
        }

        impl Hasher {
            pub(crate) fn update(&mut self, bytes: &[u8]) {
                match self {
                    $(Self::$hash(state) => state.update(bytes),
                      Self::$keyed(state) => state.update(bytes),)*
                }
            }

            /// The output for what `write` feeds to a copy of this state. Only the variant in use
            /// is copied, which is far smaller than the enum.
            pub(crate) fn run<E>(&self, write: impl FnOnce(&mut dyn Feed) -> Result<(), E>) -> Result<Tag, E> {
                match self {
                    $(Self::$hash(state) => {
                        let mut state = state.clone();
                        write(&mut state)?;
                        Ok(Tag::new(&state.finalize()))
                    }
                    Self::$keyed(state) => {
                        let mut state = state.clone();
                        write(&mut state)?;
                        Ok(Tag::new(state.finalize().as_bytes()))
                    })*
                }
            }

            pub(crate) fn finish(self) -> Tag {
                match self {
                    $(Self::$hash(state) => Tag::new(&state.finalize()),
                      Self::$keyed(state) => Tag::new(state.finalize().as_bytes()),)*
                }
            }
        }
    };
}

hashes! {
    "sha256" Sha256 HmacSha256 32,
    "sha512" Sha512 HmacSha512 64,
    "sha384" Sha384 HmacSha384 48,
    "sha1" Sha1 HmacSha1 20,
    "md5" Md5 HmacMd5 16,
}

impl Hash {
    pub(crate) fn of(self, bytes: &[u8]) -> Tag {
        self.plain().over(bytes)
    }
}

impl Hasher {
    pub(crate) fn over(mut self, bytes: &[u8]) -> Tag {
        self.update(bytes);
        self.finish()
    }
}

/// The output of a digest or HMAC. It has no `Debug`, which would show it, and no `==`, which
/// would not take constant time.
#[derive(Clone)]
pub(crate) struct Tag {
    bytes: [u8; 64],
    len: usize,
}

impl Tag {
    fn new(output: &[u8]) -> Self {
        let mut bytes = [0; 64];
        bytes[..output.len()].copy_from_slice(output);
        Self { bytes, len: output.len() }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// Compares in constant time. The length is no secret, and `sent` must have all of it.
    pub(crate) fn matches(&self, sent: &[u8]) -> bool {
        // `subtle` puts a barrier after each element, so words take an eighth of the time of bytes.
        let words = |tag: &Self| -> [u64; 8] {
            std::array::from_fn(|at| u64::from_ne_bytes(tag.bytes.as_chunks().0[at]))
        };
        sent.len() == self.len && words(self).ct_eq(&words(&Self::new(sent))).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_and_the_length_count() {
        for (name, hash) in Hash::NAMES {
            let tag = hash.of(b"message");
            assert_eq!(tag.bytes().len(), hash.len(), "{name}");
            assert!(tag.matches(tag.bytes()) && !tag.matches(&[]));
            assert!(!tag.matches(&tag.bytes()[..hash.len() - 4]));
            assert!(!tag.matches(&[tag.bytes(), &[0]].concat()));
            for bit in 0..hash.len() * 8 {
                let mut other = tag.bytes().to_vec();
                other[bit / 8] ^= 1 << (bit % 8);
                assert!(!tag.matches(&other), "{name} bit {bit}");
            }
        }
    }
}
