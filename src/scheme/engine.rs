//! What every kind of scheme can do: read credentials, write the signed bytes, and sign.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderName;
use zeroize::Zeroizing;

use super::plan::Place;
use super::{Components, Timestamp};
use crate::Refusal;
use crate::crypto::{Feed, Hash, Hasher, Method, Signature, Tag};
use crate::request::{DraftRequest, RequestView, json};

pub(crate) trait Engine: Send + Sync {
    /// How much of this scheme's credentials the request has.
    fn presence(&self, view: &RequestView<'_>) -> Presence;

    /// Whether `presence` may need the body.
    fn signature_is_in_body(&self) -> bool {
        false
    }

    /// Whether `read` may need the body.
    fn reads_body(&self) -> bool {
        false
    }

    /// Whether checking a signature does more to the body than hash it, and so takes far longer.
    fn parses_body(&self) -> bool {
        false
    }

    /// For a request that has a digest of its body, whether `write` or `passphrase` needs the body too.
    fn message_reads_body(&self, _: &Credentials<'_>) -> bool {
        false
    }

    /// The parts of the body that are signed one by one, if the scheme has such items.
    fn items<'a>(
        &self,
        _body: &'a [u8],
        _: json::Reader<'_>,
    ) -> Result<Option<Vec<&'a [u8]>>, Refusal> {
        Ok(None)
    }

    /// What the first signature covers, and the items after it. With no items, it covers the body.
    fn split_body<'a>(&self, view: &RequestView<'a>) -> Result<(&'a [u8], Vec<&'a [u8]>), Refusal> {
        let mut items = self.items(view.body, view.json)?.unwrap_or_default().into_iter();
        Ok((items.next().unwrap_or(view.body), items.collect()))
    }

    /// Reads the credentials. A signer calls it before adding the signature, so a missing signature
    /// is not an error here.
    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal>;

    /// Feeds the signed bytes to `sink`. By default they are those that `read` made.
    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let base = &input.credentials.extras().base;
        base.iter().for_each(|(label, text)| sink.put(label, text.as_bytes()));
        Ok(())
    }

    /// In a scheme that checks signatures itself, whether this one is right for the signed bytes.
    fn verifies(&self, _key: &[u8], _message: &[u8], _signature: &[u8]) -> bool {
        false
    }

    /// Where this request says that its key is published, if the scheme allows that place.
    #[cfg_attr(not(feature = "published-keys"), allow(dead_code))]
    fn key_url(&self, _input: &MessageInput<'_>) -> Result<Option<KeyUrl>, Refusal> {
        Ok(None)
    }

    /// The HMAC key for this request, where it is not the secret itself.
    fn derive_key(&self, _input: &MessageInput<'_>) -> Option<Tag> {
        None
    }

    /// The HMAC key for this request, in a definition that has a template for it.
    fn templated_key(
        &self,
        _: Hash,
        input: &MessageInput<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        Ok(input.secret.to_vec().into())
    }

    /// What the passphrase credential must be, where the scheme has one.
    fn passphrase(&self, _input: &MessageInput<'_>) -> Result<Option<Zeroizing<Vec<u8>>>, Refusal> {
        Ok(None)
    }

    /// Adds every credential but the signature and the passphrase.
    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal>;

    /// Adds the encoded signature.
    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal>;

    /// Adds the passphrase, in a scheme that has one.
    fn attach_passphrase(&self, _: &mut DraftRequest, _: &str) -> Result<(), Refusal> {
        Ok(())
    }

    /// Adds a signature under a further secret, unless the scheme has no room for it. `index` is
    /// how many are there already.
    fn attach_another(&self, _: &mut DraftRequest, _index: usize, _: &str) -> Result<(), Refusal> {
        Ok(())
    }

    /// The value of `Accept-Signature`, in a scheme that has it. `nonce` is one to offer.
    fn accept_signature(&self, _nonce: &str) -> Option<String> {
        None
    }

    /// What a sender must list in order to cover these parts, if it has such a list.
    fn names_of(&self, _parts: Components) -> Option<String> {
        None
    }

    /// A parameter that must be set before the scheme can be used.
    fn missing_param(&self) -> Option<&'static str> {
        None
    }

    /// Where the signature travels, as a phrase like "the X-Signature header".
    fn signature_place(&self) -> String;

    /// The scheme that `WWW-Authenticate` names. Some senders give a password only after `Basic`.
    fn challenge(&self) -> &'static str {
        "Signature"
    }

    /// The headers that hold a signature, secret or passphrase.
    fn sensitive_headers(&self) -> Vec<HeaderName>;

    /// Where a signer puts the credentials, each with a phrase for what it puts there. The
    /// signature comes first.
    #[allow(
        dead_code,
        reason = "only the program and OpenAPI use it, and those are behind features"
    )]
    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        Vec::new()
    }

    /// Where requests carry a passphrase, and if `sends_secret` is set, the secret itself.
    #[allow(dead_code, reason = "only the inbox uses it, and that is behind features")]
    fn secret_places(&self, _sends_secret: bool) -> Vec<&Place> {
        Vec::new()
    }

    /// Whether this header is signed or holds a credential, so that a proxy must pass it on.
    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool;
}

