//! The verification equation. Every input is public, so nothing here needs constant time.

use ark_ec::AffineRepr;
use ark_ff::{BigInteger, PrimeField};

use super::curve::{Fq, Fr, Point, decode_point};
use super::error::MAX_MESSAGE_LEN;
use super::rescue::{from_bits, sponge};
use super::{Error, Signature};

/// The bits that each of two state elements gives to the challenge.
const CHALLENGE_HALF_BITS: usize = 125;

/// A message padded with zeros to the fixed length that is hashed.
pub(super) struct Message([u8; MAX_MESSAGE_LEN]);

impl Message {
    pub(super) fn new(bytes: &[u8]) -> Result<Self, Error> {
        let mut padded = [0; MAX_MESSAGE_LEN];
        padded.get_mut(..bytes.len()).ok_or(Error::MessageTooLong)?.copy_from_slice(bytes);
        Ok(Self(padded))
    }

    fn hash(&self) -> Fq {
        sponge(&self.0)[0]
    }
}

pub(super) fn verify(key: &Point, message: &Message, signature: &Signature) -> Result<(), Error> {
    let r = decode_point(signature.r)?;
    let c = challenge(key, &r, message);
    if Point::generator() * signature.s == *key * c + r { Ok(()) } else { Err(Error::Mismatch) }
}

fn challenge(key: &Point, r: &Point, message: &Message) -> Fr {
    let input = [key.x, r.x, message.hash()].map(|part| part.into_bigint().to_bytes_le());
    let [u, v, _] = sponge(&input.concat());
    let low_bits = |half: Fq| half.into_bigint().to_bits_le().into_iter().take(CHALLENGE_HALF_BITS);
    from_bits(&low_bits(u).chain(low_bits(v)).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_hash_to_their_known_values() {
        let hash = |bytes: &[u8]| {
            const_hex::encode(Message::new(bytes).unwrap().hash().into_bigint().to_bytes_le())
        };
        assert_eq!(
            hash(&[1, 2, 3, 4]),
            "f99ad07b605984ebe73f38c899831bb780471af5d07831f6e948e6544296aa1b"
        );
        assert_eq!(
            hash(b"hello world"),
            "cc55f0f08964e4a0d553a1de589084ec633ddeeb148391c6e82a40f18e9bb314"
        );
    }

    /// The one `c` that solves s·G = R + c·A for a signature from zkLink's native signer.
    #[test]
    fn the_challenge_has_its_known_value() {
        let point = |hex| decode_point(const_hex::decode_to_array(hex).unwrap()).unwrap();
        let key = point("1bb827c4b857532a993b94c96ac024284ad46a8c2b0e69118777794e2dd41b9a");
        let r = point("64414d05e1ecede5761d1cc700d0b30cc468a710f579f705961925887c66ee21");
        assert_eq!(
            challenge(&key, &r, &Message::new(b"withdraw 25 USDT, nonce 7").unwrap()).to_string(),
            "1346313115711819378902170786323732341726807139229450718327686624285233254582"
        );
    }
}
