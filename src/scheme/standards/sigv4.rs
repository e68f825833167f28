//! AWS Signature Version 4, in header and presigned form.

use std::borrow::Cow;

use http::HeaderName;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use zeroize::Zeroizing;

use super::common::{
    begins_with, check_components, check_method_overrides, header_value, in_headers, malformed,
    method_overrides, missing, uncovered, unsupported,
};
use super::standard::Standard;
use crate::crypto::{Encoding, Hash, Tag};
use crate::request::urlencoded::{self, UNRESERVED};
use crate::request::{DraftRequest, RequestView};
use crate::scheme::engine::Extras;
use crate::scheme::{
    Components, Credentials, Definition, Engine, MessageInput, Place, Presence, SigningContext,
    Sink, Timestamp, Unit, Window,
};
use crate::text::{self, quoted};
use crate::{Reason, Refusal};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
/// The body is in `aws-chunked` framing and ends in a checksum. Neither is signed.
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const DATE: HeaderName = HeaderName::from_static("x-amz-date");
const CONTENT_HASH: HeaderName = HeaderName::from_static("x-amz-content-sha256");

#[derive(Default)]
pub(super) struct SigV4 {
    region: String,
    service: String,
    normalize_path: Option<bool>,
}

impl Standard for SigV4 {
    fn params(&self) -> &'static [&'static str] {
        &["region", "service", "normalize_path"]
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let is_word = !value.is_empty()
            && value.chars().all(|c| c.is_ascii_alphanumeric() || UNRESERVED.contains(c));
        match name {
            "normalize_path" => {
                let lower = value.to_ascii_lowercase();
                self.normalize_path =
                    Some(text::choose(name, &lower, &[("true", true), ("false", false)])?);
            }
            _ if !is_word => return Err(format!("{} is not a valid `{name}`", quoted(value))),
            "region" => value.clone_into(&mut self.region),
            _ => value.clone_into(&mut self.service),
        }
        Ok(())
    }

    fn keys_choose_algorithm(&self) -> bool {
        false
    }

    fn adjust(&self, definition: &mut Definition) {
        let window = Window::around(if self.is_s3() { 900_000 } else { Window::DEFAULT });
        definition.window = Window { longest: 604_800_000, ..window };
        definition.always_signed = always_signed();
        definition.encoding = Encoding::Hex;
    }
}

fn always_signed() -> Components {
    let target = Components::METHOD | Components::HOST | Components::PATH | Components::QUERY;
    target | Components::TIMESTAMP
}

/// The unparsed credentials, from the `Authorization` header or from a presigned link's query.
struct RawCredentials<'a> {
    credential: Cow<'a, str>,
    signed_headers: Cow<'a, str>,
    date: Cow<'a, str>,
    signature: Option<Cow<'a, str>>,
    /// Only a presigned link has an expiry.
    expires: Option<Cow<'a, str>>,
}

fn parameter<'a>(view: &RequestView<'a>, name: &str) -> Result<Option<Cow<'a, str>>, Refusal> {
    Place::Query(format!("X-Amz-{name}")).read(view)
}

fn check_algorithm(sent: &str) -> Result<(), Refusal> {
    if sent == ALGORITHM {
        Ok(())
    } else {
        Err(unsupported(format!("The algorithm {}", quoted(sent))))
    }
}

/// The time as it is signed. A `Date` header may stand in for `x-amz-date`, in a format of its own.
fn date_in_header<'a>(view: &RequestView<'a>) -> Result<Cow<'a, str>, Refusal> {
    if let Some(date) = view.header(&DATE)? {
        return Ok(date.into());
    }
    let date = view.header(&http::header::DATE)?.ok_or_else(|| missing("the x-amz-date header"))?;
    // botocore ends the date in `-0000`, which is not an HTTP date.
    let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date);
    Ok(time.map_or(date.into(), |time| Unit::Compact.format(time.as_millisecond()).into()))
}

