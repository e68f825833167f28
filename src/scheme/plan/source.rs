//! Where a value is in a request. A verifier reads it from there, and a signer puts it there.

use std::borrow::Cow;
use std::fmt;

use http::HeaderName;

use super::decoding::Decoding;
use super::place::{Place, malformed};
use super::token::{Segment, Token};
use crate::Refusal;
use crate::crypto::Encoding;
use crate::request::limits::{COMPONENTS, SIGNATURES};
use crate::request::{RequestView, json};
use crate::scheme::Components;
use crate::text::split;

/// Which part of a place's text is the value.
#[derive(Clone, PartialEq)]
pub(crate) enum Pick {
    Whole,
    /// Entries like `t=1,v1=ab`. Any one of `separators` ends an entry.
    Entry {
        /// It is `None` if each entry is named after a key, and all are tried.
        name: Option<String>,
        separators: String,
        assign: String,
    },
    /// One of several values like `key:nonce:signature`, counted from zero.
    Position {
        index: usize,
        separator: String,
    },
    /// A member of base64-encoded JSON.
    Base64Json(json::Path),
    /// The members of a JWS's header or claims that are at these paths.
    Token(Segment, Vec<json::Path>),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Source {
    /// There is at least one. A signer puts the value in the first that suits the request.
    pub(crate) places: Vec<Place>,
    /// The places are numbered headers.
    pub(crate) numbered: bool,
    /// Each place may hold a value of its own. Otherwise a request may use only one of them.
    pub(crate) separate: bool,
    /// The header may be sent several times, and a position stands for all from there on.
    pub(crate) repeated: bool,
    pub(crate) prefix: String,
    pub(crate) pick: Pick,
    /// It is boxed, because few sources have one.
    pub(crate) decoding: Option<Box<Decoding>>,
    /// A signer puts the value in quotes.
    pub(crate) quoted: bool,
}

impl Source {
    /// All the text of one place.
    pub(crate) fn whole(place: Place) -> Self {
        let (numbered, separate, repeated, prefix, decoding, quoted) = Default::default();
        Self {
            places: vec![place],
            numbered,
            separate,
            repeated,
            prefix,
            pick: Pick::Whole,
            decoding,
            quoted,
        }
    }

    /// A member of the token that this source holds.
    pub(crate) fn in_token(&self, segment: Segment, path: json::Path) -> Self {
        Self { pick: Pick::Token(segment, vec![path]), ..self.clone() }
    }

    pub(crate) fn is_in_token(&self) -> bool {
        matches!(self.pick, Pick::Token(..))
    }

    pub(crate) fn is_in_body(&self) -> bool {
        self.places.iter().any(|place| place.part() == Components::BODY)
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.places.iter().filter_map(|place| match place {
            Place::Header(name) => Some(name),
            _ => None,
        })
    }

    /// The header, if that is the one place where the value can be.
    pub(super) fn only_header(&self) -> Option<&HeaderName> {
        match self.places.as_slice() {
            [Place::Header(name)] if !self.repeated => Some(name),
            _ => None,
        }
    }

    /// Whether the value could be in `place`, given the request's content type.
    pub(super) fn suits(&self, place: &Place, view: &RequestView<'_>) -> Result<bool, Refusal> {
        let has_form = || self.places.iter().any(|place| matches!(place, Place::Form(_)));
        match place {
            Place::Form(_) => Ok(!view.is_json()?),
            Place::FormData(_) => view.has_form_data(),
            Place::Json(_) if has_form() => view.is_json(),
            _ => Ok(true),
        }
    }

    /// Whether any of the places is there at all, however malformed.
    pub(crate) fn is_present(&self, view: &RequestView<'_>) -> bool {
        let is_there =
            |place| !matches!(self.suits(place, view), Ok(false)) && place.is_present(view);
        self.places.iter().any(is_there)
    }

