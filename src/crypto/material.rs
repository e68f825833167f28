//! A secret made ready for one algorithm.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use zeroize::Zeroizing;

#[cfg(feature = "public-key")]
use super::public_key::PublicKey;
use super::secret::is_pem;
use super::{Hash, Hasher, Method, Tag};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SecretEncoding {
    Utf8,
    Hex,
    Base64,
    Pem,
    HtmlEscaped,
}

impl SecretEncoding {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("utf8", Self::Utf8),
        ("hex", Self::Hex),
        ("base64", Self::Base64),
        ("pem", Self::Pem),
        ("html-escaped", Self::HtmlEscaped),
    ];

    pub(crate) fn decode(self, text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = match self {
            Self::Utf8 => text.to_vec(),
            Self::Hex => const_hex::decode(text).ok()?,
            Self::Base64 => BASE64.decode(text).ok()?,
            Self::Pem if !is_pem(text) => return None,
            Self::Pem => {
                let lines = text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
                let mut inner = Zeroizing::new(Vec::with_capacity(text.len()));
                lines
                    .filter(|line| !line.starts_with(b"-----"))
                    .for_each(|line| inner.extend(line));
                BASE64.decode(&*inner).ok()?
            }
            Self::HtmlEscaped => unescape_html(text),
        };
        Some(Zeroizing::new(bytes)).filter(|bytes| !bytes.is_empty())
    }
}

fn unescape_html(mut text: &[u8]) -> Vec<u8> {
    const ENTITIES: [(&[u8], u8); 6] = [
        (b"&amp;", b'&'),
        (b"&lt;", b'<'),
        (b"&gt;", b'>'),
        (b"&quot;", b'"'),
        (b"&#039;", b'\''),
        (b"&#39;", b'\''),
    ];
    let mut plain = Vec::with_capacity(text.len());
    while let Some(first) = text.first() {
        let entity = ENTITIES.iter().find(|(entity, _)| text.starts_with(entity));
        let (len, byte) = entity.map_or((1, *first), |(entity, byte)| (entity.len(), *byte));
        plain.push(byte);
        text = &text[len..];
    }
    plain
}

/// How a scheme turns a secret into a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeySpec {
    pub(crate) method: Method,
    /// Unstated, it is PEM for public keys and UTF-8 for the rest.
    pub(crate) encoding: Option<SecretEncoding>,
    /// Dropped if the secret has it.
    pub(crate) prefix: Option<Box<str>>,
}

impl KeySpec {
    pub(crate) fn new(method: Method) -> Self {
        Self { method, encoding: None, prefix: None }
    }

    pub(crate) fn decode(&self, secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, String> {
        let asymmetric = self.method.is_asymmetric();
        if !asymmetric && is_pem(secret) {
            // A public key used as a shared secret would let everyone sign.
            return Err(format!(
                "the secret is a PEM key, but the algorithm is {}: name the key's algorithm",
                self.method.name()
            ));
        }
        let unstated = if asymmetric { SecretEncoding::Pem } else { SecretEncoding::Utf8 };
        let encoding = self.encoding.unwrap_or(unstated);
        let prefix = self.prefix.as_deref().unwrap_or_default().as_bytes();
        encoding.decode(secret.strip_prefix(prefix).unwrap_or(secret)).ok_or_else(|| {
            let name = crate::text::name_of(&encoding, SecretEncoding::NAMES);
            format!("the scheme reads its secret as {name}, and this one is empty or not {name}")
        })
    }

    pub(crate) fn prepare(&self, secret: &[u8]) -> Result<KeyMaterial, String> {
        KeyMaterial::new(self.method, self.decode(secret)?)
    }
}

/// A decoded secret with its pre-keyed state.
pub(crate) struct KeyMaterial {
    pub(crate) method: Method,
    pub(crate) secret: Zeroizing<Vec<u8>>,
    /// Where a message is fed. For a token it is a plain hash, which evens out the lengths.
    pub(crate) start: Hasher,
    #[cfg(feature = "public-key")]
    pub(crate) public: Option<PublicKey>,
}

impl KeyMaterial {
    pub(crate) fn new(method: Method, secret: Zeroizing<Vec<u8>>) -> Result<Self, String> {
        Ok(Self {
            method,
            start: match method {
                Method::Hmac(hash) => hash.keyed(&secret),
                Method::Hash(hash) => hash.plain(),
                _ => Hash::Sha256.plain(),
            },
            #[cfg(feature = "public-key")]
            public: match method {
                Method::Asymmetric(kind) => Some(PublicKey::parse(kind, &secret)?),
                _ => None,
            },
            secret,
        })
    }

    /// Tells secrets apart, and says no more about one than any signature does.
    pub(crate) fn fingerprint(&self) -> Tag {
        Hash::Sha256.keyed(b"waxseal fingerprint").over(&self.secret)
    }
}