impl<'a> RawCredentials<'a> {
    fn in_header(view: &RequestView<'a>) -> Result<Self, Refusal> {
        if parameter(view, "Signature")?.is_some() {
            return Err(malformed("The request is signed both in a header and in its query."));
        }
        let header = view.header(&AUTHORIZATION)?.unwrap_or_default();
        let (algorithm, entries) = header.split_once(' ').unwrap_or((header, ""));
        check_algorithm(algorithm)?;
        let entry = |name: &str| {
            let mut values = entries.split(',').filter_map(|entry| entry.trim().strip_prefix(name));
            match (values.next(), values.next()) {
                (value, None) => Ok(value.map(Cow::Borrowed)),
                _ => Err(malformed(format!("The authorization header repeats {name}"))),
            }
        };
        let needed = |name| {
            entry(name)?.ok_or_else(|| missing(format!("`{name}` in the authorization header")))
        };
        Ok(Self {
            credential: needed("Credential=")?,
            signed_headers: needed("SignedHeaders=")?,
            date: date_in_header(view)?,
            signature: entry("Signature=")?,
            expires: None,
        })
    }

    fn in_query(view: &RequestView<'a>) -> Result<Self, Refusal> {
        let needed = |name| {
            parameter(view, name)?
                .ok_or_else(|| missing(format!("the query parameter X-Amz-{name}")))
        };
        check_algorithm(&needed("Algorithm")?)?;
        Ok(Self {
            credential: needed("Credential")?,
            signed_headers: needed("SignedHeaders")?,
            date: needed("Date")?,
            signature: parameter(view, "Signature")?,
            expires: Some(needed("Expires")?),
        })
    }
}

fn normalized(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    let end = if path.ends_with('/') && !segments.is_empty() { "/" } else { "" };
    urlencoded::encode(format!("/{}{end}", segments.join("/")).as_bytes(), "-._~/")
}

fn canonical_query(view: &RequestView<'_>, sorts: bool) -> Result<String, Refusal> {
    let reencode = |text| urlencoded::encode(&urlencoded::form_decode(text), UNRESERVED);
    let pairs = urlencoded::pairs(view.query.unwrap_or_default().as_bytes())?;
    let mut pairs: Vec<_> = pairs.map(|(name, value)| [reencode(name), reencode(value)]).collect();
    pairs.retain(|[name, _]| name != "X-Amz-Signature");
    if sorts {
        pairs.sort();
    }
    Ok(pairs.iter().map(|pair| pair.join("=")).collect::<Vec<_>>().join("&"))
}

fn canonical_headers(view: &RequestView<'_>, signed: &str) -> Result<String, Refusal> {
    let mut names: Vec<&str> = signed.split(';').collect();
    check_components(&names)?;
    if !names.contains(&"host") {
        return Err(uncovered("the host header"));
    }
    check_amz_headers_are_signed(view, &names)?;
    check_method_overrides(view, Components::METHOD, |name| names.contains(&name))?;
    names.sort_unstable();
    let line = |name: &&str| {
        let value = header_value(view, name, ",")?
            .ok_or_else(|| missing(format!("the signed header {}", quoted(name))))?;
        Ok(format!("{name}:{}\n", value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")))
    };
    names.iter().map(line).collect()
}

/// Servers that follow CGI take `_` for `-`, so those spellings count too.
fn is_amz(header: &str) -> bool {
    ["x-amz-", "x-amz_", "x_amz-", "x_amz_"].iter().any(|start| header.starts_with(start))
}

/// An `x-amz-*` header can change what a request does. Added to a presigned upload, for example,
/// `x-amz-copy-source` makes it copy any object that the signer can read.
fn check_amz_headers_are_signed(view: &RequestView<'_>, signed: &[&str]) -> Result<(), Refusal> {
    // The date and the payload hash that count are signed in places of their own. Some clients add
    // the token after signing, and CloudFront adds its request id on the way.
    const MAY_BE_UNLISTED: [&str; 4] =
        ["x-amz-date", "x-amz-content-sha256", "x-amz-security-token", "x-amz-cf-id"];
    let mut sent = view.headers.keys().map(HeaderName::as_str);
    let is_unsigned =
        |name: &&str| is_amz(name) && !signed.contains(name) && !MAY_BE_UNLISTED.contains(name);
    sent.find(is_unsigned).map_or(Ok(()), |name| Err(uncovered(format!("the {name} header"))))
}

impl SigV4 {
    fn is_s3(&self) -> bool {
        self.service == "s3"
    }

    fn scope(&self, date: &str) -> String {
        format!(
            "{}/{}/{}/aws4_request",
            date.get(..8).unwrap_or_default(),
            self.region,
            self.service
        )
    }

    /// The payload hash that the request declares. `None` means that it is computed from the body.
    fn declared_hash<'a>(
        &self,
        view: &RequestView<'a>,
        is_presigned: bool,
    ) -> Result<Option<&'a str>, Refusal> {
        match view.header(&CONTENT_HASH)? {
            Some(hash) if hash.starts_with("STREAMING-") && hash != UNSIGNED_CHUNKS => {
                Err(unsupported(format!("Chunked signing ({})", quoted(hash))))
            }
            _ if is_presigned && self.is_s3() => Ok(Some(UNSIGNED)),
            stated => Ok(stated),
        }
    }
}