#[cfg_attr(not(feature = "published-keys"), allow(dead_code))]
pub(crate) struct KeyUrl {
    pub(crate) url: String,
    /// Whose keys those are, in a scheme with several senders.
    pub(crate) holder: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Presence {
    Absent,
    /// The request has some credential, but no signature.
    Partial,
    Signed,
}

/// What a request says about its own signature. None of it is verified yet.
#[derive(Clone, Default)]
pub(crate) struct Credentials<'a> {
    pub(crate) signatures: Signatures<'a>,
    pub(crate) key_id: Option<Cow<'a, str>>,
    pub(crate) timestamp: Option<Timestamp<'a>>,
    pub(crate) nonce: Option<Cow<'a, str>>,
    /// What the signature covers in this request.
    pub(crate) covers: Components,
    /// Which of a definition's messages applies.
    pub(crate) case: usize,
    /// These are boxed, because most requests have none of them.
    pub(crate) extras: Option<Box<Extras>>,
}

/// Signatures as sent, still encoded. The usual single one needs no allocation. (A `SmallVec`
/// would make the lifetime invariant.)
#[derive(Clone, Default)]
pub(crate) struct Signatures<'a>(Option<Cow<'a, str>>, Vec<Cow<'a, str>>);

impl<'a> Signatures<'a> {
    pub(crate) fn push(&mut self, signature: Cow<'a, str>) {
        if let Some(earlier) = self.0.replace(signature) {
            self.1.push(earlier);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        self.1.iter().chain(&self.0).map(|signature| &**signature)
    }

    pub(crate) fn len(&self) -> usize {
        self.1.len() + usize::from(self.0.is_some())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl<'a> From<Option<Cow<'a, str>>> for Signatures<'a> {
    fn from(only: Option<Cow<'a, str>>) -> Self {
        Self(only, Vec::new())
    }
}

/// The credentials that few schemes have.
#[derive(Clone, Default)]
pub(crate) struct Extras {
    pub(crate) passphrase: Option<Zeroizing<String>>,
    /// The window that the sender asks for: its text, and milliseconds.
    pub(crate) window: Option<(String, i64)>,
    /// Unix milliseconds after which the sender wants the signature refused.
    pub(crate) expires: Option<i64>,
    /// Unix milliseconds before which the sender wants it refused.
    pub(crate) not_before: Option<i64>,
    /// A token's claims, as JSON.
    pub(crate) claims: Option<Arc<str>>,
    /// The certificate of the key that signed, and its issuers, in DER.
    pub(crate) chain: Vec<Vec<u8>>,
    /// The request is a presigned link, which is meant to be read many times.
    pub(crate) is_presigned: bool,
    /// The algorithm that the sender names. It must be the key's.
    pub(crate) method: Option<Method>,
    /// Signed digests that the body must match.
    pub(crate) digests: Vec<(Hash, Signature)>,
    /// The digests are of the body's JSON with its members sorted.
    pub(crate) digests_sorted_json: bool,
    /// The labelled pieces of the signed bytes, if the engine made them while reading the credentials.
    pub(crate) base: Vec<(String, String)>,
}

impl Credentials<'_> {
    /// The rest, owned, for a verifier that has decoded the signatures.
    pub(crate) fn without_signatures(self) -> Credentials<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        Credentials {
            signatures: Signatures::default(),
            key_id: self.key_id.map(owned),
            timestamp: self.timestamp.map(|Timestamp { text, millis, unit }| Timestamp {
                text: owned(text),
                millis,
                unit,
            }),
            nonce: self.nonce.map(owned),
            covers: self.covers,
            case: self.case,
            extras: self.extras,
        }
    }

