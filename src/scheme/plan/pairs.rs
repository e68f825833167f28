//! Gathers parameters or headers, and sorts and joins them.

use std::borrow::Cow;

use http::HeaderName;

use super::guard::check_pair;
use super::source::malformed;
use super::{Node, Place, Writer};
use crate::request::limits::COMPONENTS;
use crate::request::{RequestView, json, urlencoded};
use crate::text::quoted;
use crate::{Reason, Refusal};

#[derive(Clone, PartialEq)]
pub(crate) enum Origin {
    Query,
    Form,
    /// The members of the body, or of the object at this path.
    Json(Option<json::Path>),
    /// The headers whose names begin with this lower-case text.
    Headers(String),
    /// The headers that this header lists.
    Listed(HeaderName),
}

impl Origin {
    pub(crate) fn is_headers(&self) -> bool {
        matches!(self, Self::Headers(_) | Self::Listed(_))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Decode {
    Form,
    Percent,
    None,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sort {
    Name,
    NameThenValue,
    /// By each pair's finished text.
    Text,
    None,
}

#[derive(Clone)]
pub(crate) struct Pairs {
    pub(crate) from: Vec<Origin>,
    pub(crate) add: Vec<(String, Vec<Node>)>,
    pub(crate) except: Vec<String>,
    pub(crate) decode: Decode,
    pub(crate) sort: Sort,
    pub(crate) unique: bool,
    pub(crate) skip_empty: bool,
    pub(crate) each: Vec<Node>,
    pub(crate) join: String,
    /// The text between a name and its value. It is set if one pair could be read as two.
    pub(crate) guarded_assign: Option<String>,
}

type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

impl Pairs {
    pub(super) fn render(&self, writer: &Writer<'_>) -> Result<Vec<u8>, Refusal> {
        let (query, body) = (writer.query(), writer.body()?);
        let mut pairs = self.gather(writer, &query, &body)?;
        pairs.retain(|(name, value)| {
            let excepted = self.except.iter().any(|except| except.as_bytes() == &**name);
            !(excepted || self.skip_empty && value.is_empty())
        });
        let assign = self.guarded_assign.as_ref().filter(|_| writer.input.guarded);
        let guard = |name: &[u8], value: &[u8]| {
            assign.map_or(Ok(()), |assign| check_pair(name, value, assign, &self.join))
        };
        pairs.iter().try_for_each(|(name, value)| guard(name, value))?;
        for (name, nodes) in &self.add {
            let mut value = Vec::new();
            writer.write(nodes, &mut value)?;
            // The secret and the passphrase are not guarded: a refusal would tell a sender about them.
            if ![writer.input.secret, writer.input.passphrase].contains(&&*value) {
                guard(name.as_bytes(), &value)?;
            }
            pairs.push((name.as_bytes().into(), value.into()));
        }
        self.sort(&mut pairs, writer);
        let mut text = Vec::with_capacity(256);
        for (index, pair) in pairs.iter().enumerate() {
            if index > 0 {
                text.extend_from_slice(self.join.as_bytes());
            }
            self.write_pair(pair, writer, &mut text)?;
        }
        Ok(text)
    }

    fn write_pair(
        &self,
        (name, value): &Pair<'_>,
        writer: &Writer<'_>,
        text: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        Writer { pair: (name, value), ..*writer }.write(&self.each, text)
    }

    fn sort(&self, pairs: &mut Vec<Pair<'_>>, writer: &Writer<'_>) {
        // Headers have no order as sent, so they are sorted even when a diagnosis asks otherwise.
        let sorts = writer.input.sorts || self.from.iter().any(Origin::is_headers);
        match if sorts { self.sort } else { Sort::None } {
            Sort::Name => pairs.sort_by(|a, b| a.0.cmp(&b.0)),
            Sort::NameThenValue => pairs.sort(),
            // A pair that cannot be written fails again when it is written for the message.
            Sort::Text => pairs.sort_by_cached_key(|pair| {
                let mut text = Vec::new();
                self.write_pair(pair, writer, &mut text).map(|()| text).ok()
            }),
            Sort::None => {}
        }
        if self.unique {
            pairs.dedup();
        }
    }

    fn gather<'a>(
        &self,
        writer: &Writer<'a>,
        query: &'a [u8],
        body: &'a [u8],
    ) -> Result<Vec<Pair<'a>>, Refusal> {
        let view = writer.input.view;
        let is_signature = |place: Place| writer.signature_places().contains(&place);
        // A scheme that signs a form or JSON reads the one that the content type names.
        let either = self.from.contains(&Origin::Form) && self.from.contains(&Origin::Json(None));
        let mut pairs = Vec::new();
        for origin in &self.from {
            match origin {
                Origin::Query => self.add_encoded(query, &mut pairs)?,
                Origin::Form if either && view.is_json()? => {}
                Origin::Form => self.add_encoded(body, &mut pairs)?,
                Origin::Json(None) if either && !view.is_json()? => {}
                Origin::Json(path) => {
                    let object = match path {
                        Some(path) => json::get(body, path)?.unwrap_or_default().as_bytes(),
                        None => body,
                    };
                    let members =
                        if object.is_empty() { Vec::new() } else { json::members(object)? };
                    for (name, raw) in members {
                        if !is_signature(Place::Json(json::Path::member(path.as_ref(), &name))) {
                            pairs.push((bytes(name), bytes(json::text(raw)?.unwrap_or_default())));
                        }
                    }
                }
                Origin::Headers(start) => {
                    for name in view.headers.keys().filter(|name| name.as_str().starts_with(start))
                    {
                        if !is_signature(Place::Header(name.clone())) {
                            let value = view.header(name)?.unwrap_or_default();
                            pairs.push((name.as_str().as_bytes().into(), value.as_bytes().into()));
                        }
                    }
                }
                Origin::Listed(list) => {
                    for name in listed(view, list)? {
                        let missing =
                            || malformed(format!("the listed header {name}"), "is missing");
                        let value = view.header(&name)?.ok_or_else(missing)?;
                        pairs.push((
                            name.as_str().as_bytes().to_vec().into(),
                            value.as_bytes().into(),
                        ));
                    }
                }
            }
        }
        Ok(pairs)
    }

    fn add_encoded<'a>(&self, text: &'a [u8], pairs: &mut Vec<Pair<'a>>) -> Result<(), Refusal> {
        let decode = |text: &'a [u8]| {
            let decoded = match self.decode {
                Decode::Form => urlencoded::form_decode(text),
                Decode::Percent => urlencoded::decode(text),
                Decode::None => return Ok(text.into()),
            };
            match str::from_utf8(&decoded) {
                Ok(_) => Ok(decoded),
                Err(_) => {
                    Err(Reason::MalformedRequest.because("A parameter is not UTF-8 once decoded."))
                }
            }
        };
        for (name, value) in urlencoded::pairs(text)? {
            pairs.push((decode(name)?, decode(value)?));
        }
        Ok(())
    }
}

fn bytes(text: Cow<'_, str>) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}

/// The header names in the header `list`.
pub(super) fn listed(
    view: &RequestView<'_>,
    list: &HeaderName,
) -> Result<Vec<HeaderName>, Refusal> {
    let names = view.header(list)?.unwrap_or_default().split([',', ';', ' ']);
    let mut all = Vec::new();
    for name in names.filter(|name| !name.is_empty()) {
        let fault = |fault| malformed(format!("the {list} header"), fault);
        let name = name.parse().map_err(|_| fault(format!("lists {}", quoted(name))))?;
        if all.len() == COMPONENTS || all.contains(&name) {
            return Err(fault(format!("repeats a name or has over {COMPONENTS}")));
        }
        all.push(name);
    }
    Ok(all)
}
