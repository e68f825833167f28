//! Gathers a request's parameters or headers as pairs of a name and a value, and sorts them.

use std::borrow::Cow;

use http::HeaderName;
use http::header::HOST;

use super::guard::ambiguous;
use super::place::{Place, malformed};
use super::source::Source;
use super::template::{Decode, Node, Origin, Pairs, Sort};
use crate::request::limits::COMPONENTS;
use crate::request::{RequestView, json, urlencoded};
use crate::text::quoted;
use crate::{Reason, Refusal};

pub(super) type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

/// Sorts as `spec` says, unless a diagnosis has cleared `sorts`. `text_of` gives what some of the
/// nodes in `each` make of a pair.
pub(super) fn sort<K: Ord>(
    spec: &Pairs,
    pairs: &mut Vec<Pair<'_>>,
    sorts: bool,
    text_of: impl Fn(&Pair<'_>, &[Node]) -> K,
) {
    // Headers have no order as sent, so they are always sorted.
    let sorts = sorts || spec.from.iter().any(Origin::is_headers);
    match if sorts { spec.sort } else { Sort::None } {
        Sort::Name => pairs.sort_by(|a, b| a.0.cmp(&b.0)),
        Sort::NameThenValue => pairs.sort(),
        Sort::Encoded => pairs.sort_by_cached_key(|pair| {
            spec.each.chunks(1).map(|node| text_of(pair, node)).collect::<Vec<_>>()
        }),
        Sort::Text => pairs.sort_by_cached_key(|pair| text_of(pair, &spec.each)),
        Sort::None => {}
    }
    if spec.unique {
        pairs.dedup();
    }
    if let Some(between) = &spec.merge {
        pairs.dedup_by(|(name, value), (first_name, merged)| {
            let is_same = name == first_name;
            if is_same {
                merged.to_mut().extend(between.bytes().chain(value.iter().copied()));
            }
            is_same
        });
    }
}

/// The pairs that the request has, less those that `spec` leaves out and the signature itself.
pub(super) fn gather<'a>(
    spec: &Pairs,
    view: &RequestView<'a>,
    query: &'a [u8],
    body: &'a [u8],
    signature: Option<&Source>,
    flatten: impl Fn(&[u8]) -> Result<Vec<u8>, Refusal>,
) -> Result<Vec<Pair<'a>>, Refusal> {
    let is_signature = |place: Place| signature.is_some_and(|it| it.places.contains(&place));
    // A scheme that signs a form or JSON reads the one that the content type names.
    let either = spec.from.contains(&Origin::Form) && spec.from.contains(&Origin::Json(None));
    let mut pairs = Vec::new();
    for origin in &spec.from {
        match origin {
            Origin::Query => add_encoded(spec, query, &mut pairs)?,
            Origin::Form if either && view.is_json()? => {}
            Origin::Form => add_encoded(spec, body, &mut pairs)?,
            Origin::Json(None) if either && !view.is_json()? => {}
            Origin::Json(path) => {
                let object = match path {
                    Some(path) => view.json.get(body, path)?.unwrap_or_default(),
                    None => body,
                };
                let members =
                    if object.is_empty() { Vec::new() } else { view.json.members(object)? };
                for (name, raw) in members {
                    if !is_signature(Place::Json(json::Path::member(path.as_ref(), &name))) {
                        let value = match spec.nested {
                            true => flatten(raw)?.into(),
                            false => bytes(json::text(raw)?.unwrap_or_default()),
                        };
                        pairs.push((bytes(name.into()), value));
                    }
                }
            }
            Origin::Headers(start) => {
                for name in view.headers.keys().filter(|name| name.as_str().starts_with(start)) {
                    if !is_signature(Place::Header(name.clone())) {
                        let value = view.header(name)?.unwrap_or_default();
                        pairs.push((name.as_str().as_bytes().into(), value.as_bytes().into()));
                    }
                }
            }
            Origin::Listed(list) => {
                for name in listed(view, list)? {
                    let missing = || malformed(format!("the listed header {name}"), "is missing");
                    let value = view.header(&name)?.ok_or_else(missing)?;
                    pairs.push((name.as_str().as_bytes().to_vec().into(), value.as_bytes().into()));
                }
            }
            Origin::ListedIn(list) => {
                let names = list.one(view)?.unwrap_or_default().0;
                for (spelled, name) in header_names(&names, list)? {
                    let missing = || malformed(format!("the listed header {name}"), "is missing");
                    // HTTP/2 has no such header, and a proxy may have changed it.
                    let value = if name == HOST { Some(view.host()?) } else { view.header(&name)? };
                    pairs.push((
                        spelled.as_bytes().to_vec().into(),
                        value.ok_or_else(missing)?.as_bytes().into(),
                    ));
                }
            }
            // These are added below, once all the others are known.
            Origin::Entries(_) => {}
        }
    }
    for origin in &spec.from {
        if let (Origin::Entries(start), Some(signature)) = (origin, signature) {
            add_entries(spec, start, signature.other_entries(view)?, &mut pairs)?;
        }
    }
    pairs.retain(|(name, value)| {
        let is_excepted = spec.except.iter().any(|except| except.as_bytes() == &**name);
        !(is_excepted || spec.skip_empty && value.is_empty())
    });
    Ok(pairs)
}