    pub(crate) fn extras(&self) -> &Extras {
        static NONE: Extras = Extras {
            passphrase: None,
            window: None,
            expires: None,
            not_before: None,
            claims: None,
            chain: Vec::new(),
            is_presigned: false,
            method: None,
            digests: Vec::new(),
            digests_sorted_json: false,
            base: Vec::new(),
        };
        self.extras.as_deref().unwrap_or(&NONE)
    }

    pub(crate) fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Whether the body matches every digest that was sent of it.
    pub(crate) fn digests_match(&self, view: &RequestView<'_>) -> bool {
        let Extras { digests, digests_sorted_json, .. } = self.extras();
        let sorted = digests_sorted_json.then(|| view.json.sorted(view.body)).transpose();
        sorted.is_ok_and(|sorted| {
            let body = sorted.as_deref().unwrap_or(view.body);
            digests.iter().all(|(hash, digest)| hash.of(body).matches(digest))
        })
    }
}

/// All that the signed bytes are made from.
#[derive(Clone, Copy)]
pub(crate) struct MessageInput<'a> {
    pub(crate) view: &'a RequestView<'a>,
    pub(crate) credentials: &'a Credentials<'a>,
    /// The secret, already decoded.
    pub(crate) secret: &'a [u8],
    pub(crate) passphrase: &'a [u8],
    /// Whether to refuse a request whose signed bytes another request could have.
    pub(crate) guarded: bool,
    /// Whether pairs are sorted as the scheme says. Only a diagnosis tries it otherwise.
    pub(crate) sorts: bool,
}

impl<'a> MessageInput<'a> {
    /// An input with placeholders for the secrets, so that its message may be shown or stored.
    pub(crate) fn redacted(view: &'a RequestView<'a>, credentials: &'a Credentials<'a>) -> Self {
        Self {
            view,
            credentials,
            secret: b"<secret>",
            passphrase: b"<passphrase>",
            guarded: false,
            sorts: true,
        }
    }
}

/// Who signs, and when.
pub(crate) struct SigningContext<'a> {
    pub(crate) key_id: &'a str,
    pub(crate) method: Method,
    /// Unix milliseconds.
    pub(crate) now: i64,
    /// A number above any that this signer gave before, for an increasing nonce.
    pub(crate) counter: u64,
    pub(crate) random: [u8; 16],
}

/// Takes the signed bytes piece by piece, so that no string of them is ever built.
pub(crate) trait Sink {
    /// `label` names the piece, and is empty for fixed text.
    fn put(&mut self, label: &str, bytes: &[u8]);

    /// Reports text that is hashed before it is signed, so that a diagnosis can show it.
    fn note(&mut self, _label: &str, _bytes: &[u8]) {}
}

impl Sink for Hasher {
    fn put(&mut self, _label: &str, bytes: &[u8]) {
        self.update(bytes);
    }
}

impl Sink for &mut dyn Feed {
    fn put(&mut self, _label: &str, bytes: &[u8]) {
        (**self).feed(bytes);
    }
}

impl Sink for Vec<u8> {
    fn put(&mut self, _label: &str, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}
