//! HTTP Message Signatures (RFC 9421), with `Content-Digest` (RFC 9530).

use http::HeaderName;
use http::header::CONTENT_TYPE;
use sfv::{BareItem, Dictionary, FieldType, InnerList, Item, ListEntry, Parser};

use super::common::{
    check_components, check_method_overrides, header_value, in_headers, malformed,
    method_overrides, missing, sent_method, uncovered, unsupported,
};
use super::standard::Standard;
use crate::crypto::{Encoding, Hash};
use crate::request::limits::SIGNATURES;
use crate::request::{DraftRequest, RequestView, urlencoded};
use crate::scheme::engine::{Extras, Signatures};
use crate::scheme::{
    Components, Credentials, Definition, Engine, Place, Presence, SigningContext, Timestamp, Unit,
};
use crate::text::quoted;
use crate::{Reason, Refusal};

const INPUT: HeaderName = HeaderName::from_static("signature-input");
const SIGNATURE: HeaderName = HeaderName::from_static("signature");
const DIGEST: HeaderName = HeaderName::from_static("content-digest");
/// What a signer covers in every request.
const USUAL: [&str; 4] = ["@method", "@authority", "@path", "@query"];

#[derive(Default)]
pub(super) struct Rfc9421 {
    label: Option<String>,
    tag: Option<String>,
    /// Components that must be covered, and `nonce` if there must be one.
    require: Vec<String>,
    /// If it is set, a signer's signatures expire after this many seconds.
    lifetime: Option<i64>,
}

/// The header in which a crawler says where its keys are.
pub(super) const AGENT: HeaderName = HeaderName::from_static("signature-agent");

impl Standard for Rfc9421 {
    fn params(&self) -> &'static [&'static str] {
        &["label", "tag", "require"]
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let bad = |_| format!("{} is not a valid `{name}`", quoted(value));
        match name {
            "label" => {
                self.label = Some(sfv::KeyRef::from_str(value).map_err(bad)?.as_str().to_owned())
            }
            "tag" => {
                self.tag = Some(sfv::StringRef::from_str(value).map_err(bad)?.as_str().to_owned())
            }
            _ => {
                self.require = value.split_whitespace().map(str::to_ascii_lowercase).collect();
                let is_known = |name: &&String| {
                    covered_by(name) != Components::NONE || name.parse::<HeaderName>().is_ok()
                };
                if let Some(name) = self.require.iter().find(|name| !is_known(name)) {
                    return Err(format!(
                        "{} is not a component that can be required",
                        quoted(name)
                    ));
                }
            }
        }
        Ok(())
    }

    fn adjust(&self, definition: &mut Definition) {
        let required =
            self.require.iter().fold(Components::NONE, |all, name| all | covered_by(name));
        let nonce = Components::NONCE.when(self.require.iter().any(|name| name == "nonce"));
        definition.always_signed |=
            (Components::KEY_ID | required | nonce).without(Components::PROTOCOL);
        definition.sometimes_signed |= Components::NONCE;
        definition.has_many_signatures = true;
    }
}

fn covered_by(component: &str) -> Components {
    match component {
        "@method" => Components::METHOD,
        "@authority" | "host" => Components::HOST,
        "@scheme" => Components::PROTOCOL,
        "@path" => Components::PATH,
        "@query" => Components::QUERY,
        "@request-target" => Components::PATH | Components::QUERY,
        "@target-uri" => {
            Components::PROTOCOL | Components::HOST | Components::PATH | Components::QUERY
        }
        "content-digest" => Components::BODY,
        _ => Components::NONE,
    }
}

/// The components that cover these parts of a request.
fn covering(parts: Components) -> impl Iterator<Item = &'static str> {
    let usual = ["@method", "@path", "@query", "content-digest"];
    usual.into_iter().filter(move |name| parts.has(covered_by(name)))
}

fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    format!("`{}`", names.collect::<Vec<_>>().join("`, `"))
}

