//! The one redaction for all that people are shown of a request: the console, a diagnosis and the
//! inbox's commands. Whoever cuts or escapes a text does so afterwards.
//!
//! Credentials are found by their names. A proxy or a diagnosis may repeat one under no name, so
//! each value that was found is then hidden everywhere.
#![cfg_attr(
    not(all(feature = "console", any(feature = "postgres", feature = "sqlite"))),
    allow(dead_code, reason = "the console and the inbox use the rest")
)]

mod fields;
mod names;

use std::collections::HashSet;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memmem;
use zeroize::Zeroizing;

use self::names::Kind;
use crate::Key;
use crate::request::{json, urlencoded};
use crate::scheme::Definition;
use crate::text::{self, HIDDEN};

/// How many values are searched for. One that is shorter than this would match ordinary text.
const VALUES: usize = 400;
const SHORTEST_VALUE: usize = 8;
/// A signed message may join values with no names or separators, so shorter ones count there.
const SHORTEST_IN_MESSAGE: usize = 4;
/// A shorter secret would also match ordinary text, and the gaps would reveal it.
const SHORTEST_SECRET: usize = 6;

#[derive(Default)]
pub(crate) struct Redactor {
    /// The names of the credentials in the route's schemes, in lower case.
    names: HashSet<String>,
    /// Signatures are shown, and so is whatever has one of the `names`.
    shows_signatures: bool,
    /// A sender may have put a secret itself anywhere.
    secrets: Vec<Zeroizing<Vec<u8>>>,
    /// What has been hidden by its name.
    values: Vec<Vec<u8>>,
}

