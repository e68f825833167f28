//! The Cavage draft of HTTP signatures, and Kong's and APISIX's dialects of it.

use http::header::{AUTHORIZATION, DATE, PROXY_AUTHORIZATION};
use http::{HeaderName, Version};

use super::common::{
    begins_with, check_components, check_method_overrides, header_value, in_headers, malformed,
    method_overrides, missing, sent_method, uncovered, unsupported,
};
use super::standard::Standard;
use crate::Refusal;
use crate::crypto::{Encoding, Hash, Signature};
use crate::request::limits::COMPONENTS;
use crate::request::{DraftRequest, RequestView};
use crate::scheme::engine::Extras;
use crate::scheme::{
    Components, Credentials, Definition, Engine, Place, Presence, SigningContext, Timestamp, Unit,
};
use crate::text::{self, quoted};

const SIGNATURE: HeaderName = HeaderName::from_static("signature");
const DIGEST: HeaderName = HeaderName::from_static("digest");
const X_DATE: HeaderName = HeaderName::from_static("x-date");

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Cavage {
    #[default]
    Draft,
    Kong,
    Apisix,
}

impl Standard for Cavage {
    fn params(&self) -> &'static [&'static str] {
        &["dialect"]
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        *self = text::choose(
            name,
            value,
            &[("draft", Self::Draft), ("kong", Self::Kong), ("apisix", Self::Apisix)],
        )?;
        Ok(())
    }

    fn adjust(&self, definition: &mut Definition) {
        definition.always_signed |= Components::KEY_ID.when(*self == Self::Apisix);
    }
}

/// The signature's parameters: a comma-separated list of `name="value"` or `name=value`.
struct Params<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Params<'a> {
    fn parse(mut text: &'a str) -> Result<Self, Refusal> {
        let bad = || {
            malformed(
                "The signature's parameters must be name=\"value\", each name once, with commas between.",
            )
        };
        let mut params = Self(Vec::new());
        while !text.is_empty() {
            let (name, rest) = text.split_once('=').ok_or_else(bad)?;
            let (value, rest) = match rest.strip_prefix('"') {
                Some(rest) => rest.split_once('"').ok_or_else(bad)?,
                None => rest.split_at(rest.find(',').unwrap_or(rest.len())),
            };
            if value.contains('"')
                || params.0.len() == COMPONENTS
                || params.get(name.trim()).is_some()
            {
                return Err(bad());
            }
            params.0.push((name.trim(), value));
            text = match rest.trim_start() {
                "" => "",
                rest => rest.strip_prefix(',').ok_or_else(bad)?.trim_start(),
            };
        }
        Ok(params)
    }

    fn get(&self, wanted: &str) -> Option<&'a str> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| *value)
    }

    fn time(&self, name: &str) -> Result<Option<Timestamp<'a>>, Refusal> {
        self.get(name).map(|text| Timestamp::read(text.into(), &[Unit::Seconds], true)).transpose()
    }
}

impl Cavage {
    /// Whether the `Signature` header is RFC 9421's, which has the same name but holds no key id.
    fn is_rfc9421(self, view: &RequestView<'_>) -> bool {
        let params = || Params::parse(view.header(&SIGNATURE).ok()??).ok();
        view.headers.contains_key("signature-input")
            && params().is_none_or(|params| params.get(self.key_param()).is_none())
    }

    /// The headers that may carry the signature, each with the word that its value starts with.
    fn signature_headers(self) -> Vec<(HeaderName, &'static str)> {
        match self {
            Self::Draft => vec![(AUTHORIZATION, "Signature "), (SIGNATURE, "")],
            Self::Kong => vec![(PROXY_AUTHORIZATION, "hmac "), (AUTHORIZATION, "hmac ")],
            Self::Apisix => vec![(AUTHORIZATION, "Signature ")],
        }
    }

    fn signature_header(self, view: &RequestView<'_>) -> Option<(HeaderName, &'static str)> {
        self.signature_headers().into_iter().find(|(name, word)| begins_with(view, name, word))
    }