fn dictionary(view: &RequestView<'_>, name: &HeaderName) -> Result<Dictionary, Refusal> {
    let text = view.joined(name.as_str(), ", ")?.unwrap_or_default();
    let parsed: Dictionary = Parser::new(&text).parse().map_err(|cause| {
        malformed(format!("The {name} header is not a structured-field dictionary: {cause}."))
    })?;
    match parsed.len() > SIGNATURES {
        true => Err(malformed(format!("The {name} header has over {SIGNATURES} members."))),
        false => Ok(parsed),
    }
}

fn bytes_of(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(item) => item.bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}

fn string_of(item: &BareItem) -> Option<&str> {
    item.as_string().map(sfv::StringRef::as_str)
}

fn text_param<'a>(list: &'a InnerList, name: &str) -> Result<Option<&'a str>, Refusal> {
    let wrong = || malformed(format!("The signature's `{name}` must be a string."));
    list.params.get(name).map(|value| string_of(value).ok_or_else(wrong)).transpose()
}

fn time_param(list: &InnerList, name: &str) -> Result<Option<Timestamp<'static>>, Refusal> {
    let Some(value) = list.params.get(name) else { return Ok(None) };
    let seconds = value
        .as_integer()
        .ok_or_else(|| malformed(format!("The signature's `{name}` must be an integer.")))?;
    Timestamp::read(seconds.to_string().into(), &[Unit::Seconds], false).map(Some)
}

fn names(list: &InnerList) -> impl Iterator<Item = &str> {
    list.items.iter().filter_map(|item| string_of(&item.bare_item))
}

fn authority(view: &RequestView<'_>) -> Result<String, Refusal> {
    Ok(match view.host_and_port()? {
        (name, Some(port)) if port == view.default_port() => name,
        _ => view.host()?,
    }
    .to_ascii_lowercase())
}

/// Returns every query parameter, encoded as `@query-param` requires.
fn query_params(view: &RequestView<'_>) -> Result<Vec<[String; 2]>, Refusal> {
    let reencode = |text| urlencoded::encode(&urlencoded::form_decode(text), "*-._");
    Ok(urlencoded::pairs(view.query.unwrap_or_default().as_bytes())?
        .map(|(name, value)| [reencode(name), reencode(value)])
        .collect())
}

fn component_value(view: &RequestView<'_>, name: &str, item: &Item) -> Result<String, Refusal> {
    // Of any other header, one member must not pass for the whole.
    if let Some(key) = item.params.get("key").and_then(string_of)
        && name == AGENT
        && item.params.len() == 1
    {
        let member = dictionary(view, &AGENT)?.get(key).cloned();
        let lacks = || missing(format!("the member {} of the {AGENT} header", quoted(key)));
        return member.and_then(|member| vec![member].serialize()).ok_or_else(lacks);
    }
    if let Some(param) =
        item.params.keys().find(|param| name != "@query-param" || param.as_str() != "name")
    {
        return Err(unsupported(format!("The component parameter {}", quoted(param.as_str()))));
    }
    Ok(match name {
        "@method" => view.method.to_owned(),
        "@scheme" => view.protocol()?.to_owned(),
        "@authority" => authority(view)?,
        "@target-uri" => format!("{}://{}{}", view.protocol()?, view.host()?, view.target()),
        "@request-target" => view.target(),
        "@path" => view.path.to_owned(),
        "@query" => format!("?{}", view.query.unwrap_or_default()),
        "@query-param" => {
            let wanted = item.params.get("name").and_then(string_of).unwrap_or_default();
            let mut values = query_params(view)?.into_iter().filter(|[name, _]| name == wanted);
            match (values.next(), values.next()) {
                (Some([_, value]), None) => value,
                _ => {
                    return Err(malformed(format!(
                        "The signed parameter {} must occur once.",
                        quoted(wanted)
                    )));
                }
            }
        }
        _ if name.starts_with('@') => {
            return Err(unsupported(format!("The component {}", quoted(name))));
        }
        _ if name.contains(|c: char| c.is_ascii_uppercase()) => {
            return Err(malformed(format!(
                "The component {} must be in lower case.",
                quoted(name)
            )));
        }
        _ => header_value(view, name, ", ")?
            .ok_or_else(|| missing(format!("the signed header {}", quoted(name))))?,
    })
}

