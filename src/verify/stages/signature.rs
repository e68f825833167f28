//! Checks the signatures that a request has against the secrets of one key.

use super::credentials::SentCredentials;
use super::public_key;
use super::signed_url::SignedUrl;
use crate::crypto::{Hash, KeyMaterial, Method, Signature, Tag};
use crate::keys::PreparedSecret;
use crate::request::RequestView;
use crate::scheme::{Credentials, Definition, MessageInput};
use crate::verify::policy::Policy;
use crate::{Reason, Refusal};

/// A key's secrets, ready for one scheme.
#[derive(Clone, Copy)]
pub(super) struct Secrets<'a> {
    pub(super) policy: &'a Policy,
    pub(super) scheme: &'a Definition,
    pub(super) secrets: &'a [PreparedSecret],
    pub(super) passphrase: &'a [u8],
}

/// A signature that is right.
#[derive(Clone)]
pub(super) struct Match {
    /// The index of the secret that made it.
    pub(super) secret_index: usize,
    /// A MAC of the signed bytes under that secret. It does not depend on how the signature is
    /// spelled, so it can name the request.
    pub(super) mac: Tag,
    /// The URL as it was signed, if that differs from the one that was addressed.
    pub(super) other_url: Option<Box<SignedUrl>>,
    /// The case of the scheme's message that was signed.
    pub(super) case: usize,
}

impl Secrets<'_> {
    /// Finds the secret that signed the request, if any did.
    ///
    /// It fails if the request is ambiguous, or if the signature is right but the passphrase is
    /// wrong.
    pub(super) fn find_match(
        self,
        view: &RequestView<'_>,
        sent: &SentCredentials,
    ) -> Result<Option<Match>, Refusal> {
        if let Some(found) = self.try_each(view, sent)? {
            return Ok(Some(found));
        }
        for url in SignedUrl::others(self.scheme, view)? {
            if let Some(found) = self.try_each(&url.apply(view), sent)? {
                return Ok(Some(Match { other_url: Some(url.into()), ..found }));
            }
        }
        self.scheme.other_case.map_or(Ok(None), |case| self.try_case(case, view, sent))
    }

    #[cold]
    fn try_case(
        self,
        case: usize,
        view: &RequestView<'_>,
        sent: &SentCredentials,
    ) -> Result<Option<Match>, Refusal> {
        let credentials = Credentials { case, ..sent.credentials.clone() };
        let sent =
            SentCredentials { credentials, signatures: sent.signatures.clone(), freshness: None };
        match self.try_each(view, &sent) {
            // The request lacks what only this message needs.
            Err(refusal) if refusal.reason() == Reason::MalformedCredentials => Ok(None),
            found => found,
        }
    }

    fn try_each(
        self,
        view: &RequestView<'_>,
        sent: &SentCredentials,
    ) -> Result<Option<Match>, Refusal> {
        // A key that is not trusted or has expired must not hide another that is good.
        let mut distrust = None;
        for (secret_index, PreparedSecret { material, .. }) in self.secrets.iter().enumerate() {
            let input = MessageInput {
                view,
                credentials: &sent.credentials,
                secret: &material.secret,
                passphrase: self.passphrase,
                guarded: true,
                sorts: true,
            };
            match check_signatures(self, material, &input, &sent.signatures) {
                Ok(None) => {}
                Ok(Some(mac)) => {
                    check_passphrase(self.scheme, &input)?;
                    return Ok(Some(Match {
                        secret_index,
                        mac,
                        other_url: None,
                        case: sent.credentials.case,
                    }));
                }
                Err(refusal)
                    if matches!(
                        refusal.reason(),
                        Reason::UntrustedCertificate | Reason::KeyExpired
                    ) =>
                {
                    distrust.get_or_insert(refusal);
                }
                Err(refusal) => return Err(refusal),
            }
        }
        distrust.map_or(Ok(None), Err)
    }
}

/// Gives a MAC of the signed bytes if one of the signatures is right under this secret.
fn check_signatures(
    Secrets { policy, scheme, .. }: Secrets<'_>,
    material: &KeyMaterial,
    input: &MessageInput<'_>,
    signatures: &[Signature],
) -> Result<Option<Tag>, Refusal> {
    // The key fixes the algorithm. A sender that names one must name the same.
    let named = input.credentials.extras().method;
    let algorithm_agrees = named.is_none_or(|named| named == material.method);
    if material.is_public() {
        return match algorithm_agrees && material.answers_to(input.credentials.key_id.as_deref()) {
            true => public_key::check((policy, scheme), material, input, signatures),
            false => Ok(None),
        };
    }
    let mac = scheme.mac(material, input)?;
    let matches = |sent: &Signature| match material.method {
        // Tokens are compared by their digests, so that the comparison hides their lengths too.
        Method::Token => mac.matches(Hash::Sha256.of(sent).bytes()),
        _ => mac.matches(sent),
    };
    let is_right = signatures.iter().fold(false, |any, sent| any | matches(sent));
    Ok((is_right && algorithm_agrees).then_some(mac))
}

fn check_passphrase(scheme: &Definition, input: &MessageInput<'_>) -> Result<(), Refusal> {
    let Some(wanted) = scheme.engine.passphrase(input)? else { return Ok(()) };
    let sent = input.credentials.extras().passphrase.as_ref().map_or("", |sent| sent.as_str());
    match Hash::Sha256.of(&wanted).matches(Hash::Sha256.of(sent.as_bytes()).bytes()) {
        true => Ok(()),
        false => Err(Reason::BadPassphrase
            .because("The signature is right, but the passphrase is wrong or in the wrong form.")),
    }
}

/// Checks the body against the digests that a right signature covers.
pub(super) fn check_digests(sent: &SentCredentials, view: &RequestView<'_>) -> Result<(), Refusal> {
    match sent.credentials.digests_match(view) {
        true => Ok(()),
        false => Err(Reason::DigestMismatch
            .because("The signature is right, but the body does not match the signed digest.")),
    }
}
