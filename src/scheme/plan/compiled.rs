//! A definition as the format compiles it: where the credentials are, and what the message is.

use http::HeaderName;

use super::challenge::Challenge;
use super::condition::Condition;
use super::derived_key::DerivedKey;
use super::key_url::KeyUrlField;
use super::rule::Rule;
use super::source::Source;
use super::template::Case;
use super::token_field::TokenField;
use crate::crypto::{Encoding, Hash, Method};
use crate::request::json;
use crate::scheme::{Components, Unit};

pub(crate) struct Plan {
    pub(crate) fields: Fields,
    pub(crate) message: Vec<Case>,
    /// A verifier tries it if the message does not fit. Its index is one past the last case.
    pub(crate) other_message: Option<Case>,
    pub(crate) key: Option<DerivedKey>,
    pub(crate) rules: Vec<Rule>,
    pub(crate) closed_body: Option<ClosedBody>,
    /// What the handshakes sign for anyone.
    pub(crate) challenges: Vec<Challenge>,
    /// How to tell each of the sender's tests. They reach no handler, so no rule applies to them.
    pub(crate) tests: Vec<Vec<Condition>>,
    /// What each case of the message covers.
    pub(crate) covers: Vec<Components>,
    /// Credentials that the definition leaves unsigned on purpose.
    pub(crate) unsigned: Components,
    /// The array whose elements are signed one by one.
    pub(crate) each: Option<json::Path>,
    /// These three say which headers the message reads: those of these names, those that begin
    /// with these prefixes, and those that the sender lists in this header.
    pub(crate) signed_headers: Vec<HeaderName>,
    pub(crate) header_starts: Vec<String>,
    pub(crate) header_list: Option<HeaderName>,
    /// The other values that list signed headers, each with what a signer puts there.
    pub(crate) lists: Vec<(Source, Option<String>)>,
    pub(crate) reads_body: bool,
    pub(crate) parses_body: bool,
    pub(crate) is_webhook: bool,
}

/// The only fields that a body may have, if it is to count as signed.
pub(crate) enum ClosedBody {
    Form(Vec<String>),
    Json(Vec<String>),
}

pub(crate) struct Fields {
    pub(crate) signature: Source,
    pub(crate) token: Option<TokenField>,
    pub(crate) algorithm: Option<SentAlgorithm>,
    pub(crate) key_url: Option<KeyUrlField>,
    /// An array of certificates in base64, each followed by its issuer.
    pub(crate) chain: Option<Source>,
    pub(crate) key_id: Option<Source>,
    pub(crate) timestamp: Option<TimestampField>,
    pub(crate) nonce: Option<Nonce>,
    pub(crate) window: Option<ClientWindow>,
    pub(crate) passphrase: Option<(Source, Vec<Case>)>,
    pub(crate) digest: Option<BodyDigest>,
    pub(crate) constants: Vec<Constant>,
}

/// Where a request names its algorithm, and its name for each that the scheme has.
pub(crate) struct SentAlgorithm {
    pub(crate) source: Source,
    pub(crate) names: Vec<(String, Method)>,
}

pub(crate) struct TimestampField {
    pub(crate) source: Source,
    pub(crate) units: Vec<Unit>,
    pub(crate) fraction: bool,
    /// If the timestamp is a deadline, a signer sets it this many milliseconds ahead.
    pub(crate) ahead: i64,
}

pub(crate) struct Nonce {
    pub(crate) source: Source,
    pub(crate) optional: bool,
    pub(crate) lengths: std::ops::RangeInclusive<usize>,
    /// For an increasing nonce, its greatest value.
    pub(crate) increases_to: Option<u64>,
    pub(crate) is_uuid: bool,
}

pub(crate) struct ClientWindow {
    pub(crate) source: Source,
    pub(crate) unit: Unit,
}

pub(crate) struct BodyDigest {
    pub(crate) source: Source,
    pub(crate) hash: Hash,
    pub(crate) encoding: Encoding,
    pub(crate) is_of_sorted_json: bool,
}

pub(crate) struct Constant {
    pub(crate) source: Source,
    pub(crate) value: String,
    pub(crate) optional: bool,
}

impl Fields {
    /// The credentials besides the signature, each with the component that it is.
    pub(crate) fn credentials(&self) -> impl Iterator<Item = (Components, &Source)> {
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

    pub(crate) fn sources(&self) -> impl Iterator<Item = &Source> {
        let constants = self.constants.iter().map(|constant| &constant.source);
        let others = [
            self.algorithm.as_ref().map(|field| &field.source),
            self.key_url.as_ref().map(|field| &field.source),
            self.chain.as_ref(),
            Some(&self.signature),
        ];
        let credentials = self.credentials().map(|(_, source)| source);
        credentials.chain(constants).chain(others.into_iter().flatten())
    }
}
