//! Parameters or headers, gathered, sorted and joined.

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
    /// The headers whose names begin so, in lower case.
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
    /// What stands between a name and its value, where pairs could be confused.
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
            // The sender does not choose these two, and must learn nothing of them.
            if ![writer.input.secret, writer.input.passphrase].contains(&&*value) {
                guard(name.as_bytes(), &value)?;
            }
            pairs.push((name.as_bytes().into(), value.into()));
        }
        let sort = if writer.input.sorts || self.from.iter().any(Origin::is_headers) {
            self.sort
        } else {
            Sort::None
        };
        match sort {
            Sort::Name => pairs.sort_by(|a, b| a.0.cmp(&b.0)),
            Sort::NameThenValue => pairs.sort(),
            Sort::Text | Sort::None => {}
        }
        let mut texts = Vec::with_capacity(pairs.len());
        if self.unique {
            pairs.dedup();
        }
        for (name, value) in &pairs {
            let mut text = Vec::new();
            Writer { pair: (name, value), ..*writer }.write(&self.each, &mut text)?;
            texts.push(text);
        }
        if sort == Sort::Text {
            texts.sort();
        }
        Ok(texts.join(self.join.as_bytes()))
    }

    fn gather<'a>(
        &self,
        writer: &Writer<'a>,
        query: &'a [u8],
        body: &'a [u8],
    ) -> Result<Vec<Pair<'a>>, Refusal> {
        let view = writer.input.view;
        let is_signature = |place: Place| writer.signature_places().contains(&place);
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