    /// Calls `found` with every value, and gives the part of the request that held them.
    pub(crate) fn each<'a>(
        &self,
        view: &RequestView<'a>,
        mut found: impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<Components, Refusal> {
        let mut first: Option<(&Place, Cow<'a, str>)> = None;
        for place in &self.places {
            if !self.suits(place, view)? {
                continue;
            }
            let text = match place {
                Place::Header(name) if self.repeated => {
                    view.joined(name.as_str(), ",")?.map(Cow::Owned)
                }
                _ => place.read(view)?,
            };
            let Some(text) = text else { continue };
            match &first {
                _ if self.separate => self.pick_from(text, &mut found)?,
                None => first = Some((place, text)),
                // Some senders put one value under two header names.
                Some((_, same)) if *same == text && matches!(place, Place::Header(_)) => {}
                Some((other, _)) => {
                    return Err(malformed(place, format!("conflicts with {other}")));
                }
            }
        }
        let Some((place, text)) = first else { return Ok(Components::NONE) };
        self.pick_from(text, &mut found).map(|()| place.part())
    }

    /// The value and the part of the request that held it. A repeated value is refused.
    pub(crate) fn one<'a>(
        &self,
        view: &RequestView<'a>,
    ) -> Result<Option<(Cow<'a, str>, Components)>, Refusal> {
        let mut value = None;
        let part = self.each(view, |found| self.keep_one(&mut value, found))?;
        Ok(value.map(|value| (value, part)))
    }

    pub(super) fn keep_one<T>(&self, kept: &mut Option<T>, found: T) -> Result<(), Refusal> {
        match kept {
            None => *kept = Some(found),
            Some(_) if self.repeated => {}
            Some(_) => return Err(malformed(self, "is repeated")),
        }
        Ok(())
    }

    fn pick_from<'a>(
        &self,
        text: Cow<'a, str>,
        found: &mut impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        match text {
            Cow::Borrowed(text) => self.pick(text, found),
            Cow::Owned(text) => self.pick(&text, &mut |value| found(value.into_owned().into())),
        }
    }

    #[inline]
    fn after_prefix<'a>(&self, text: &'a str) -> Result<&'a str, Refusal> {
        match text.split_at_checked(self.prefix.len()) {
            _ if self.prefix.is_empty() => Ok(text),
            Some((prefix, rest)) if prefix.eq_ignore_ascii_case(&self.prefix) => Ok(rest),
            _ => Err(malformed(&self.places[0], format!("must begin with {:?}", self.prefix))),
        }
    }

    #[inline]
    pub(super) fn pick<'a>(
        &self,
        text: &'a str,
        found: &mut impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let text = self.after_prefix(text)?;
        match &self.decoding {
            None => self.pick_plain(text, found),
            Some(decoding) => self.pick_decoded(decoding, text, &mut |it| found(it.into())),
        }
    }

    #[cold]
    fn pick_decoded(
        &self,
        decoding: &Decoding,
        text: &str,
        found: &mut dyn FnMut(String) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let text = decoding.open(text).map_err(|fault| malformed(&self.places[0], fault))?;
        self.pick_plain(&text, &mut |picked| {
            let value = decoding.value_in(&picked).map_err(|fault| malformed(self, fault))?;
            value.map_or(Ok(()), &mut *found)
        })
    }

    /// The names and values of the other entries in the list that holds this one.
    pub(super) fn other_entries(
        &self,
        view: &RequestView<'_>,
    ) -> Result<Vec<(String, String)>, Refusal> {
        let (Pick::Entry { name: Some(own), separators, assign }, [place]) =
            (&self.pick, &self.places[..])
        else {
            return Ok(Vec::new());
        };
        let Some(text) = place.read(view)? else { return Ok(Vec::new()) };
        let decoding = self.decoding.as_deref().cloned().unwrap_or_default();
        let text = decoding.open(self.after_prefix(&text)?).map_err(|it| malformed(place, it))?;
        let pairs =
            entries(&text, separators).filter_map(|entry| entry.split_once(assign.as_str()));
        let pairs = pairs.filter(|(name, _)| name != own).map(|(name, value)| {
            let inside = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
            (name.to_owned(), inside.unwrap_or(value).to_owned())
        });
        Ok(pairs.take(COMPONENTS).collect())
    }

    /// Whether both are entries of one list, read in the same way.
    pub(crate) fn shares_list_with(&self, other: &Self) -> bool {
        let list = |it: &'_ Self| match &it.pick {
            Pick::Entry { separators, assign, .. } if !it.repeated => {
                let whole = it.decoding.as_ref().and_then(|decoding| decoding.whole);
                Some((
                    it.places.clone(),
                    it.prefix.clone(),
                    whole,
                    separators.clone(),
                    assign.clone(),
                ))
            }
            _ => None,
        };
        list(self).is_some() && list(self) == list(other)
    }

    fn pick_plain<'a>(
        &self,
        text: &'a str,
        found: &mut impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        match &self.pick {
            Pick::Whole => found(text.into()),
            Pick::Position { index, separator } => {
                let values = split(text.as_bytes(), separator.as_bytes()).skip(*index);
                let mut values = values.map(|value| part_of(text, value));
                if self.repeated {
                    return values.try_for_each(|value| found(value.trim().into()));
                }
                values.next().map_or(Ok(()), |value| found(value.into()))
            }
            Pick::Entry { name, separators, assign } => {
                let (mut rest, mut count) = (text.as_bytes(), 0);
                while let Some(entry) = next_entry(&mut rest, separators) {
                    count += 1;
                    if count > COMPONENTS {
                        return Err(malformed(
                            &self.places[0],
                            format!("has over {COMPONENTS} entries"),
                        ));
                    }
                    let rest = match name {
                        Some(name) => entry.strip_prefix(name.as_bytes()),
                        None => {
                            memchr::memmem::find(entry, assign.as_bytes()).map(|at| &entry[at..])
                        }
                    };
                    let value = match rest.and_then(|rest| rest.strip_prefix(assign.as_bytes())) {
                        Some([b'"', value @ .., b'"'] | value) => value,
                        None => continue,
                    };
                    found(part_of(text, value).into())?;
                }
                Ok(())
            }
            Pick::Base64Json(path) => {
                let inner = self.base64(text)?;
                let value =
                    json::Reader::default().get(&inner, path)?.map_or(Ok(None), json::text)?;
                value.map_or(Ok(()), |value| found(value.into_owned().into()))
            }
            Pick::Token(..) => self.pick_in(&Token::parse(text)?, found),
        }
    }

    /// As `pick`, for a source that is in a token which is already decoded.
    pub(super) fn pick_in<'a>(
        &self,
        token: &Token,
        found: &mut impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let Pick::Token(segment, paths) = &self.pick else { return Ok(()) };
        paths.iter().try_for_each(|path| {
            let value = token.get(*segment, path)?.map_or(Ok(None), json::text)?;
            value.map_or(Ok(()), |value| found(value.into_owned().into()))
        })
    }

    pub(super) fn base64(&self, text: &str) -> Result<crate::crypto::Signature, Refusal> {
        Encoding::Base64
            .decode(text.as_bytes())
            .ok_or_else(|| malformed(&self.places[0], "is not base64"))
    }

    /// The header's name followed by 1, 2 and so on, up to the limit on signatures.
    pub(crate) fn numbered_places(stem: &HeaderName) -> Vec<Place> {
        let names = (1..=SIGNATURES).filter_map(|number| format!("{stem}{number}").parse().ok());
        names.map(Place::Header).collect()
    }
}

