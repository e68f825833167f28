//! The places in a request that can hold a value.

use std::borrow::Cow;
use std::fmt;
use std::str::Utf8Error;

use http::HeaderName;

use crate::request::{Multipart, RequestView, json, urlencoded};
use crate::scheme::Components;
use crate::{Reason, Refusal};

#[derive(Clone, PartialEq)]
pub(crate) enum Place {
    Header(HeaderName),
    Query(String),
    Form(String),
    /// A field of a form that is URL-encoded or multipart, as its content type says.
    FormData(String),
    Json(json::Path),
}

impl Place {
    /// The part of the request that a signature must cover in order to cover this place.
    pub(crate) fn part(&self) -> Components {
        match self {
            Self::Header(_) => Components::NONE,
            Self::Query(_) => Components::QUERY,
            Self::Form(_) | Self::FormData(_) | Self::Json(_) => Components::BODY,
        }
    }

    pub(crate) fn read<'a>(&self, view: &RequestView<'a>) -> Result<Option<Cow<'a, str>>, Refusal> {
        match self {
            Self::Header(name) => Ok(view.header(name)?.map(Cow::Borrowed)),
            Self::Query(name) => self.parameter(view.query.unwrap_or_default().as_bytes(), name),
            Self::Form(name) => self.parameter(view.body, name),
            Self::FormData(_) if !view.has_form_data()? => Ok(None),
            Self::FormData(name) => match Multipart::of(view)? {
                Some(form) => {
                    self.only(form.find(name)?, |value| str::from_utf8(value).map(Cow::Borrowed))
                }
                None => self.parameter(view.body, name),
            },
            Self::Json(path) if path.is_whole() => {
                let body = Some(view.body).filter(|body| !body.is_empty());
                self.only([body, None], |body| str::from_utf8(body).map(Cow::Borrowed))
            }
            Self::Json(path) => view.json.get(view.body, path)?.map_or(Ok(None), json::text),
        }
    }

    /// Whether the place is there at all, however malformed.
    pub(crate) fn is_present(&self, view: &RequestView<'_>) -> bool {
        match self {
            Self::Header(name) => view.headers.contains_key(name),
            // A token begins with `{"` in base64. Any other body is no signature at all.
            Self::Json(path) if path.is_whole() => view.body.starts_with(b"ey"),
            // The value may be long, so it is not decoded for this.
            Self::Json(path) => !matches!(view.json.get(view.body, path), Ok(None | Some(b"null"))),
            _ => !matches!(self.read(view), Ok(None)),
        }
    }

    /// A `+` is not read as a space, because clients leave it unescaped in base64 and in time zones.
    fn parameter<'a>(&self, text: &'a [u8], name: &str) -> Result<Option<Cow<'a, str>>, Refusal> {
        let named = urlencoded::pairs(text)?.filter(|(sent, _)| urlencoded::spells(sent, name));
        let mut values = named.map(|(_, value)| value);
        self.only([values.next(), values.next()], urlencoded::decode_text)
    }

    /// The text of the first value that was found, unless there is a second.
    fn only<'a>(
        &self,
        found: [Option<&'a [u8]>; 2],
        decode: impl FnOnce(&'a [u8]) -> Result<Cow<'a, str>, Utf8Error>,
    ) -> Result<Option<Cow<'a, str>>, Refusal> {
        match found {
            [value, None] => {
                value.map(decode).transpose().map_err(|_| malformed(self, "is not UTF-8 text"))
            }
            _ => Err(malformed(self, "is repeated")),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "the {name} header"),
            Self::Query(name) => write!(f, "the query parameter {name}"),
            Self::Form(name) | Self::FormData(name) => write!(f, "the form field {name}"),
            Self::Json(path) if path.is_whole() => f.write_str("the token that is the whole body"),
            Self::Json(path) => write!(f, "the JSON member {path}"),
        }
    }
}

pub(crate) fn malformed(what: impl fmt::Display, fault: impl fmt::Display) -> Refusal {
    let sentence = format!("{what} {fault}.");
    Reason::MalformedCredentials.because(
        sentence.strip_prefix("the ").map_or(sentence.clone(), |rest| format!("The {rest}")),
    )
}
