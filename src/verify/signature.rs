//! Checking a signature against a key's secrets.

use super::credentials::Sent;
use crate::crypto::{Feed, Hash, KeyMaterial, Method, Signature, Tag};
use crate::keys::PreparedSecret;
use crate::request::RequestView;
use crate::scheme::{Credentials, Definition, MessageInput};
use crate::{Reason, Refusal};

/// The MAC or digest of this request's message.
pub(crate) fn mac(
    scheme: &Definition,
    material: &KeyMaterial,
    input: &MessageInput<'_>,
) -> Result<Tag, Refusal> {
    let mut tag = Tag::UNSET;
    write_mac(scheme, material, input, &mut tag).map(|()| tag)
}

#[inline]
fn write_mac(
    scheme: &Definition,
    material: &KeyMaterial,
    input: &MessageInput<'_>,
    tag: &mut Tag,
) -> Result<(), Refusal> {
    let write = |mut feed: &mut dyn Feed| scheme.engine.write(input, &mut feed);
    match scheme.engine.derive_key(input) {
        Some(key) => Hash::Sha256.keyed(key.bytes()).run(tag, write),
        None => material.start.run(tag, write),
    }
}

/// Whether one of `sent` is right. If so, `tag` depends on the signed bytes and not on how the
/// signature is spelled.
#[inline(always)]
fn check(
    scheme: &Definition,
    material: &KeyMaterial,
    input: &MessageInput<'_>,
    sent: &[Signature],
    tag: &mut Tag,
) -> Result<bool, Refusal> {
    let named = input.credentials.extras().method;
    let agrees = named.is_none_or(|named| named == material.method);
    #[cfg(feature = "public-key")]
    if let Some(public) = &material.public {
        let mut message = Vec::new();
        scheme.engine.write(input, &mut message)?;
        let is_right = sent.iter().any(|signature| public.verifies(&message, signature)) && agrees;
        if is_right {
            // An ECDSA signature can be altered and stay valid, so its bytes name nothing.
            *tag = Hash::Sha256.keyed(&material.secret).over(&message);
        }
        return Ok(is_right);
    }
    write_mac(scheme, material, input, tag)?;
    let matches = |sent: &Signature| match material.method {
        Method::Token => tag.matches(Hash::Sha256.of(sent).bytes()),
        _ => tag.matches(sent),
    };
    Ok(sent.iter().fold(false, |any, sent| any | matches(sent)) && agrees)
}

/// The host without its port, or with the default one if it has none.
fn other_host(view: &RequestView<'_>) -> Result<String, Refusal> {
    let (name, port) = view.host_and_port()?;
    Ok(if port.is_some() { name.to_owned() } else { format!("{name}:{}", view.default_port()) })
}

#[cold]
pub(super) fn mismatch(credentials: &Credentials<'_>, cause: &'static str) -> Refusal {
    let detail = match credentials.extras().method {
        Some(method) => format!("The signature does not match, or the key is unknown or not one for {}.", method.name()),
        None if credentials.key_id.is_some() => {
            "The signature does not match, or the key is unknown. Check the key id, the secret and the exact bytes signed.".into()
        }
        None => "The signature does not match. Check the secret and the exact bytes signed.".into(),
    };
    Reason::BadSignature.because(detail).caused_by(cause)
}

/// The search for the secret that signed. What it finds stays here, being large.
pub(super) struct Search<'k> {
    secrets: &'k [PreparedSecret],
    passphrase: &'k [u8],
    pub(super) tag: Tag,
    /// The host as it was signed, if that is not as it was addressed.
    pub(super) host: Option<String>,
}

impl<'k> Search<'k> {
    pub(super) fn among(secrets: &'k [PreparedSecret], passphrase: &'k [u8]) -> Self {
        Self { secrets, passphrase, tag: Tag::UNSET, host: None }
    }

    /// A new search among the same secrets.
    pub(super) fn again(&self) -> Self {
        Self::among(self.secrets, self.passphrase)
    }

    #[inline(always)]
    pub(super) fn verify(
        &mut self,
        scheme: &Definition,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
    ) -> Result<&'k PreparedSecret, Refusal> {
        let found = self.find(scheme, view, sent)?;
        found
            .ok_or_else(|| mismatch(&sent.credentials, "no secret of the key gives this signature"))
    }

    #[inline(always)]
    pub(super) fn find(
        &mut self,
        scheme: &Definition,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
    ) -> Result<Option<&'k PreparedSecret>, Refusal> {
        match self.find_as_addressed(scheme, view, sent)? {
            None if scheme.either_port => self.find_with_other_host(scheme, view, sent),
            found => Ok(found),
        }
    }

    #[cold]
    fn find_with_other_host(
        &mut self,
        scheme: &Definition,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
    ) -> Result<Option<&'k PreparedSecret>, Refusal> {
        let host = other_host(view)?;
        let found =
            self.find_as_addressed(scheme, &RequestView { host: Some(&host), ..*view }, sent);
        self.host = Some(host);
        found
    }

    #[inline(always)]
    fn find_as_addressed(
        &mut self,
        scheme: &Definition,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
    ) -> Result<Option<&'k PreparedSecret>, Refusal> {
        for secret in self.secrets {
            let input = MessageInput {
                view,
                credentials: &sent.credentials,
                secret: &secret.material.secret,
                passphrase: self.passphrase,
                guarded: true,
                sorts: true,
            };
            if check(scheme, &secret.material, &input, &sent.signatures, &mut self.tag)? {
                if scheme.needs_passphrase() || sent.credentials.extras.is_some() {
                    check_extras(scheme, &input)?;
                }
                return Ok(Some(secret));
            }
        }
        Ok(None)
    }
}

#[inline(never)]
fn check_extras(scheme: &Definition, input: &MessageInput<'_>) -> Result<(), Refusal> {
    let extras = input.credentials.extras();
    if scheme.needs_passphrase()
        && let Some(wanted) = scheme.engine.passphrase(input)?
    {
        let sent = extras.passphrase.as_ref().map_or(&[][..], |sent| sent.as_bytes());
        if !Hash::Sha256.of(&wanted).matches(Hash::Sha256.of(sent).bytes()) {
            return Err(Reason::BadPassphrase.because(
                "The signature is right, but the passphrase is wrong or in the wrong form.",
            ));
        }
    }
    if extras.digests.iter().any(|(hash, digest)| !hash.of(input.view.body).matches(digest)) {
        return Err(Reason::DigestMismatch
            .because("The signature is right, but the body does not match the signed digest."));
    }
    Ok(())
}