/// Removes the next entry from the start of `rest`, and skips blank ones.
fn next_entry<'a>(rest: &mut &'a [u8], separators: &str) -> Option<&'a [u8]> {
    while !rest.is_empty() {
        let end = match separators.as_bytes() {
            [only] => memchr::memchr(*only, rest),
            several => rest.iter().position(|byte| several.contains(byte)),
        };
        let entry = rest[..end.unwrap_or(rest.len())].trim_ascii();
        *rest = end.map_or(&[], |end| &rest[end + 1..]);
        if !entry.is_empty() {
            return Some(entry);
        }
    }
    None
}

/// Turns `bytes`, a slice of `text`, back into a `str`. Separators are ASCII, so no cut splits a character.
fn part_of<'a>(text: &'a str, bytes: &[u8]) -> &'a str {
    let start = json::offset(text.as_bytes(), bytes);
    text.get(start..start + bytes.len()).unwrap_or_default()
}

pub(super) fn entries<'a>(text: &'a str, separators: &str) -> impl Iterator<Item = &'a str> {
    let mut rest = text.as_bytes();
    std::iter::from_fn(move || next_entry(&mut rest, separators).map(|entry| part_of(text, entry)))
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.pick {
            Pick::Whole => {}
            Pick::Entry { name: None, .. } => f.write_str("an entry in ")?,
            Pick::Entry { name: Some(name), .. } => write!(f, "`{name}` in ")?,
            Pick::Token(segment, paths) => {
                let what = if *segment == Segment::Claims { "claim" } else { "token's" };
                let paths: Vec<_> = paths.iter().map(|path| format!("`{path}`")).collect();
                return write!(f, "the {what} {}", paths.join(" or "));
            }
            Pick::Position { index, .. } => write!(f, "value {} in ", index + 1)?,
            Pick::Base64Json(path) => write!(f, "`{path}` in ")?,
        }
        let shown = if self.numbered { 1 } else { self.places.len() };
        let places: Vec<String> = self.places.iter().take(shown).map(ToString::to_string).collect();
        f.write_str(&places.join(" or "))
    }
}
