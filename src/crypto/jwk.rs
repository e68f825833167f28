//! Public keys in JSON: a JWK, or a set of them.

use jsonwebtoken::jwk::{
    AlgorithmParameters, CommonParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse,
};
use serde::Deserialize;
use serde_json::Value;
use spki::der::Encode;
use spki::der::asn1::{BitStringRef, UintRef};
use spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use super::material::{FoundKey, KeyFacts};
use super::public_key::{EC, ED25519, RSA};
use super::{Encoding, Hash};

/// A request that names no key is checked with each one, so a set must be small.
const MAX_KEYS: usize = 64;

/// The public keys for signatures. Others are left out, since a set may serve several uses.
pub(super) fn keys(text: &[u8]) -> Result<Vec<FoundKey>, String> {
    let json: Value =
        serde_json::from_slice(text).map_err(|error| format!("the JWKS is not JSON: {error}"))?;
    // An API may wrap its one key in an answer.
    let only = json.get("key").filter(|key| key.is_object()).unwrap_or(&json);
    let all = json["keys"].as_array().map_or(std::slice::from_ref(only), Vec::as_slice);
    match all.len() > MAX_KEYS {
        true => Err(format!("the JWKS has over {MAX_KEYS} keys")),
        false => Ok(all.iter().filter_map(key).collect()),
    }
}

fn key(json: &Value) -> Option<FoundKey> {
    let Jwk { common, algorithm } =
        Jwk::deserialize(json).ok().filter(|it| verifies(&it.common))?;
    let bytes = |text: &String| Encoding::Base64Url.decode(text.as_bytes());
    // A thumbprint is the digest of the key's own members, in order (RFC 7638).
    let (oid, raw, members): (_, _, &[_]) = match &algorithm {
        AlgorithmParameters::RSA(key) => {
            let [n, e] = [bytes(&key.n)?, bytes(&key.e)?];
            let numbers = [UintRef::new(&n).ok()?, UintRef::new(&e).ok()?];
            (RSA, numbers.to_der().ok()?, &["e", "kty", "n"])
        }
        AlgorithmParameters::EllipticCurve(key) => {
            // Half of P-521's coordinates begin with a zero byte, which some publishers drop.
            let width = if key.curve == EllipticCurve::P521 { 66_usize } else { 0 };
            let padded = |text| {
                bytes(text).map(|it| [&vec![0; width.saturating_sub(it.len())], &*it].concat())
            };
            (EC, [vec![4], padded(&key.x)?, padded(&key.y)?].concat(), &["crv", "kty", "x", "y"])
        }
        AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => {
            (ED25519, bytes(&key.x)?.to_vec(), &["crv", "kty", "x"])
        }
        _ => return None,
    };
    let info = SubjectPublicKeyInfoRef {
        algorithm: AlgorithmIdentifierRef { oid, parameters: None },
        subject_public_key: BitStringRef::from_bytes(&raw).ok()?,
    };
    let members: Vec<_> = members.iter().map(|name| format!("\"{name}\":{}", json[name])).collect();
    let thumbprint = Hash::Sha256.of(format!("{{{}}}", members.join(",")).as_bytes());
    let thumbprint = Encoding::Base64Url.encode(thumbprint.bytes());
    // Some publishers write RFC 9421's names here. The key's type decides for those.
    let is_jose = |name: &&str| name.starts_with(|first: char| first.is_ascii_uppercase());
    let facts = KeyFacts {
        ids: common.key_id.map_or(Vec::new(), |id| vec![id, thumbprint]),
        algorithm: json["alg"].as_str().filter(is_jose).map(str::to_owned),
        valid: millis(&json["nbf"]).unwrap_or(i64::MIN)
            ..=millis(&json["exp"]).or(millis(&json["expired_at"])).unwrap_or(i64::MAX),
        chain: Vec::new(),
    };
    Some((info.to_der().ok()?.into(), Some(facts.into())))
}

fn verifies(key: &CommonParameters) -> bool {
    key.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature)
        && key.key_operations.as_ref().is_none_or(|it| it.contains(&KeyOperations::Verify))
}

/// A time should be in seconds, but some directories of crawlers give milliseconds.
fn millis(time: &Value) -> Option<i64> {
    time.as_f64().map(|time| if time < 1e11 { time * 1000.0 } else { time } as i64)
}
