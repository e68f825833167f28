//! A request as its sender addressed it.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};

use super::json;
use crate::{Reason, Refusal};

#[derive(Clone, Copy)]
pub(crate) struct RequestView<'a> {
    pub(crate) method: &'a str,
    /// `http` or `https`, where it is known.
    pub(crate) protocol: Option<&'a str>,
    /// It includes the port, if the sender gave one.
    pub(crate) host: Option<&'a str>,
    pub(crate) path: &'a str,
    pub(crate) query: Option<&'a str>,
    pub(crate) version: Version,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) body: &'a [u8],
    /// Reads the body's JSON.
    pub(crate) json: json::Reader<'a>,
}

impl<'a> RequestView<'a> {
    /// A whole request as it arrived, with no host.
    pub(crate) fn of(request: &'a Request<Bytes>) -> Self {
        Self {
            method: request.method().as_str(),
            protocol: None,
            host: None,
            path: request.uri().path(),
            query: request.uri().query(),
            version: request.version(),
            headers: request.headers(),
            body: request.body(),
            json: Default::default(),
        }
    }

    pub(crate) fn with_body(&self, body: &'a [u8]) -> Self {
        Self { body, ..*self }
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self.method, "GET" | "HEAD")
    }

    /// Refuses a delivery that has a body and a method that should have none.
    ///
    /// Most webhooks do not sign the method. A server may answer such a copy with a success without
    /// reading it, and the real delivery would then be taken for a duplicate.
    pub(crate) fn check_delivery_method(&self) -> Result<(), Refusal> {
        match matches!(self.method, "GET" | "HEAD" | "OPTIONS" | "TRACE") && !self.body.is_empty() {
            true => Err(Reason::MalformedRequest
                .because(format!("A delivery with a body cannot use the method {}.", self.method))),
            false => Ok(()),
        }
    }

    /// Whether the request has a body, as far as its head can tell. HTTP/2 need not say so there.
    pub(crate) fn may_have_body(&self) -> bool {
        match self.headers.get(CONTENT_LENGTH) {
            Some(length) => length != "0",
            None => {
                matches!(self.method, "POST" | "PUT" | "PATCH")
                    || self.headers.contains_key(TRANSFER_ENCODING)
            }
        }
    }

    /// A bare `?` counts as no query.
    pub(crate) fn has_query(&self) -> bool {
        self.query.is_some_and(|query| !query.is_empty())
    }

    pub(crate) fn target(&self) -> String {
        match self.query {
            Some(query) => format!("{}?{query}", self.path),
            None => self.path.to_owned(),
        }
    }

    pub(crate) fn host(&self) -> Result<&'a str, Refusal> {
        self.host.ok_or_else(|| {
            Reason::MalformedRequest.because("The host is signed, but the request names none.")
        })
    }

    pub(crate) fn protocol(&self) -> Result<&'a str, Refusal> {
        self.protocol.ok_or_else(|| {
            Reason::Misconfigured.because(
                "The signature covers the full URL, which the server knows only once its public URL is set.",
            )
        })
    }

    /// The host's name and its port.
    pub(crate) fn host_and_port(&self) -> Result<(&'a str, Option<&'a str>), Refusal> {
        let host = self.host()?;
        Ok(match host.rsplit_once(':') {
            Some((name, port)) if !port.contains(']') => (name, Some(port)),
            _ => (host, None),
        })
    }

    pub(crate) fn default_port(&self) -> &'static str {
        if self.protocol == Some("http") { "80" } else { "443" }
    }

    /// A header's value. A repeated header is refused.
    pub(crate) fn header(&self, name: &HeaderName) -> Result<Option<&'a str>, Refusal> {
        let mut values = self.headers.get_all(name).into_iter();
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some(value), None) => header_text(name.as_str(), value).map(Some),
            _ => Err(Reason::MalformedCredentials
                .because(format!("The {name} header is repeated. Send it once."))),
        }
    }

    /// Every line of a header, trimmed and joined.
    pub(crate) fn joined(&self, name: &str, between: &str) -> Result<Option<String>, Refusal> {
        let lines = self.headers.get_all(name).into_iter().map(|value| header_text(name, value));
        let lines = lines.collect::<Result<Vec<_>, _>>()?;
        Ok((!lines.is_empty()).then(|| lines.join(between)))
    }

    /// Whether `name` appears as a word in the header `list`.
    pub(crate) fn header_lists(&self, list: &HeaderName, name: &HeaderName) -> bool {
        let lines = self.headers.get_all(list).into_iter();
        let mut words =
            lines.flat_map(|line| line.as_bytes().split(|byte| b" \t,;=\"()".contains(byte)));
        words.any(|word| word.eq_ignore_ascii_case(name.as_str().as_bytes()))
    }

    /// The content type without its parameters.
    pub(crate) fn media_type(&self) -> Result<&'a str, Refusal> {
        let header = self.header(&CONTENT_TYPE)?.unwrap_or_default();
        Ok(header.split(';').next().unwrap_or_default().trim())
    }

    /// Whether the body is a form of either kind. JSON is not, though curl sends it with a form's type.
    pub(crate) fn has_form_data(&self) -> Result<bool, Refusal> {
        let kind = self.media_type()?;
        let mut forms = ["application/x-www-form-urlencoded", "multipart/form-data"].into_iter();
        Ok(forms.any(|form| kind.eq_ignore_ascii_case(form)) && !self.body.starts_with(b"{"))
    }

    pub(crate) fn is_json(&self) -> Result<bool, Refusal> {
        let subtype = self.media_type()?.rsplit(['/', '+']).next().unwrap_or_default();
        Ok(subtype.eq_ignore_ascii_case("json"))
    }
}

fn header_text<'a>(name: &str, value: &'a HeaderValue) -> Result<&'a str, Refusal> {
    str::from_utf8(value.as_bytes().trim_ascii()).map_err(|_| {
        Reason::MalformedCredentials.because(format!("The {name} header is not UTF-8 text."))
    })
}