/// Builds the signature base, and returns it with the parts of the request that it covers.
fn base(
    view: &RequestView<'_>,
    list: &InnerList,
) -> Result<(Vec<(String, String)>, Components), Refusal> {
    let identifiers: Vec<String> = list.items.iter().map(FieldType::serialize).collect();
    check_components(&identifiers)?;
    let (mut base, mut covers, mut params) =
        (Vec::new(), Components::KEY_ID | Components::TIMESTAMP | Components::NONCE, 0);
    for (item, identifier) in list.items.iter().zip(identifiers) {
        let name = string_of(&item.bare_item)
            .ok_or_else(|| malformed("A signed component is not a string."))?;
        let value = component_value(view, name, item)?;
        base.extend([
            (String::new(), identifier + ": "),
            (name.to_owned(), value),
            (String::new(), "\n".into()),
        ]);
        covers |= covered_by(name);
        params += usize::from(name == "@query-param");
    }
    covers |= Components::QUERY.when(params > 0 && params == query_params(view)?.len());
    let serialised = vec![ListEntry::InnerList(list.clone())].serialize().unwrap_or_default();
    base.extend([
        (String::new(), "\"@signature-params\": ".into()),
        ("@signature-params".into(), serialised),
    ]);
    Ok((base, covers))
}

fn digests(view: &RequestView<'_>) -> Result<Vec<(Hash, crate::crypto::Signature)>, Refusal> {
    let sent = dictionary(view, &DIGEST)?;
    let known = [("sha-256", Hash::Sha256), ("sha-512", Hash::Sha512)].into_iter();
    let all: Vec<_> =
        known.filter_map(|(name, hash)| Some((hash, bytes_of(sent.get(name)?)?.into()))).collect();
    match all.is_empty() {
        true => Err(unsupported("A Content-Digest with no `sha-256=:...:` or `sha-512=:...:`")),
        false => Ok(all),
    }
}

impl Rfc9421 {
    /// A profile with this tag, which must cover these components, and whose signatures expire.
    pub(super) fn profile(tag: &str, require: &[&str], lifetime: i64) -> Self {
        let require = require.iter().map(|name| (*name).to_owned()).collect();
        Self { label: None, tag: Some(tag.to_owned()), require, lifetime: Some(lifetime) }
    }

    fn label(&self) -> &str {
        self.label.as_deref().unwrap_or("sig1")
    }

