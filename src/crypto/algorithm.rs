//! The signature algorithms, by name.

use std::fmt;
use std::str::FromStr;

use super::Hash;
use crate::{ConfigError, text};

/// A signature algorithm. It parses from its name, such as `hmac-sha256` or `ed25519`.
///
/// The names are those of the `algorithm` field of a scheme file. Parsing fails for an unknown
/// name, and for a public-key algorithm unless the `public-key` feature is on.
///
/// ```
/// use waxseal::{Algorithm, Key, Secret};
///
/// let algorithm: Algorithm = "hmac-sha512".parse()?;
/// let key = Key::new("app-1", Secret::new("an-example-secret")?).with_algorithm(algorithm);
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Algorithm(pub(crate) Method);

/// How a signature is computed from a key and a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Hmac(Hash),
    /// A plain hash of a message that contains the secret.
    Hash(Hash),
    /// Nothing is hashed: the sender must send the message itself, such as a bare secret.
    Token,
    #[cfg(feature = "public-key")]
    Asymmetric(Asymmetric),
}

#[cfg(feature = "public-key")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asymmetric {
    Ed25519,
    P256,
    P256Der,
    P256DerSha1,
    P384,
    P521,
    RsaPss,
    RsaPssSha256,
    RsaPkcs1,
    RsaPkcs1Sha1,
    RsaPkcs1Sha512,
}

/// The method is `None` for an algorithm whose feature is off.
const NAMES: &[(&str, Option<Method>)] = {
    macro_rules! asymmetric {
        ($variant:ident) => {{
            #[cfg(feature = "public-key")]
            let method = Some(Method::Asymmetric(Asymmetric::$variant));
            #[cfg(not(feature = "public-key"))]
            let method = None;
            method
        }};
    }
    &[
        ("hmac-sha256", Some(Method::Hmac(Hash::Sha256))),
        ("hmac-sha384", Some(Method::Hmac(Hash::Sha384))),
        ("hmac-sha512", Some(Method::Hmac(Hash::Sha512))),
        ("hmac-sha1", Some(Method::Hmac(Hash::Sha1))),
        ("hmac-md5", Some(Method::Hmac(Hash::Md5))),
        ("sha256", Some(Method::Hash(Hash::Sha256))),
        ("sha384", Some(Method::Hash(Hash::Sha384))),
        ("sha512", Some(Method::Hash(Hash::Sha512))),
        ("sha1", Some(Method::Hash(Hash::Sha1))),
        ("md5", Some(Method::Hash(Hash::Md5))),
        ("token", Some(Method::Token)),
        ("ed25519", asymmetric!(Ed25519)),
        ("ecdsa-p256-sha256", asymmetric!(P256)),
        ("ecdsa-p256-sha256-der", asymmetric!(P256Der)),
        ("ecdsa-p384-sha384", asymmetric!(P384)),
        ("ecdsa-p521-sha512", asymmetric!(P521)),
        ("ecdsa-p256-sha1-der", asymmetric!(P256DerSha1)),
        ("rsa-pss-sha256", asymmetric!(RsaPssSha256)),
        ("rsa-pss-sha512", asymmetric!(RsaPss)),
        ("rsa-v1_5-sha256", asymmetric!(RsaPkcs1)),
        ("rsa-v1_5-sha512", asymmetric!(RsaPkcs1Sha512)),
        ("rsa-v1_5-sha1", asymmetric!(RsaPkcs1Sha1)),
        // The Cavage drafts' name for it.
        ("rsa-sha256", asymmetric!(RsaPkcs1)),
    ]
};

/// The names that a JWS or a JWK has for our algorithms.
const JOSE_NAMES: &[(&str, &str)] = &[
    ("HS256", "hmac-sha256"),
    ("HS384", "hmac-sha384"),
    ("HS512", "hmac-sha512"),
    ("RS256", "rsa-v1_5-sha256"),
    ("RS512", "rsa-v1_5-sha512"),
    ("PS512", "rsa-pss-sha512"),
    ("ES256", "ecdsa-p256-sha256"),
    ("ES384", "ecdsa-p384-sha384"),
    ("ES512", "ecdsa-p521-sha512"),
    ("PS256", "rsa-pss-sha256"),
    ("EdDSA", "ed25519"),
    ("Ed25519", "ed25519"),
];

impl Method {
    /// The usual name comes first. There is none for an algorithm that JOSE lacks.
    pub(crate) fn jose_names(self) -> impl Iterator<Item = &'static str> {
        JOSE_NAMES.iter().filter(move |(_, ours)| *ours == self.name()).map(|(jose, _)| *jose)
    }

    pub(crate) fn name(self) -> &'static str {
        text::name_of(&Some(self), NAMES)
    }

    pub(crate) fn from_name(name: &str) -> Result<Self, String> {
        let unknown = |_| text::unsupported("algorithm", name, NAMES.iter().map(|(name, _)| *name));
        text::choose("algorithm", name, NAMES)
            .map_err(unknown)?
            .ok_or_else(|| format!("the algorithm {name} needs waxseal's `public-key` feature"))
    }

    pub(crate) fn is_asymmetric(self) -> bool {
        !matches!(self, Self::Hmac(_) | Self::Hash(_) | Self::Token)
    }

    /// Whether one check takes several times as long as those that `ring` makes.
    pub(crate) fn is_slow(self) -> bool {
        #[cfg(feature = "public-key")]
        return matches!(self, Self::Asymmetric(Asymmetric::P521 | Asymmetric::P256DerSha1));
        #[cfg(not(feature = "public-key"))]
        false
    }

    /// The length of a signature in bytes, if the algorithm has a fixed one.
    pub(crate) fn signature_len(self) -> Option<usize> {
        match self {
            Self::Hmac(hash) | Self::Hash(hash) => Some(hash.len()),
            _ => None,
        }
    }
}

impl FromStr for Algorithm {
    type Err = ConfigError;

    fn from_str(name: &str) -> Result<Self, ConfigError> {
        Method::from_name(name)
            .map(Self)
            .map_err(|message| ConfigError::invalid("algorithm", message))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

impl fmt::Debug for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
