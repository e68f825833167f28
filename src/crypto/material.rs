//! A key that is ready for one algorithm.

use std::ops::RangeInclusive;

use zeroize::Zeroizing;

#[cfg(feature = "public-key")]
use super::public_key::PublicKey;
use super::{Hash, Hasher, Method, Tag};

/// A decoded key. A public one is a SubjectPublicKeyInfo.
pub(super) type FoundKey = (Zeroizing<Vec<u8>>, Option<Box<KeyFacts>>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyRole {
    Signs,
    /// It is the root of the certificates that requests bring.
    #[cfg(feature = "public-key")]
    Certifies,
    /// A user's own code reads it.
    Opaque,
}

/// What a JWK or a certificate says about its key.
#[derive(Clone)]
#[cfg_attr(not(feature = "public-key"), allow(dead_code))]
pub(crate) struct KeyFacts {
    /// A request that names a key must name one of these, if there are any.
    pub(crate) ids: Vec<String>,
    /// The JOSE name of the one algorithm that it is for.
    pub(super) algorithm: Option<String>,
    /// Unix milliseconds.
    pub(crate) valid: RangeInclusive<i64>,
    /// Its certificate in DER, and any of its issuers.
    pub(crate) chain: Vec<Vec<u8>>,
}

/// A decoded secret, with the state that can be computed before a message arrives.
pub(crate) struct KeyMaterial {
    pub(crate) method: Method,
    pub(crate) secret: Zeroizing<Vec<u8>>,
    /// The hasher that is cloned for each message. For an HMAC it already holds the key. Tokens are
    /// hashed before they are compared, so that both sides have the same length.
    pub(crate) start: Hasher,
    #[cfg(feature = "public-key")]
    pub(crate) public: Option<PublicKey>,
    pub(crate) facts: Option<Box<KeyFacts>>,
    pub(crate) role: KeyRole,
}

impl KeyMaterial {
    pub(crate) fn new(method: Method, secret: Zeroizing<Vec<u8>>) -> Result<Self, String> {
        Self::with_facts(method, secret, None, KeyRole::Signs)
    }

    pub(super) fn with_facts(
        method: Method,
        secret: Zeroizing<Vec<u8>>,
        facts: Option<Box<KeyFacts>>,
        role: KeyRole,
    ) -> Result<Self, String> {
        if let Some(stated) = facts.as_ref().and_then(|facts| facts.algorithm.as_ref())
            && !method.jose_names().any(|name| name == stated)
        {
            return Err(format!("the JWK is for {stated}, and not for {}", method.name()));
        }
        Ok(Self {
            method,
            start: match method {
                // A public key's MAC of the signed bytes names a request.
                _ if method.is_asymmetric() || role == KeyRole::Opaque => {
                    Hash::Sha256.keyed(&secret)
                }
                Method::Hmac(hash) => hash.keyed(&secret),
                Method::Hash(hash) => hash.plain(),
                _ => Hash::Sha256.plain(),
            },
            #[cfg(feature = "public-key")]
            public: match (method, role) {
                (Method::Asymmetric(kind), KeyRole::Signs) => {
                    Some(PublicKey::parse(kind, &secret)?)
                }
                _ => None,
            },
            secret,
            facts,
            role,
        })
    }

    /// Whether it can check a signature, but not make one.
    pub(crate) fn is_public(&self) -> bool {
        self.method.is_asymmetric() || self.role == KeyRole::Opaque
    }

    /// Whether a request that names this key id, or none, may be checked with it.
    pub(crate) fn answers_to(&self, id: Option<&str>) -> bool {
        let ids = self.facts.as_ref().map_or(&[][..], |facts| &facts.ids);
        ids.is_empty() || id.is_none_or(|id| ids.iter().any(|own| own == id))
    }

    /// Identifies the secret. It reveals no more about the secret than a signature does.
    pub(crate) fn fingerprint(&self) -> Tag {
        Hash::Sha256.keyed(b"waxseal fingerprint").over(&self.secret)
    }
}
