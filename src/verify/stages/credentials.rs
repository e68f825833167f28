//! Reads a request's credentials, and checks their form and their timestamp.

use smallvec::SmallVec;

use super::window::{Freshness, check_window};
use crate::crypto::{Encoding, Signature};
use crate::request::RequestView;
use crate::request::limits::{FIELD_BYTES, SIGNATURE_BYTES};
use crate::scheme::{Credentials, Definition};
use crate::verify::policy::Policy;
use crate::verify::policy::accepted::AcceptedScheme;
use crate::{Reason, Refusal, text};

/// Credentials that are well formed and within the window. Nothing in them is verified yet.
pub(crate) struct SentCredentials {
    pub(crate) credentials: Credentials<'static>,
    /// The signatures that could be right, decoded. There is at least one.
    pub(super) signatures: SmallVec<[Signature; 1]>,
    /// It is `None` if the request has no timestamp.
    pub(crate) freshness: Option<Freshness>,
}

impl SentCredentials {
    pub(super) fn read(
        policy: &Policy,
        scheme: &AcceptedScheme,
        view: &RequestView<'_>,
    ) -> Result<Self, Refusal> {
        let credentials = scheme.definition().engine.read(view)?;
        check_length("key id", credentials.key_id.as_deref())?;
        check_length("nonce", credentials.nonce.as_deref())?;
        check_length("timestamp", credentials.timestamp.as_ref().map(|sent| &*sent.text))?;
        let signatures = decode_signatures(scheme.definition(), &credentials)?;
        let freshness = check_window(policy, scheme, &credentials)?;
        Ok(Self { credentials: credentials.without_signatures(), signatures, freshness })
    }
}

fn check_length(name: &str, field: Option<&str>) -> Result<(), Refusal> {
    match field.is_some_and(|field| field.is_empty() || field.len() > FIELD_BYTES) {
        true => Err(Reason::MalformedCredentials
            .because(format!("The {name} must have 1 to {FIELD_BYTES} bytes."))),
        false => Ok(()),
    }
}

/// A malformed signature is skipped, because another in the same request may be right.
fn decode_signatures(
    scheme: &Definition,
    credentials: &Credentials<'_>,
) -> Result<SmallVec<[Signature; 1]>, Refusal> {
    // In a standard, each key may have another algorithm, so the length is not known yet.
    let length = scheme.key_spec.method.signature_len().filter(|_| !scheme.is_standard);
    let mut signatures = SmallVec::new();
    for text in credentials.signatures.iter() {
        if (1..=SIGNATURE_BYTES).contains(&text.len())
            && let Some(bytes) = scheme.encoding.decode(text.as_bytes())
            && length.is_none_or(|length| length == bytes.len())
        {
            signatures.push(bytes);
        }
    }
    if signatures.is_empty() {
        return Err(no_usable_signature(scheme, credentials, length));
    }
    Ok(signatures)
}

fn no_usable_signature(
    scheme: &Definition,
    credentials: &Credentials<'_>,
    length: Option<usize>,
) -> Refusal {
    let place = scheme.engine.signature_place();
    if credentials.signatures.is_empty() {
        return Reason::IncompleteCredentials.because(format!("The request lacks {place}."));
    }
    let encoding = text::name_of(&scheme.encoding, Encoding::NAMES);
    let wanted = match length {
        Some(length) => {
            let characters = scheme.encoding.encode(&vec![0; length]).len();
            format!("{length} bytes in {encoding} ({characters} characters)")
        }
        None => format!("{encoding}, of 1 to {SIGNATURE_BYTES} characters"),
    };
    Reason::MalformedCredentials.because(format!("The signature, {place}, must be {wanted}."))
}