/// Only their names keep entries and parameters apart, so no parameter may be named like an entry.
fn add_entries(
    spec: &Pairs,
    start: &str,
    entries: Vec<(String, String)>,
    pairs: &mut Vec<Pair<'_>>,
) -> Result<(), Refusal> {
    if pairs.iter().any(|(name, _)| name.starts_with(start.as_bytes())) {
        return Err(ambiguous(format!(
            "A parameter's name begins with {start:?}, like a credential's"
        )));
    }
    for (name, value) in entries {
        if !name.starts_with(start) {
            // A server behind this one may decode the name, or ignore its case.
            let decoded = urlencoded::decode(name.as_bytes());
            if decoded
                .get(..start.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()))
            {
                return Err(ambiguous(format!(
                    "The unsigned entry {} could be read as beginning with {start:?}",
                    quoted(&name)
                )));
            }
            continue;
        }
        let value = match spec.decode {
            Decode::None => value.into_bytes(),
            _ => urlencoded::decode(value.as_bytes()).into_owned(),
        };
        pairs.push((name.into_bytes().into(), value.into()));
    }
    Ok(())
}

fn add_encoded<'a>(spec: &Pairs, text: &'a [u8], pairs: &mut Vec<Pair<'a>>) -> Result<(), Refusal> {
    let decode = |text: &'a [u8]| {
        let decoded = match spec.decode {
            Decode::Form => urlencoded::form_decode(text),
            Decode::Percent => urlencoded::decode(text),
            Decode::None => return Ok(text.into()),
        };
        if !decoded.is_ascii() && str::from_utf8(&decoded).is_err() {
            return Err(Reason::MalformedRequest.because("A parameter is not UTF-8 once decoded."));
        }
        Ok(decoded)
    };
    for (name, value) in urlencoded::pairs(text)? {
        pairs.push((decode(name)?, decode(value)?));
    }
    Ok(())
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
    let names =
        header_names(view.header(list)?.unwrap_or_default(), format_args!("the {list} header"))?;
    Ok(names.into_iter().map(|(_, name)| name).collect())
}

/// Each name in `text`, with its spelling there. `list` says where the text is from.
pub(super) fn header_names(
    text: &str,
    list: impl std::fmt::Display,
) -> Result<Vec<(&str, HeaderName)>, Refusal> {
    let mut all: Vec<(&str, HeaderName)> = Vec::new();
    for spelled in text.split([',', ';', ' ']).filter(|name| !name.is_empty()) {
        let name =
            spelled.parse().map_err(|_| malformed(&list, format!("lists {}", quoted(spelled))))?;
        if all.len() == COMPONENTS || all.iter().any(|(_, known)| *known == name) {
            return Err(malformed(&list, format!("repeats a name or has over {COMPONENTS}")));
        }
        all.push((spelled, name));
    }
    Ok(all)
}
