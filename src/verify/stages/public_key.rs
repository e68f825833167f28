//! Checks signatures with a public key, and that the key itself can be trusted.

#[cfg(feature = "public-key")]
use crate::crypto::KeyRole;
use crate::crypto::{KeyMaterial, Signature, Tag};
use crate::scheme::{Definition, MessageInput};
use crate::verify::policy::Policy;
use crate::{Reason, Refusal};

const LONG_MESSAGE: usize = 64 << 10;
const LONG_MESSAGE_SIGNATURES: usize = 3;

/// Gives a MAC of the signed bytes if one of the signatures is right under this key.
pub(super) fn check(
    (policy, scheme): (&Policy, &Definition),
    key: &KeyMaterial,
    input: &MessageInput<'_>,
    signatures: &[Signature],
) -> Result<Option<Tag>, Refusal> {
    let mut message = Vec::new();
    scheme.engine.write(input, &mut message)?;
    // Each check hashes the message again, so a long one gets fewer.
    if signatures.len() > LONG_MESSAGE_SIGNATURES && message.len() > LONG_MESSAGE {
        return Err(Reason::MalformedCredentials.because(format!(
            "A request of over {LONG_MESSAGE} bytes may have at most {LONG_MESSAGE_SIGNATURES} signatures for a public key."
        )));
    }
    // A retry may be older than its certificate's end, so the key is judged as of the signing.
    let at = || input.credentials.timestamp.as_ref().map_or_else(|| policy.now(), |it| it.millis);
    let is_right = match () {
        #[cfg(feature = "public-key")]
        () if key.role != KeyRole::Opaque => {
            let chain = &input.credentials.extras().chain;
            is_signed_by_trusted_key(scheme, key, chain, (&message, signatures), at)?
        }
        () => signatures.iter().any(|it| scheme.engine.verifies(&key.secret, &message, it)),
    };
    if is_right && key.facts.as_ref().is_some_and(|facts| !facts.valid.contains(&at())) {
        let detail = "The public key or its certificate has expired, or is not valid yet.";
        return Err(Reason::KeyExpired.because(detail));
    }
    // An ECDSA signature can be altered and stay valid, so its own bytes cannot name a request.
    Ok(is_right.then(|| key.start.clone().over(&message)))
}

/// If the request brings a chain, `key` is the root that it must lead to.
#[cfg(feature = "public-key")]
fn is_signed_by_trusted_key(
    scheme: &Definition,
    key: &KeyMaterial,
    sent_chain: &[Vec<u8>],
    (message, signatures): (&[u8], &[Signature]),
    at: impl Fn() -> i64,
) -> Result<bool, Refusal> {
    let signed = |key: &KeyMaterial| {
        key.public.as_ref().is_some_and(|key| signatures.iter().any(|it| key.verifies(message, it)))
    };
    let Some(rules) = &scheme.certificate else { return Ok(signed(key)) };
    let own_chain = key.facts.as_ref().map_or(&[][..], |facts| &facts.chain);
    let (chain, roots) = match key.role {
        KeyRole::Certifies => (sent_chain, own_chain),
        _ => (own_chain, &[][..]),
    };
    let trusted = rules.check(chain, roots, key.method, at()).map_err(|why| {
        Reason::UntrustedCertificate.because(format!("The certificate is not trusted: {why}."))
    })?;
    Ok(signed(&trusted))
}
