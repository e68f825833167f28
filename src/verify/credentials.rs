//! The cheap checks, which need no key and mostly no body.

use smallvec::SmallVec;

use super::freshness::Fresh;
use super::{Accepted, Verifier};
use crate::crypto::{Encoding, Signature};
use crate::request::RequestView;
use crate::request::limits::{FIELD_BYTES, SIGNATURE_BYTES};
use crate::scheme::{Components, Credentials, Definition};
use crate::{Reason, Refusal, text};

/// Credentials that are well formed and within the window. It is filled in place, being large.
#[derive(Default)]
pub(crate) struct Sent<'a> {
    pub(crate) credentials: Credentials<'a>,
    pub(super) signatures: SmallVec<[Signature; 1]>,
    pub(super) fresh: Option<Fresh>,
}

impl Verifier {
    /// Reads the credentials, of the first item if there are several, and checks the window.
    #[inline]
    pub(crate) fn inspect<'a>(
        &self,
        accepted: &Accepted,
        view: &RequestView<'a>,
        sent: &mut Sent<'a>,
    ) -> Result<(), Refusal> {
        match accepted.signs_whole {
            true => self.inspect_one(accepted, view, sent),
            false => self.inspect_first_item(accepted, view, sent),
        }
    }

    #[cold]
    fn inspect_first_item<'a>(
        &self,
        accepted: &Accepted,
        view: &RequestView<'a>,
        sent: &mut Sent<'a>,
    ) -> Result<(), Refusal> {
        match accepted.items(view.body)?.first() {
            Some(first) => self.inspect_one(accepted, &view.with_body(first.as_bytes()), sent),
            None => self.inspect_one(accepted, view, sent),
        }
    }

    pub(super) fn inspect_one<'a>(
        &self,
        accepted: &Accepted,
        view: &RequestView<'a>,
        sent: &mut Sent<'a>,
    ) -> Result<(), Refusal> {
        let scheme = accepted.definition();
        scheme.engine.read_into(view, &mut sent.credentials)?;
        let credentials = &sent.credentials;
        let timestamp = credentials.timestamp.as_ref().map(|timestamp| &*timestamp.text);
        check_length("key id", credentials.key_id.as_deref())?;
        check_length("nonce", credentials.nonce.as_deref())?;
        check_length("timestamp", timestamp)?;
        let len = scheme.key_spec.method.signature_len().filter(|_| !scheme.is_standard);
        // Of several signatures, those that cannot be right are passed over.
        for text in
            credentials.signatures.iter().filter(|text| (1..=SIGNATURE_BYTES).contains(&text.len()))
        {
            sent.signatures.push(Signature::new());
            let is_usable = sent.signatures.last_mut().is_some_and(|bytes| {
                scheme.encoding.decode_into(text.as_bytes(), bytes).is_some()
                    && len.is_none_or(|len| len == bytes.len())
            });
            if !is_usable {
                sent.signatures.pop();
            }
        }
        if sent.signatures.is_empty() {
            return Err(no_signature(scheme, credentials, len));
        }
        sent.fresh = self.check_window(accepted, credentials)?;
        Ok(())
    }
}

#[inline]
fn check_length(name: &str, field: Option<&str>) -> Result<(), Refusal> {
    match field.is_some_and(|field| field.is_empty() || field.len() > FIELD_BYTES) {
        true => Err(Reason::MalformedCredentials
            .because(format!("The {name} must have 1 to {FIELD_BYTES} bytes."))),
        false => Ok(()),
    }
}

#[cold]
fn no_signature(scheme: &Definition, credentials: &Credentials<'_>, len: Option<usize>) -> Refusal {
    let place = scheme.engine.signature_place();
    if credentials.signatures.is_empty() {
        return Reason::IncompleteCredentials.because(format!("The request lacks {place}."));
    }
    let encoding = text::name_of(&scheme.encoding, Encoding::NAMES);
    let wanted = match len {
        Some(len) => format!(
            "{len} bytes in {encoding} ({} characters)",
            scheme.encoding.encode(&vec![0; len]).len()
        ),
        None => format!("{encoding}, of 1 to {SIGNATURE_BYTES} characters"),
    };
    Reason::MalformedCredentials.because(format!("The signature, {place}, must be {wanted}."))
}

impl Accepted {
    /// The stretches of the body that are signed one by one.
    pub(super) fn items<'a>(&self, body: &'a [u8]) -> Result<Vec<&'a str>, Refusal> {
        Ok(self.definition().engine.items(body)?.unwrap_or_default())
    }

    /// Refuses what the request has and the signature does not cover, short of an opt-in.
    #[inline]
    pub(crate) fn check_covered(
        &self,
        view: &RequestView<'_>,
        credentials: &Credentials<'_>,
        has_body: bool,
    ) -> Result<(), Refusal> {
        let covered = credentials.covers | self.may_be_unsigned;
        let (reason, what) = if !covered.has(Components::METHOD | Components::PATH) {
            (Reason::UnsignedTarget, "method and path")
        } else if !covered.has(Components::QUERY) && view.has_query() {
            (Reason::UnsignedQuery, "query")
        } else if !covered.has(Components::BODY) && (has_body || !view.body.is_empty()) {
            (Reason::UnsignedBody, "body")
        } else {
            return Ok(());
        };
        Err(self.not_covered(reason, what))
    }

    #[cold]
    fn not_covered(&self, reason: Reason, what: &str) -> Refusal {
        let remedy = match reason {
            Reason::UnsignedTarget => "Sign them",
            Reason::UnsignedQuery if self.definition().sometimes_signed.has(Components::QUERY) => {
                "Sign it or leave it out"
            }
            Reason::UnsignedBody if self.definition().sometimes_signed.has(Components::BODY) => {
                "Sign it or leave it out"
            }
            _ => "Leave it out",
        };
        reason.because(format!("The signature does not cover the {what}. {remedy}, or have the server allow `{reason}`."))
    }
}