    fn add_required<'a>(&'a self, names: &mut Vec<&'a str>) {
        for name in self.require.iter().filter(|name| *name != "nonce") {
            names.extend((!names.contains(&name.as_str())).then_some(name.as_str()));
        }
    }

    /// The `tag` parameter, or nothing.
    fn tag_parameter(&self) -> String {
        let tag = self.tag.as_deref().and_then(|tag| sfv::StringRef::from_str(tag).ok());
        tag.map_or(String::new(), |tag| format!(";tag={}", Item::new(tag.to_owned()).serialize()))
    }

    /// All that a signature of this request must cover, unless the server has an opt-in.
    fn needed(&self, view: &RequestView<'_>) -> impl Iterator<Item = &str> {
        let sent = Components::METHOD
            | Components::PATH
            | Components::QUERY.when(view.has_query())
            | Components::BODY.when(view.may_have_body());
        let required = self.require.iter().map(String::as_str);
        let further = covering(sent).filter(|name| !self.require.iter().any(|known| known == name));
        required.chain(further.map(|name| -> &str { name }))
    }

    /// Only the public URL tells whether the sender used `http` or `https`. The sender can do
    /// without that, so the fault is the server's only if the server itself requires it.
    fn check_protocol_is_known(
        &self,
        view: &RequestView<'_>,
        list: &InnerList,
    ) -> Result<(), Refusal> {
        let has_protocol = |name: &&str| covered_by(name).has(Components::PROTOCOL);
        let is_required = || self.require.iter().any(|name| has_protocol(&name.as_str()));
        let unknown = view.protocol.is_none().then(|| names(list).find(has_protocol)).flatten();
        let Some(name) = unknown.filter(|_| !is_required()) else { return Ok(()) };
        Err(Reason::InsufficientCoverage.because(format!(
            "The server does not know its public URL, so it cannot check `{name}`. Leave that out and cover {}, or have the server set `public_url`.",
            listed(self.needed(view))
        )))
    }

    /// The signatures that have the configured label and tag.
    fn wanted<'a>(&self, inputs: &'a Dictionary) -> impl Iterator<Item = (&'a str, &'a InnerList)> {
        let lists = inputs.iter().filter_map(|(label, entry)| match entry {
            ListEntry::InnerList(list) => Some((label.as_str(), list)),
            ListEntry::Item(_) => None,
        });
        lists.filter(|(label, list)| {
            self.label.as_deref().is_none_or(|wanted| wanted == *label)
                && self
                    .tag
                    .as_deref()
                    .is_none_or(|wanted| list.params.get("tag").and_then(string_of) == Some(wanted))
        })
    }

    /// Chooses the wanted signature that covers the most. The first one wins a tie.
    fn choose<'a>(&self, inputs: &'a Dictionary) -> Result<&'a InnerList, Refusal> {
        let wanted = self.wanted(inputs).map(|(_, list)| list);
        let parts_covered = |list| {
            names(list).fold(Components::NONE, |all, name| all | covered_by(name)).names().len()
        };
        wanted.min_by_key(|list| std::cmp::Reverse(parts_covered(*list))).ok_or_else(|| {
            match (&self.label, &self.tag) {
                _ if inputs.is_empty() => missing("the signature-input header"),
                (None, None) => malformed("The signature-input header has no list of components."),
                (Some(label), None) => {
                    Reason::WrongScope.because(format!("No signature has the label {label}."))
                }
                (_, Some(tag)) => Reason::WrongScope
                    .because(format!("No signature with the right label has the tag {tag:?}.")),
            }
        })
    }
}

