//! Turns a secret's text into the key that an algorithm needs.

use zeroize::Zeroizing;

#[cfg(feature = "public-key")]
use super::public_key::PublicKey;
use super::secret_encoding::{SecretEncoding, is_pem, is_several_pem, unquoted};
use super::{Hash, Hasher, Method, Tag};

/// How a scheme turns a secret into a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeySpec {
    pub(crate) method: Method,
    /// The default is PEM for public keys and UTF-8 for other secrets.
    pub(crate) encoding: Option<SecretEncoding>,
    /// This prefix is stripped from a secret that starts with it.
    pub(crate) prefix: Option<Box<str>>,
}

impl KeySpec {
    pub(crate) fn new(method: Method) -> Self {
        Self { method, encoding: None, prefix: None }
    }

    pub(crate) fn decode(&self, secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, String> {
        let asymmetric = self.method.is_asymmetric();
        if !asymmetric && is_pem(secret) {
            // A public key must never serve as a shared secret, or anyone could sign.
            return Err(format!(
                "the secret is a PEM key, but the algorithm is {}: name the key's algorithm",
                self.method.name()
            ));
        }
        let default = if asymmetric { SecretEncoding::Pem } else { SecretEncoding::Utf8 };
        // A public key may be given as PEM, whatever form its vendor shows it in.
        let encoding = self.encoding.filter(|_| !is_pem(secret)).unwrap_or(default);
        let prefix = self.prefix.as_deref().unwrap_or_default().as_bytes();
        let as_pasted = || {
            // Some dashboards put a label before the prefix, as in `v1,whsec_`.
            let inside = unquoted(secret).unwrap_or(secret);
            let start = memchr::memmem::find(inside, prefix).map_or(0, |at| at + prefix.len());
            encoding.decode(&inside[start..])
        };
        let decoded = encoding.decode(secret.strip_prefix(prefix).unwrap_or(secret));
        decoded.or_else(as_pasted).ok_or_else(|| undecodable(secret, prefix, encoding))
    }

    pub(crate) fn prepare(&self, secret: &[u8]) -> Result<KeyMaterial, String> {
        KeyMaterial::new(self.method, self.decode(secret)?)
    }

    /// The texts that a secret may stand for. Quotes around plain text are usually left over from
    /// a settings file, but they may be part of the secret, so a verifier tries both.
    pub(crate) fn readings<'a>(
        &self,
        secret: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let is_text = !self.method.is_asymmetric()
            && matches!(
                self.encoding,
                None | Some(SecretEncoding::Utf8 | SecretEncoding::HtmlEscaped)
            );
        let inside = unquoted(secret).filter(|inside| is_text && !inside.is_empty());
        std::iter::once(secret).chain(inside)
    }
}

/// Says what is wrong with a secret, without showing any of it.
fn undecodable(secret: &[u8], prefix: &[u8], encoding: SecretEncoding) -> String {
    let name = crate::text::name_of(&encoding, SecretEncoding::NAMES);
    let is_several = !prefix.is_empty() && memchr::memmem::find_iter(secret, prefix).count() > 1;
    let cause = match () {
        () if is_several || is_several_pem(secret) => {
            ": it holds several secrets, so give each on its own"
        }
        () if encoding == SecretEncoding::Pem => "",
        () if secret.iter().any(|byte| b"\"'`".contains(byte)) => ": it has a stray quote",
        () if secret.iter().any(u8::is_ascii_whitespace) => ": it has white space inside",
        () if secret.windows(2).any(|pair| pair == br"\n") => r": it has a `\n` inside",
        () => "",
    };
    format!("the scheme reads its secret as {name}, and this one is empty or not {name}{cause}")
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

    /// Identifies the secret. It reveals no more about the secret than a signature does.
    pub(crate) fn fingerprint(&self) -> Tag {
        Hash::Sha256.keyed(b"waxseal fingerprint").over(&self.secret)
    }
}