    fn key_param(self) -> &'static str {
        if self == Self::Kong { "username" } else { "keyId" }
    }

    /// Returns one line of the signing string, as its fixed start and its value. It returns `None`
    /// if the dialect leaves the line out.
    fn line(
        self,
        view: &RequestView<'_>,
        params: &Params<'_>,
        name: &str,
    ) -> Result<Option<(String, String)>, Refusal> {
        let (method, target) = (view.method, view.target());
        let value = match (self, name) {
            (Self::Draft, "(request-target)") | (Self::Kong, "@request-target") => {
                // The method is signed in lower case, so `get` would pass with the signature of
                // `GET`.
                if method.contains(|c: char| c.is_ascii_lowercase()) {
                    return Err(crate::Reason::AmbiguousRequest
                        .because("The method must be in upper case."));
                }
                format!("{} {target}", method.to_ascii_lowercase())
            }
            (Self::Kong, "request-line") => {
                let version = match view.version {
                    Version::HTTP_10 => "1.0",
                    Version::HTTP_2 => "2",
                    _ => "1.1",
                };
                return Ok(Some((String::new(), format!("{method} {target} HTTP/{version}"))));
            }
            (Self::Apisix, "@request-target") => {
                return Ok(Some((String::new(), format!("{method} {target}"))));
            }
            (Self::Draft, "(created)" | "(expires)") => {
                let param = name.trim_matches(['(', ')']);
                params
                    .get(param)
                    .ok_or_else(|| missing(format!("the signature's `{param}`")))?
                    .to_owned()
            }
            _ if name.parse::<HeaderName>().is_err() => {
                return Err(unsupported(format!(
                    "In this dialect, the component {}",
                    quoted(name)
                )));
            }
            _ if self != Self::Draft && view.headers.get_all(name).iter().nth(1).is_some() => {
                return Err(malformed(format!("The signed header {} is repeated.", quoted(name))));
            }
            _ => match (header_value(view, name, ", ")?, self) {
                (Some(value), _) => value,
                (None, Self::Draft) => {
                    return Err(missing(format!("the signed header {}", quoted(name))));
                }
                (None, Self::Kong) => return Ok(Some((format!("{name}:"), String::new()))),
                (None, Self::Apisix) => return Ok(None),
            },
        };
        Ok(Some((format!("{name}: "), value)))
    }

    fn base(
        self,
        view: &RequestView<'_>,
        params: &Params<'_>,
        names: &[&str],
        key_id: &str,
    ) -> Result<Vec<(String, String)>, Refusal> {
        let newline = || (String::new(), "\n".to_owned());
        let mut base = Vec::new();
        if self == Self::Apisix {
            base.extend([("key_id".to_owned(), key_id.to_owned()), newline()]);
        }
        for name in names {
            if let Some((start, value)) = self.line(view, params, name)? {
                base.extend([(String::new(), start), ((*name).to_owned(), value), newline()]);
            }
        }
        if self != Self::Apisix {
            base.pop();
        }
        Ok(base)
    }
}

fn digests(view: &RequestView<'_>) -> Result<Vec<(Hash, Signature)>, Refusal> {
    let header = view.joined(DIGEST.as_str(), ",")?.unwrap_or_default();
    let mut all = Vec::new();
    for (name, hash) in [("sha-256", Hash::Sha256), ("sha-512", Hash::Sha512)] {
        let mut entries = header.split(',').filter_map(|entry| entry.trim().split_once('='));
        if let Some((_, text)) = entries.find(|(sent, _)| sent.eq_ignore_ascii_case(name)) {
            let digest = Encoding::Base64.decode(text.as_bytes());
            all.push((hash, digest.ok_or_else(|| malformed("The digest header is not base64."))?));
        }
    }
    if all.is_empty() {
        Err(unsupported("A Digest with no `SHA-256=` or `SHA-512=`"))
    } else {
        Ok(all)
    }
}

impl Engine for Cavage {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        match self.signature_header(view) {
            None => Presence::Absent,
            Some((name, _)) if name == SIGNATURE && self.is_rfc9421(view) => Presence::Partial,
            Some(_) => Presence::Signed,
        }
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let (signature_header, word) =
            self.signature_header(view).ok_or_else(|| missing(self.signature_place()))?;
        let params = Params::parse(
            view.header(&signature_header)?
                .and_then(|text| text.get(word.len()..))
                .unwrap_or_default(),
        )?;
        let key_id = params
            .get(self.key_param())
            .ok_or_else(|| missing(format!("the signature's `{}`", self.key_param())))?;
        let default_list = if *self == Self::Draft && params.get("created").is_some() {
            "(created)"
        } else {
            "date"
        };
        let listed = params.get("headers").unwrap_or(default_list);
        let lowered = listed.to_ascii_lowercase();
        let lower: Vec<&str> = lowered.split_ascii_whitespace().collect();
        check_components(&lower)?;
        let as_sent: Vec<&str> = listed.split_ascii_whitespace().collect();
        let base =
            self.base(view, &params, if *self == Self::Draft { &lower } else { &as_sent }, key_id)?;