impl Engine for Rfc9421 {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        match (view.headers.contains_key(INPUT), view.headers.contains_key(SIGNATURE)) {
            (true, true) => Presence::Signed,
            (false, false) => Presence::Absent,
            _ => Presence::Partial,
        }
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let inputs = dictionary(view, &INPUT)?;
        let list = self.choose(&inputs)?;
        self.check_protocol_is_known(view, list)?;
        let (base, covers) = base(view, list)?;
        let nonce = text_param(list, "nonce")?;
        let has = |needed: &str| match covered_by(needed) {
            _ if needed == "nonce" => nonce.is_some(),
            Components::NONE => names(list).any(|name| name == needed),
            parts => covers.has(parts),
        };
        if !self.require.iter().all(|name| has(name)) {
            return Err(uncovered(listed(self.needed(view).filter(|name| !has(name)))));
        }
        check_method_overrides(view, covers, |header| names(list).any(|name| name == header))?;
        let (sent, mut signatures) = (dictionary(view, &SIGNATURE)?, Signatures::default());
        let same_key = self
            .wanted(&inputs)
            .filter(|(_, other)| other.params.get("keyid") == list.params.get("keyid"));
        for (label, other) in same_key {
            // One key's signatures must all have the same input. Otherwise each could be sent
            // alone, and the same request would be accepted once for each.
            if other != list || signatures.len() == SIGNATURES {
                return Err(unsupported(format!(
                    "Signing with one key over different inputs, or over {SIGNATURES} times,"
                )));
            }
            if let Some(entry) = sent.get(label) {
                let bytes = bytes_of(entry)
                    .ok_or_else(|| malformed("The signature must be base64 between colons."))?;
                signatures.push(Encoding::Base64.encode(bytes).into());
            }
        }
        Ok(Credentials {
            signatures,
            key_id: text_param(list, "keyid")?.map(|id| id.to_owned().into()),
            timestamp: Some(
                time_param(list, "created")?.ok_or_else(|| uncovered("a `created` time"))?,
            ),
            nonce: nonce.map(|nonce| nonce.to_owned().into()),
            covers,
            case: 0,
            extras: Some(Box::new(Extras {
                expires: time_param(list, "expires")?.map(|timestamp| timestamp.millis),
                method: text_param(list, "alg")?.map(sent_method).transpose()?,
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
        let mut names = USUAL.to_vec();
        names.extend(draft.headers.contains_key(CONTENT_TYPE).then_some("content-type"));
        names.extend(method_overrides(&draft.view()).map(|name| -> &str { name }));
        names.extend((!draft.body.is_empty()).then_some("content-digest"));
        self.add_required(&mut names);
        if names.contains(&"content-digest") {
            let digest = Encoding::Base64.encode(Hash::Sha256.of(&draft.body).bytes());
            draft.set_header(&DIGEST, &format!("sha-256=:{digest}:"))?;
        }
        let string = |text: &str| match sfv::StringRef::from_str(text) {
            Ok(text) => Ok(Item::new(text.to_owned()).serialize()),
            Err(_) => Err(malformed(format!("{} is not printable ASCII.", quoted(text)))),
        };
        let expires =
            self.lifetime.map(|lifetime| format!(";expires={}", signer.now / 1000 + lifetime));
        let input = format!(
            "{}=(\"{}\");created={}{};keyid={};nonce=\"{}\"{}",
            self.label(),
            names.join("\" \""),
            signer.now / 1000,
            expires.unwrap_or_default(),
            string(signer.key_id)?,
            const_hex::encode(signer.random),
            self.tag_parameter(),
        );
        draft.headers.remove(SIGNATURE);
        draft.set_header(&INPUT, &input)
    }

    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal> {
        draft.set_header(&SIGNATURE, &format!("{}=:{signature}:", self.label()))
    }

    /// Each further signature gets a label of its own, with the same input.
    fn attach_another(
        &self,
        draft: &mut DraftRequest,
        index: usize,
        signature: &str,
    ) -> Result<(), Refusal> {
        // A verifier that wants one label would not look at the others.
        if self.label.is_some() {
            return Ok(());
        }
        let (view, label) = (draft.view(), format!("sig{}", index + 1));
        let first =
            dictionary(&view, &INPUT)?.into_values().take(1).collect::<Vec<_>>().serialize();
        let [inputs, signatures] =
            [view.header(&INPUT)?, view.header(&SIGNATURE)?].map(Option::unwrap_or_default);
        let inputs = format!("{inputs}, {label}={}", first.unwrap_or_default());
        let signatures = format!("{signatures}, {label}=:{signature}:");
        draft.set_header(&INPUT, &inputs)?;
        draft.set_header(&SIGNATURE, &signatures)
    }

    /// A client can only be asked for a nonce by being given one (RFC 9421, section 5.1).
    fn accept_signature(&self, nonce: &str) -> Option<String> {
        let mut names = [USUAL.as_slice(), &["content-digest"]].concat();
        self.add_required(&mut names);
        let needs_nonce = self.require.iter().any(|name| name == "nonce");
        let nonce = if needs_nonce { format!(";nonce=\"{nonce}\"") } else { String::new() };
        let expires = if self.lifetime.is_some() { ";expires" } else { "" };
        let (label, names, tag) = (self.label(), names.join("\" \""), self.tag_parameter());
        Some(format!("{label}=(\"{names}\");created{expires}{nonce}{tag}"))
    }

    fn names_of(&self, parts: Components) -> Option<String> {
        Some(listed(covering(parts)))
    }

    fn signature_place(&self) -> String {
        "the signature header, under a label of signature-input".into()
    }

    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        in_headers([
            (SIGNATURE, "the signature"),
            (INPUT, "the key's id, the timestamp and the list of what is signed"),
            (DIGEST, "the body's digest"),
        ])
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        vec![SIGNATURE]
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        [INPUT, SIGNATURE].contains(name) || view.header_lists(&INPUT, name)
    }
}