impl Engine for SigV4 {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        let has = |name| !matches!(parameter(view, name), Ok(None));
        if begins_with(view, &AUTHORIZATION, "AWS4-") || has("Signature") {
            Presence::Signed
        } else if has("Credential") || view.headers.contains_key(DATE) {
            Presence::Partial
        } else {
            Presence::Absent
        }
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let sent = if begins_with(view, &AUTHORIZATION, "AWS4-") {
            RawCredentials::in_header(view)?
        } else {
            RawCredentials::in_query(view)?
        };
        let timestamp = Timestamp::read(sent.date, &[Unit::Compact], false)?;
        let scope = self.scope(&timestamp.text);
        let Some((key_id, _)) = sent.credential.split_once('/').filter(|(_, sent)| *sent == scope)
        else {
            return Err(
                Reason::WrongScope.because(format!("The credential's scope must be {scope}."))
            );
        };
        let mut extras = Extras { is_presigned: sent.expires.is_some(), ..Extras::default() };
        if let Some(text) = sent.expires {
            let millis = Unit::Seconds
                .parse(&text, false)
                .ok_or_else(|| malformed("X-Amz-Expires must be seconds."))?;
            extras.window = Some((text.into_owned(), millis));
        }
        let stated = self.declared_hash(view, extras.is_presigned)?;
        let signs_body = !matches!(stated, Some(UNSIGNED | UNSIGNED_CHUNKS));
        if let Some(hash) = stated.filter(|_| signs_body) {
            let digest = Encoding::Hex.decode(hash.as_bytes());
            extras.digests.push((
                Hash::Sha256,
                digest.ok_or_else(|| malformed("The x-amz-content-sha256 header is not hex."))?,
            ));
        }
        let path = if self.normalize_path.unwrap_or(!self.is_s3()) {
            normalized(view.path)
        } else {
            view.path.to_owned()
        };
        let (query, headers) =
            (canonical_query(view, true)?, canonical_headers(view, &sent.signed_headers)?);
        let start =
            format!("{}\n{path}\n{query}\n{headers}\n{}\n", view.method, sent.signed_headers);
        extras.base.push(("canonical request".into(), start));
        Ok(Credentials {
            signatures: sent.signature.into(),
            key_id: Some(key_id.to_owned().into()),
            timestamp: Some(timestamp),
            nonce: None,
            covers: always_signed() | Components::BODY.when(signs_body),
            case: 0,
            extras: Some(Box::new(extras)),
        })
    }

    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let hex = |bytes: &[u8]| const_hex::encode(Hash::Sha256.of(bytes).bytes());
        let base = input.credentials.extras().base.iter();
        let mut canonical = base.map(|(_, text)| text.as_bytes()).collect::<Vec<_>>().concat();
        if !input.sorts {
            let [sorted, sent] = [true, false].map(|sorts| {
                canonical_query(input.view, sorts).map(|query| format!("\n{query}\n"))
            });
            canonical =
                crate::text::replace(&canonical, sorted?.as_bytes(), sent?.as_bytes()).into_owned();
        }
        let stated = self.declared_hash(input.view, input.credentials.extras().is_presigned)?;
        canonical.extend(stated.map_or_else(|| hex(input.view.body), str::to_owned).bytes());
        sink.note("canonical request", &canonical);
        let date = input.credentials.timestamp.as_ref().map_or("", |timestamp| &timestamp.text);
        sink.put("", ALGORITHM.as_bytes());
        for (label, text) in [
            ("timestamp", date),
            ("scope", &self.scope(date)),
            ("hash of the canonical request", &hex(&canonical)),
        ] {
            sink.put("", b"\n");
            sink.put(label, text.as_bytes());
        }
        Ok(())
    }

    fn derive_key(&self, input: &MessageInput<'_>) -> Option<Tag> {
        let day = input.credentials.timestamp.as_ref()?.text.get(..8)?;
        let first = Hash::Sha256
            .keyed(&Zeroizing::new([b"AWS4", input.secret].concat()))
            .over(day.as_bytes());
        let steps = [&self.region, &self.service, "aws4_request"];
        Some(
            steps
                .iter()
                .fold(first, |key, step| Hash::Sha256.keyed(key.bytes()).over(step.as_bytes())),
        )
    }

    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        let date = Unit::Compact.format(signer.now);
        draft.set_header(&DATE, &date)?;
        if self.is_s3() && !draft.headers.contains_key(CONTENT_HASH) {
            draft.set_header(
                &CONTENT_HASH,
                &const_hex::encode(Hash::Sha256.of(&draft.body).bytes()),
            )?;
        }
        let signed =
            draft.headers.keys().filter(|name| *name == CONTENT_TYPE || is_amz(name.as_str()));
        let mut names: Vec<&str> = signed.map(HeaderName::as_str).chain(["host"]).collect();
        names.extend(method_overrides(&draft.view()).map(|name| -> &str { name }));
        names.sort_unstable();
        let (id, scope, names) = (signer.key_id, self.scope(&date), names.join(";"));
        draft.set_header(
            &AUTHORIZATION,
            &format!("{ALGORITHM} Credential={id}/{scope}, SignedHeaders={names}"),
        )
    }

    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal> {
        let start = draft.view().header(&AUTHORIZATION)?.unwrap_or_default().to_owned();
        draft.set_header(&AUTHORIZATION, &format!("{start}, Signature={signature}"))
    }

    fn missing_param(&self) -> Option<&'static str> {
        [("region", &self.region), ("service", &self.service)]
            .into_iter()
            .find(|(_, value)| value.is_empty())
            .map(|(name, _)| name)
    }

    fn signature_place(&self) -> String {
        "`Signature=` in the authorization header, or the query parameter X-Amz-Signature".into()
    }

    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        let digest = self.is_s3().then_some((CONTENT_HASH, "the body's digest"));
        in_headers(
            [(AUTHORIZATION, "the signature and the key's id"), (DATE, "the timestamp")]
                .into_iter()
                .chain(digest),
        )
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        vec![AUTHORIZATION, HeaderName::from_static("x-amz-security-token")]
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        let in_link = parameter(view, "SignedHeaders").ok().flatten().unwrap_or_default();
        [AUTHORIZATION, DATE, CONTENT_HASH].contains(name)
            || name == http::header::DATE && !view.headers.contains_key(DATE)
            || view.header_lists(&AUTHORIZATION, name)
            || in_link.split(';').any(|signed| signed.eq_ignore_ascii_case(name.as_str()))
    }
}
