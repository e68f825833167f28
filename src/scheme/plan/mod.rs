//! The engine that runs a compiled TOML definition.

mod condition;
mod filter;
mod guard;
mod handshake;
mod pairs;
mod reading;
mod signing;
mod source;
mod template;
mod writer;

use http::HeaderName;
use zeroize::Zeroizing;

pub(super) use self::condition::Condition;
pub(super) use self::filter::Filter;
pub(super) use self::guard::Guard;
pub(crate) use self::handshake::Handshake;
pub(super) use self::source::{Pick, Place, Source};
pub(super) use self::template::{Atom, Case, Decode, Node, Origin, Pairs, Sort, Value};
use self::writer::Writer;
use super::{Components, Credentials, Engine, MessageInput, Presence, SigningContext, Sink, Unit};
use crate::crypto::{Encoding, Hash};
use crate::request::{DraftRequest, RequestView, json, limits};
use crate::{Reason, Refusal};

pub(super) struct Plan {
    pub(super) fields: Fields,
    pub(super) message: Vec<Case>,
    /// What each case of the message covers.
    pub(super) covers: Vec<Components>,
    /// Credentials that the definition leaves unsigned on purpose.
    pub(super) unsigned: Components,
    /// The array whose elements are signed one by one.
    pub(super) each: Option<json::Path>,
    /// These three say which headers the message reads: those of these names, those that begin
    /// with these prefixes, and those that the sender lists in this header.
    pub(super) signed_headers: Vec<HeaderName>,
    pub(super) header_starts: Vec<String>,
    pub(super) header_list: Option<HeaderName>,
    pub(super) reads_body: bool,
    pub(super) is_webhook: bool,
}

pub(super) struct Fields {
    pub(super) signature: Source,
    pub(super) key_id: Option<Source>,
    pub(super) timestamp: Option<TimestampField>,
    pub(super) nonce: Option<Nonce>,
    pub(super) window: Option<ClientWindow>,
    pub(super) passphrase: Option<(Source, Vec<Case>)>,
    pub(super) digest: Option<BodyDigest>,
    pub(super) constants: Vec<Constant>,
}

pub(super) struct TimestampField {
    pub(super) source: Source,
    pub(super) units: Vec<Unit>,
    pub(super) fraction: bool,
    /// If the timestamp is a deadline, a signer sets it this many milliseconds ahead.
    pub(super) ahead: i64,
}

pub(super) struct Nonce {
    pub(super) source: Source,
    pub(super) optional: bool,
    pub(super) lengths: std::ops::RangeInclusive<usize>,
    /// For an increasing nonce, its greatest value.
    pub(super) increases_to: Option<u64>,
    pub(super) is_uuid: bool,
}

pub(super) struct ClientWindow {
    pub(super) source: Source,
    pub(super) unit: Unit,
}

pub(super) struct BodyDigest {
    pub(super) source: Source,
    pub(super) hash: Hash,
    pub(super) encoding: Encoding,
}

pub(super) struct Constant {
    pub(super) source: Source,
    pub(super) value: String,
    pub(super) optional: bool,
}

impl Fields {
    /// The credentials besides the signature, each with the component that it is.
    pub(super) fn credentials(&self) -> impl Iterator<Item = (Components, &Source)> {
        [
            (Components::KEY_ID, self.key_id.as_ref()),
            (Components::TIMESTAMP, self.timestamp.as_ref().map(|field| &field.source)),
            (Components::NONCE, self.nonce.as_ref().map(|field| &field.source)),
            (Components::WINDOW, self.window.as_ref().map(|field| &field.source)),
            (Components::PASSPHRASE, self.passphrase.as_ref().map(|field| &field.0)),
            (Components::DIGEST, self.digest.as_ref().map(|field| &field.source)),
        ]
        .into_iter()
        .filter_map(|(part, source)| Some((part, source?)))
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &Source> {
        let constants = self.constants.iter().map(|constant| &constant.source);
        self.credentials().map(|(_, source)| source).chain(constants).chain([&self.signature])
    }
}

impl Engine for Plan {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        let items = self.items(view.body);
        let first = items.as_ref().ok().and_then(|items| items.as_ref()?.first());
        let view = &first.map_or(*view, |item| view.with_body(item.as_bytes()));
        // A digest, or a field of the payload, may be there in a request that was never signed.
        let shows_signing = |(part, source): &(Components, &Source)| {
            *part != Components::DIGEST && (self.signature_is_in_body() || !source.is_in_body())
        };
        // A body whose items cannot be read counts as signed, so that its refusal names that cause.
        if items.is_err() || self.fields.signature.is_present(view) {
            Presence::Signed
        } else if self
            .fields
            .credentials()
            .filter(shows_signing)
            .any(|(_, source)| source.is_present(view))
        {
            Presence::Partial
        } else {
            Presence::Absent
        }
    }

    fn signature_is_in_body(&self) -> bool {
        self.fields.signature.is_in_body()
    }

    fn reads_body(&self) -> bool {
        self.reads_body
    }

    fn signs_items(&self) -> bool {
        self.each.is_some()
    }

    fn items<'a>(&self, body: &'a [u8]) -> Result<Option<Vec<&'a str>>, Refusal> {
        let Some(path) = &self.each else { return Ok(None) };
        let Some(array) = json::get(body, path)? else { return Ok(None) };
        match json::elements(array.as_bytes(), limits::SIGNATURES + 1)? {
            Some(items) if (1..=limits::SIGNATURES).contains(&items.len()) => Ok(Some(items)),
            _ => Err(Reason::MalformedRequest.because(format!(
                "The JSON member {path} must be an array of 1 to {} signed items.",
                limits::SIGNATURES
            ))),
        }
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let mut read = Credentials::default();
        self.read_credentials(view, &mut read).map(|()| read)
    }

    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let nodes = self.message.get(input.credentials.case).map_or(&[][..], |case| &case.nodes);
        Writer::new(input, Some(&self.fields.signature)).write(nodes, sink)
    }

    fn passphrase(&self, input: &MessageInput<'_>) -> Result<Option<Zeroizing<Vec<u8>>>, Refusal> {
        let Some((_, form)) = &self.fields.passphrase else { return Ok(None) };
        Writer::new(input, None).render(form).map(|bytes| Some(bytes.into()))
    }

    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        self.put_credentials(draft, signer)
    }

    fn attach(
        &self,
        draft: &mut DraftRequest,
        signature: &str,
        passphrase: Option<&str>,
    ) -> Result<(), Refusal> {
        if let Some(((source, _), passphrase)) = self.fields.passphrase.as_ref().zip(passphrase) {
            source.put(draft, passphrase, false)?;
        }
        self.fields.signature.put(draft, signature, false)
    }

    fn signature_place(&self) -> String {
        self.fields.signature.to_string()
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        let passphrase = self.fields.passphrase.iter().flat_map(|(source, _)| source.headers());
        self.fields.signature.headers().chain(passphrase).cloned().collect()
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        let lists = |list| view.header_lists(list, name);
        self.signed_headers.contains(name)
            || self.fields.sources().flat_map(Source::headers).any(|own| own == name)
            || self.header_starts.iter().any(|start| name.as_str().starts_with(start))
            || self.header_list.iter().any(|list| list == name || lists(list))
    }
}