impl Redactor {
    pub(crate) fn for_schemes<'a>(schemes: impl IntoIterator<Item = &'a Definition>) -> Self {
        Self { names: schemes.into_iter().flat_map(names::of_scheme).collect(), ..Self::default() }
    }

    /// For a request from which its scheme's own secrets are gone, and that is to be verified again.
    pub(crate) fn showing_signatures(self) -> Self {
        Self { shows_signatures: true, ..self }
    }

    pub(crate) fn add_key(&mut self, key: &Key) {
        key.secrets().iter().for_each(|secret| self.add_secret(secret.bytes()));
        self.add_secret(key.passphrase());
    }

    /// It may appear unchanged, URL-encoded, JSON-escaped, or without its prefix.
    pub(crate) fn add_secret(&mut self, secret: &[u8]) {
        let escaped = urlencoded::encode(secret, urlencoded::UNRESERVED);
        let in_json = json::string(&String::from_utf8_lossy(secret));
        let in_json = in_json[1..in_json.len() - 1].replace('/', "\\/");
        let unprefixed = secret.strip_prefix(text::ISSUED_SECRET_PREFIX.as_bytes());
        let unprefixed = unprefixed.or(secret.rsplit(|byte| *byte == b'_').next());
        let unprefixed = unprefixed.filter(|rest| rest.len() >= 16).unwrap_or_default();
        let forms =
            [escaped.replace("%20", "+").into(), escaped.into(), in_json.into(), unprefixed.into()];
        let others =
            forms.map(Zeroizing::<Vec<u8>>::new).into_iter().filter(|form| **form != secret);
        let all = others.chain([Zeroizing::new(secret.into())]);
        self.secrets.extend(all.filter(|form| form.len() >= SHORTEST_SECRET));
    }

    /// Remembers a value in the forms that it may be repeated in.
    pub(crate) fn add_value(&mut self, value: &[u8]) {
        let (decoded, text) = (urlencoded::form_decode(value), String::from_utf8_lossy(value));
        let in_json = serde_json::from_str::<String>(&format!("\"{text}\"")).unwrap_or_default();
        let encoded = urlencoded::encode(&decoded, urlencoded::UNRESERVED);
        let forms = [value, &decoded, encoded.as_bytes(), in_json.as_bytes()];
        for form in forms.into_iter().chain(text::random_words(&text).map(str::as_bytes)) {
            let is_new =
                form.len() >= SHORTEST_IN_MESSAGE && !self.values.iter().any(|it| it == form);
            if is_new && self.values.len() < VALUES {
                self.values.push(form.to_vec());
            }
        }
    }

    /// From here on, this request's credentials are hidden wherever they stand.
    pub(crate) fn add_request(&mut self, target: &[u8], headers: &HeaderMap, body: &[u8]) {
        self.add_named(target, true);
        for (name, value) in headers {
            if self.kind_of(name.as_str(), true).is_some() {
                self.add_value(value.as_bytes());
            } else {
                self.add_named(value.as_bytes(), true);
            }
        }
        self.add_named(body, false);
    }

    pub(crate) fn add_named(&mut self, text: &[u8], is_in_head: bool) {
        for value in self.named(text, is_in_head).into_iter().take(VALUES) {
            self.add_value(&text[value]);
        }
    }

    pub(crate) fn target(&self, target: &str) -> String {
        String::from_utf8_lossy(&self.hide(target.as_bytes(), true, SHORTEST_VALUE)).into_owned()
    }

    pub(crate) fn header(&self, name: &HeaderName, value: &HeaderValue) -> Vec<u8> {
        match self.kind_of(name.as_str(), true) {
            Some(_) => HIDDEN.into(),
            None if self.names.contains(name.as_str()) => value.as_bytes().into(),
            None => self.hide(value.as_bytes(), true, SHORTEST_VALUE),
        }
    }

    pub(crate) fn body(&self, body: &[u8]) -> Vec<u8> {
        self.hide(body, false, SHORTEST_VALUE)
    }

    /// For a sentence that may quote the request.
    pub(crate) fn text(&self, text: &str) -> String {
        String::from_utf8_lossy(&self.body(text.as_bytes())).into_owned()
    }

    /// For a piece of what a scheme signs, which may be a part of the request in base64.
    pub(crate) fn signed_piece(&self, piece: &[u8]) -> Vec<u8> {
        let decoded = BASE64_STANDARD.decode(piece).unwrap_or_default();
        if self.body(&decoded) == decoded {
            self.hide(piece, false, SHORTEST_IN_MESSAGE)
        } else {
            HIDDEN.into()
        }
    }

    fn kind_of(&self, name: &str, is_in_head: bool) -> Option<Kind> {
        if self.names.contains(&name.to_ascii_lowercase()) {
            return (!self.shows_signatures).then_some(Kind::Secret);
        }
        names::kind_of(name, is_in_head)
            .filter(|kind| *kind != Kind::Signature || !self.shows_signatures)
    }

    fn named(&self, text: &[u8], is_in_head: bool) -> Vec<Range<usize>> {
        let found = fields::find(text, &|name| self.kind_of(name, is_in_head)).into_iter();
        let hidden = found.filter(|(value, kind)| {
            *kind != Kind::Token || !names::is_currency(&text[value.clone()])
        });
        hidden.map(|(value, _)| value).collect()
    }

    /// All is found in the text as it came, so that hiding one thing cannot break up another.
    fn hide(&self, text: &[u8], is_in_head: bool, shortest_value: usize) -> Vec<u8> {
        const SECRET: &str = "<secret>";
        let places = |needle: &[u8]| -> Vec<_> {
            memmem::find_iter(text, needle).map(|at| at..at + needle.len()).collect()
        };
        let secrets = self.secrets.iter().flat_map(|secret| places(secret)).map(|it| (it, SECRET));
        let values = self.values.iter().filter(|value| value.len() >= shortest_value);
        let others = (values.flat_map(|value| places(value)))
            .chain(self.named(text, is_in_head))
            .chain(text::issued_secrets(text));
        let mut hidden: Vec<_> = secrets.chain(others.map(|it| (it, HIDDEN))).collect();
        hidden.sort_by_key(|(place, _)| place.start);
        let (mut shown, mut at) = (Vec::new(), 0);
        for (place, stand_in) in hidden {
            if place.start >= at {
                shown.extend([&text[at..place.start], stand_in.as_bytes()].concat());
            }
            at = at.max(place.end);
        }
        shown.extend(&text[at..]);
        shown
    }
}
