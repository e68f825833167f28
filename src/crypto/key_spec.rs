//! Turns a secret's text into the keys that a scheme's algorithms need.

use zeroize::Zeroizing;

use super::material::{FoundKey, KeyMaterial, KeyRole};
use super::secret_encoding::{SecretEncoding, is_jwk, is_pem, is_several_pem, unquoted};
use super::{Hash, Method};

/// How a scheme turns a secret into a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeySpec {
    pub(crate) method: Method,
    /// Further algorithms, if `method` and all of these are for public keys. A key is used with
    /// those that it fits.
    pub(crate) other_methods: Vec<Method>,
    /// The default is PEM for public keys and UTF-8 for other secrets.
    pub(crate) encoding: Option<SecretEncoding>,
    /// This prefix is stripped from a secret that starts with it.
    pub(crate) prefix: Option<Box<str>>,
    pub(crate) filter: Option<KeyFilter>,
    /// The key may also be the secret's whole text. A verifier tries both, and a signer takes the text.
    pub(crate) may_be_text: bool,
    pub(crate) role: KeyRole,
}

/// What is done to a decoded secret to get the key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyFilter {
    Upper,
    Lower,
    Hash(Hash),
}

impl KeySpec {
    pub(crate) fn new(method: Method) -> Self {
        let (other_methods, encoding, prefix, filter) = Default::default();
        Self {
            method,
            other_methods,
            encoding,
            prefix,
            filter,
            may_be_text: false,
            role: KeyRole::Signs,
        }
    }

    pub(crate) fn methods(&self) -> impl Iterator<Item = Method> + Clone {
        [self.method].into_iter().chain(self.other_methods.iter().copied())
    }

    /// This, with one algorithm only.
    pub(crate) fn narrowed_to(&self, method: Method) -> Self {
        Self { method, other_methods: Vec::new(), ..self.clone() }
    }

    /// The key that a signer uses.
    pub(crate) fn decode(&self, secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, String> {
        self.as_text().as_ref().unwrap_or(self).decode_as_encoded(secret)
    }

    fn as_text(&self) -> Option<Self> {
        let is_possible = self.may_be_text && !self.method.is_asymmetric();
        is_possible.then(|| Self {
            encoding: Some(SecretEncoding::Utf8),
            prefix: None,
            ..self.clone()
        })
    }

    fn decode_as_encoded(&self, secret: &[u8]) -> Result<Zeroizing<Vec<u8>>, String> {
        let asymmetric = self.method.is_asymmetric();
        if self.role == KeyRole::Opaque {
            return Ok(secret.to_vec().into());
        }
        if !asymmetric && (is_pem(secret) || is_jwk(secret)) {
            // A public key must never serve as a shared secret, or anyone could sign.
            return Err(format!(
                "the secret is a {} key, but the algorithm is {}: name the key's algorithm",
                if is_pem(secret) { "PEM" } else { "JSON" },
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
        let key =
            decoded.or_else(as_pasted).ok_or_else(|| undecodable(secret, prefix, encoding))?;
        Ok(match self.filter {
            None => key,
            Some(KeyFilter::Upper) => key.to_ascii_uppercase().into(),
            Some(KeyFilter::Lower) => key.to_ascii_lowercase().into(),
            Some(KeyFilter::Hash(hash)) => hash.of(&key).bytes().to_vec().into(),
        })
    }

    /// Each key in the secret, once for each algorithm that it fits. There is at least one. Only a
    /// JWKS or a list of roots has several keys, and those that fit no algorithm are left out.
    pub(crate) fn prepare(&self, secret: &[u8]) -> Result<Vec<KeyMaterial>, String> {
        let (mut prepared, mut first_error) = (Vec::new(), None);
        for (key, facts) in self.keys_in(secret)? {
            for method in self.methods() {
                match KeyMaterial::with_facts(method, key.clone(), facts.clone(), self.role) {
                    Ok(material) => prepared.push(material),
                    Err(error) => drop(first_error.get_or_insert(error)),
                }
            }
        }
        match prepared.is_empty() {
            true => Err(first_error.unwrap_or("the JWKS has no public key for signatures".into())),
            false => Ok(prepared),
        }
    }

    fn keys_in(&self, secret: &[u8]) -> Result<Vec<FoundKey>, String> {
        #[cfg(feature = "public-key")]
        if self.method.is_asymmetric() {
            use super::certificate::{is_certificate, key_of, read_certificates};
            if self.role == KeyRole::Certifies {
                let roots = read_certificates(secret).map_err(|it| format!("the root {it}"))?;
                return roots.into_iter().map(|root| key_of(vec![root])).collect();
            } else if is_certificate(secret) {
                let chain = read_certificates(secret).map_err(|it| format!("the secret {it}"))?;
                return Ok(vec![key_of(chain)?]);
            } else if is_jwk(secret) {
                return super::jwk::keys(unquoted(secret).unwrap_or(secret));
            }
        }
        let mut keys = vec![(self.decode(secret)?, None)];
        if self.may_be_text {
            let decoded = self.decode_as_encoded(secret).ok().filter(|key| *key != keys[0].0);
            keys.extend(decoded.map(|key| (key, None)));
        }
        Ok(keys)
    }

    /// The texts that a secret may stand for. Quotes around plain text are usually left over from
    /// a settings file, but they may be part of the secret, so a verifier tries both.
    pub(crate) fn readings<'a>(
        &self,
        secret: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let is_text = !self.method.is_asymmetric()
            && (self.may_be_text
                || matches!(
                    self.encoding,
                    None | Some(SecretEncoding::Utf8 | SecretEncoding::HtmlEscaped)
                ));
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
