//! Where a delivery says what kind of event it is.

use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;
use http::Request;

use super::plan::{Pick, Place, Source};
use crate::request::json::{self, Path, Walk};
use crate::request::{RequestView, urlencoded};

/// A longer type is cut, since it goes into tables, headers and logs.
const MAX_BYTES: usize = 200;

/// It has no forms if the scheme does not say.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct EventType {
    /// The first form of which a delivery has every piece gives its type.
    pub(super) forms: Vec<Form>,
    pub(super) is_signed: bool,
}

#[derive(Clone, PartialEq)]
pub(super) struct Form {
    pub(super) pieces: Vec<Source>,
    /// The text of the pieces is JSON, and the type is at this path in it.
    pub(super) inner: Option<Path>,
}

impl EventType {
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn is_given(&self) -> bool {
        !self.forms.is_empty()
    }

    pub(crate) fn read(&self, request: &Request<Bytes>) -> Option<String> {
        let view = RequestView::of(request);
        let mut walk = Walk::new(view.body);
        let mut text = self.forms.iter().find_map(|Form { pieces, inner }| {
            let pieces = pieces.iter().map(|source| piece(source, &view, &mut walk));
            let text = pieces.collect::<Option<Vec<_>>>()?.join(".");
            let Some(path) = inner else { return Some(text) };
            in_json(&mut Walk::new(text.as_bytes()), path)
                .filter(|it| !it.is_empty())
                .map(Cow::into_owned)
        })?;
        text.truncate(text.floor_char_boundary(MAX_BYTES));
        (!text.contains(char::is_control)).then_some(text)
    }
}

fn piece<'a>(source: &Source, view: &RequestView<'a>, walk: &mut Walk<'a>) -> Option<Cow<'a, str>> {
    let text = match (&source.pick, &source.places[..]) {
        (Pick::Whole, [Place::Json(path)]) => in_json(walk, path)?,
        // The content type is seldom signed, so it must not make a JSON string into a form.
        (_, [Place::Form(_)]) if view.body.trim_ascii_start().starts_with(b"{") => return None,
        (Pick::Whole, [Place::Form(name)]) => in_form(view.body, name)?,
        _ => source.one(view).ok()??.0,
    };
    (!text.is_empty()).then_some(text)
}

/// Here a `+` is a space, unlike in a credential. A repeated field gives nothing.
fn in_form<'a>(body: &[u8], name: &str) -> Option<Cow<'a, str>> {
    let mut named =
        urlencoded::pairs(body).ok()?.filter(|(sent, _)| urlencoded::spells(sent, name));
    let (_, value) = named.next().filter(|_| named.next().is_none())?;
    String::from_utf8(urlencoded::form_decode(value).into_owned()).ok().map(Cow::Owned)
}

/// A batch has a type only if all its events have the same one.
fn in_json<'a>(walk: &mut Walk<'a>, path: &Path) -> Option<Cow<'a, str>> {
    let mut first = None;
    let mut agrees = |raw: &'a str| {
        let is_scalar = raw.starts_with(|it: char| matches!(it, '"' | '-' | '0'..='9'));
        let text = json::unquoted(raw).ok().filter(|_| is_scalar);
        text.is_some_and(|text| *first.get_or_insert_with(|| text.clone()) == text)
    };
    let all_agree = walk.visit(path, |_| true, &mut agrees);
    first.filter(|_| all_agree)
}

impl fmt::Display for EventType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |source: &Source| match (&source.pick, &source.places[..]) {
            (Pick::Whole, [Place::Json(path)]) => format!("`{path}`"),
            (Pick::Whole, [Place::Header(name)]) => format!("header `{name}`"),
            (Pick::Whole, [Place::Query(name)]) => format!("query `{name}`"),
            (Pick::Whole, [Place::Form(name)]) => format!("field `{name}`"),
            _ => source.to_string(),
        };
        let form = |Form { pieces, inner }: &Form| {
            let pieces = pieces.iter().map(name).collect::<Vec<_>>().join(" + ");
            inner.as_ref().map_or(pieces.clone(), |path| format!("`{path}` in {pieces}"))
        };
        f.write_str(&self.forms.iter().map(form).collect::<Vec<_>>().join(", or else "))
    }
}