        let signs =
            |name: &HeaderName| lower.contains(&name.as_str()) && view.headers.contains_key(name);
        let date = [X_DATE, DATE]
            .into_iter()
            .find(signs)
            .map(|name| view.header(&name))
            .transpose()?
            .flatten();
        let timestamp =
            match (params.time("created")?.filter(|_| lower.contains(&"(created)")), date) {
                (Some(created), _) => created,
                (None, Some(date)) => Timestamp::read(date.into(), &[Unit::HttpDate], false)?,
                (None, None) => return Err(uncovered("the date header")),
            };
        let has_target = as_sent.iter().any(|name| {
            ["(request-target)", "@request-target"]
                .iter()
                .any(|known| name.eq_ignore_ascii_case(known))
        }) || *self == Self::Kong && as_sent.contains(&"request-line");
        let covers = (Components::METHOD | Components::PATH | Components::QUERY).when(has_target)
            | Components::HOST.when(lower.contains(&"host"))
            | Components::BODY.when(signs(&DIGEST));
        check_method_overrides(view, covers, |name| lower.contains(&name))?;
        Ok(Credentials {
            signatures: params.get("signature").map(Into::into).into(),
            key_id: Some(key_id.into()),
            timestamp: Some(timestamp),
            nonce: None,
            covers: covers | Components::TIMESTAMP,
            case: 0,
            extras: Some(Box::new(Extras {
                expires: params.time("expires")?.map(|timestamp| timestamp.millis),
                method: params
                    .get("algorithm")
                    .filter(|name| *name != "hs2019")
                    .map(sent_method)
                    .transpose()?,
                digests: if covers.has(Components::BODY) { digests(view)? } else { Vec::new() },
                base,
                ..Extras::default()
            })),
        })
    }

    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        if signer.key_id.contains(['"', '\\']) {
            return Err(malformed("A key id in this scheme cannot hold a quote or a backslash."));
        }
        let mut names =
            vec![if *self == Self::Draft { "(request-target)" } else { "@request-target" }, "date"];
        names.extend(draft.host.is_some().then_some("host"));
        names.extend(method_overrides(&draft.view()));
        draft.set_header(&DATE, &Unit::HttpDate.format(signer.now))?;
        if !draft.body.is_empty() {
            let digest = Encoding::Base64.encode(Hash::Sha256.of(&draft.body).bytes());
            draft.set_header(&DIGEST, &format!("SHA-256={digest}"))?;
            names.push("digest");
        }
        let algorithm = if signer.method.is_asymmetric() { "hs2019" } else { signer.method.name() };
        let word = if *self == Self::Kong { "hmac" } else { "Signature" };
        let (key, id, names) = (self.key_param(), signer.key_id, names.join(" "));
        draft.set_header(
            &AUTHORIZATION,
            &format!("{word} {key}=\"{id}\",algorithm=\"{algorithm}\",headers=\"{names}\""),
        )
    }

    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal> {
        let start = draft.view().header(&AUTHORIZATION)?.unwrap_or_default().to_owned();
        draft.set_header(&AUTHORIZATION, &format!("{start},signature=\"{signature}\""))
    }

    fn signature_place(&self) -> String {
        format!(
            "`signature` in the header `authorization: {}`",
            if *self == Self::Kong { "hmac" } else { "Signature" }
        )
    }

    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        in_headers([
            (AUTHORIZATION, "the signature and the key's id"),
            (DATE, "the timestamp"),
            (DIGEST, "the body's digest"),
        ])
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        self.signature_headers().into_iter().map(|(name, _)| name).collect()
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        let mut signature_headers = self.sensitive_headers().into_iter();
        name == DATE
            || signature_headers.any(|signature_header| {
                signature_header == name || view.header_lists(&signature_header, name)
            })
    }
}
