//! Puts a value into a request at its source.

use super::place::{Place, malformed};
use super::source::{Pick, Source, entries};
use super::token::Token;
use crate::Refusal;
use crate::crypto::Encoding;
use crate::request::{DraftRequest, Multipart, json, urlencoded};

impl Source {
    /// Whether the value sits among the caller's own data, which a signer must not replace.
    pub(crate) fn is_in_payload(&self) -> bool {
        self.is_in_body() && !self.is_in_token() || matches!(self.pick, Pick::Base64Json(_))
    }

    /// Adds `value` to the request, in place of any that is there. In JSON, a number gets no quotes.
    pub(crate) fn put(
        &self,
        draft: &mut DraftRequest,
        value: &str,
        is_number: bool,
    ) -> Result<(), Refusal> {
        self.put_in(&self.places, draft, value, is_number, false)
    }

    /// Adds `value` after the `index` values that are there, if the source has room for it.
    pub(crate) fn put_another(
        &self,
        draft: &mut DraftRequest,
        index: usize,
        value: &str,
    ) -> Result<(), Refusal> {
        match (&self.pick, self.places.get(index..=index)) {
            (Pick::Entry { .. }, _) => self.put_in(&self.places, draft, value, false, true),
            (Pick::Position { .. }, _) if self.repeated => {
                self.put_in(&self.places, draft, value, false, true)
            }
            // Numbered headers are alike. Other places may each be meant for one particular key.
            (_, Some(next)) if self.numbered => self.put_in(next, draft, value, false, false),
            _ => Ok(()),
        }
    }

    fn put_in(
        &self,
        places: &[Place],
        draft: &mut DraftRequest,
        value: &str,
        is_number: bool,
        keeps_entries: bool,
    ) -> Result<(), Refusal> {
        let view = draft.view();
        let mut suitable = places.iter().filter(|place| self.suits(place, &view).unwrap_or(false));
        let in_use = suitable.clone().find(|place| matches!(place.read(&view), Ok(Some(_))));
        let unsuited = || malformed(&places[0], "cannot be in a body of this content type");
        let place = in_use.or(suitable.next()).ok_or_else(unsuited)?;
        let old = place.read(&view)?.unwrap_or_default();
        // A body that is no token yet is the claims of one.
        let old = match place {
            Place::Json(path) if path.is_whole() && old.starts_with('{') => {
                format!(".{}.", Encoding::Base64Url.encode(old.as_bytes())).into()
            }
            _ => old,
        };
        let old = old.strip_prefix(&self.prefix).unwrap_or_default();
        let decoding = self.decoding.as_deref().cloned().unwrap_or_default();
        let old = &decoding.open(old).unwrap_or_default();
        let picked = match &self.pick {
            Pick::Entry { name: Some(name), separators, assign } => entries(old, separators)
                .find_map(|entry| entry.strip_prefix(name)?.strip_prefix(assign)),
            _ => None,
        };
        let value = &*decoding.with_value(picked.unwrap_or_default().trim_matches('"'), value);
        let as_json = |text: &str| {
            if is_number && !self.quoted { text.to_owned() } else { json::string(text) }
        };
        let text = match &self.pick {
            Pick::Whole => value.to_owned(),
            Pick::Position { index, separator } => {
                let mut values: Vec<&str> = old.split(separator.as_str()).collect();
                let index = if keeps_entries { values.len() } else { *index };
                let kept = if self.repeated { 0 } else { values.len() };
                values.resize(kept.max(index + 1), "");
                values[index] = value;
                values.join(separator)
            }
            Pick::Entry { name, separators, assign } => {
                // The signer has already put an entry there that is named after its key.
                let name = name.as_deref().or(old.split(&**assign).next()).unwrap_or_default();
                let (start, quote) =
                    (format!("{name}{assign}"), if self.quoted { "\"" } else { "" });
                let entry = format!("{start}{quote}{value}{quote}");
                let others = entries(old, separators)
                    .filter(|entry| keeps_entries || !entry.starts_with(&start));
                others.chain([entry.as_str()]).collect::<Vec<_>>().join(separators)
            }
            Pick::Base64Json(path) => {
                Encoding::Base64.encode(&json::set(&self.base64(old)?, path, &as_json(value))?)
            }
            Pick::Token(segment, paths) => Token::with(old, *segment, &paths[0], &as_json(value))?,
        };
        let text = format!("{}{}", self.prefix, decoding.close(text));
        match place {
            Place::Header(name) => return draft.set_header(name, &text),
            Place::Query(name) => {
                let query =
                    urlencoded::with(view.query.unwrap_or_default().as_bytes(), name, &text);
                draft.query = Some(String::from_utf8_lossy(&query).into_owned());
            }
            Place::Form(name) => draft.body = urlencoded::with(view.body, name, &text).into(),
            Place::FormData(name) => {
                draft.body = match Multipart::of(&view)? {
                    Some(form) => form.with(name, &text)?.into(),
                    None => urlencoded::with(view.body, name, &text).into(),
                }
            }
            Place::Json(path) if path.is_whole() => draft.body = text.into(),
            Place::Json(path) if text == value => {
                draft.body = json::set(view.body, path, &as_json(value))?.into()
            }
            Place::Json(path) => {
                draft.body = json::set(view.body, path, &json::string(&text))?.into()
            }
        }
        Ok(())
    }
}
