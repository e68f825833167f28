//! Reads a definition's credentials from a request.

use std::borrow::Cow;

use http::HeaderName;

use super::place::malformed;
use super::token::Token;
use super::{Case, ClosedBody, Condition, Constant, Nonce, Plan, SentAlgorithm, Source, pairs};
use crate::crypto::{Encoding, Method};
use crate::request::limits::{CHAIN, SIGNATURES};
use crate::request::{RequestView, urlencoded};
use crate::scheme::{Components, Credentials, MessageInput, Timestamp, plain_number};
use crate::text::quoted;
use crate::{Reason, Refusal};

/// Reads fields, and keeps track of which of them the signature covers.
struct Reader<'p, 'a> {
    plan: &'p Plan,
    view: &'p RequestView<'a>,
    token: Option<&'p Token>,
    covers: Components,
    /// The last header that was read. One header often holds several credentials.
    last: Option<(&'p HeaderName, Option<&'a str>)>,
}

fn missing(source: &Source) -> Refusal {
    Reason::IncompleteCredentials.because(format!("The request lacks {source}."))
}

impl<'p, 'a> Reader<'p, 'a> {
    /// As [`Source::each`], but it does not look the same header up twice in a row.
    fn each(
        &mut self,
        source: &'p Source,
        mut found: impl FnMut(Cow<'a, str>) -> Result<(), Refusal>,
    ) -> Result<Components, Refusal> {
        if let Some(token) = self.token.filter(|_| source.is_in_token()) {
            return source.pick_in(token, &mut found).map(|()| Components::NONE);
        }
        let Some(name) = source.only_header() else { return source.each(self.view, found) };
        let text = match self.last {
            Some((last, text)) if last == name => text,
            _ => self.view.header(name)?,
        };
        self.last = Some((name, text));
        text.map_or(Ok(()), |text| source.pick(text, &mut found)).map(|()| Components::NONE)
    }

    /// The value, and the part of the request that held it.
    fn one(&mut self, source: &'p Source) -> Result<(Option<Cow<'a, str>>, Components), Refusal> {
        let mut value = None;
        let place = self.each(source, |found| source.keep_one(&mut value, found))?;
        Ok((value, place))
    }

    fn optional(
        &mut self,
        field: Components,
        source: &'p Source,
    ) -> Result<Option<Cow<'a, str>>, Refusal> {
        let (Some(value), place) = self.one(source)? else { return Ok(None) };
        self.covers |= field.when(self.covers.has_any(place));
        let must_be_signed = (Components::TIMESTAMP | Components::NONCE | Components::WINDOW)
            .without(self.plan.unsigned);
        if must_be_signed.has(field) && !self.covers.has(field) {
            return Err(Reason::InsufficientCoverage.because(format!(
                "The signature does not cover {source} where this request has it."
            )));
        }
        Ok(Some(value))
    }

    fn required(&mut self, field: Components, source: &'p Source) -> Result<Cow<'a, str>, Refusal> {
        self.optional(field, source)?.ok_or_else(|| missing(source))
    }

    fn nonce(&mut self, nonce: &'p Nonce) -> Result<Option<Cow<'a, str>>, Refusal> {
        let Nonce { source, lengths, .. } = nonce;
        let Some(text) = self.optional(Components::NONCE, source)? else {
            return if nonce.optional { Ok(None) } else { Err(missing(source)) };
        };
        if !lengths.contains(&text.chars().count()) {
            let (min, max) = (lengths.start(), lengths.end());
            return Err(malformed(source, format!("must have {min} to {max} characters")));
        }
        match nonce.increases_to {
            Some(max)
                if plain_number(&text).and(text.parse::<u64>().ok()).is_none_or(|n| n > max) =>
            {
                Err(malformed(source, format!("must be a number up to {max} with no leading zero")))
            }
            _ => Ok(Some(text)),
        }
    }

    /// The key fixes the algorithm. This only lets a request that names another be refused.
    fn algorithm(&mut self, field: &'p SentAlgorithm) -> Result<Method, Refusal> {
        let SentAlgorithm { source, names } = field;
        let sent = self.one(source)?.0.ok_or_else(|| missing(source))?;
        let method = names.iter().find(|(name, _)| *name == sent).map(|(_, method)| *method);
        method.ok_or_else(|| {
            let names: Vec<_> = names.iter().map(|(name, _)| quoted(name)).collect();
            let (sent, names) = (quoted(&sent), names.join(" or "));
            Reason::BadSignature
                .because(format!("The algorithm in {source} is {sent}, and must be {names}."))
        })
    }

    fn chain(&mut self, source: &'p Source) -> Result<Vec<Vec<u8>>, Refusal> {
        let text = self.one(source)?.0.ok_or_else(|| missing(source))?;
        let decode = |text: &String| Some(Encoding::Base64.decode(text.as_bytes())?.into_vec());
        let list = serde_json::from_str::<Vec<String>>(&text).ok();
        let list = list.filter(|list| (1..=CHAIN).contains(&list.len()));
        list.and_then(|list| list.iter().map(decode).collect()).ok_or_else(|| {
            malformed(source, format!("must be an array of 1 to {CHAIN} certificates in base64"))
        })
    }

    fn constant(&self, Constant { source, value, optional }: &Constant) -> Result<(), Refusal> {
        match source.one(self.view)? {
            Some((sent, _)) if sent != *value => {
                Err(malformed(source, format!("must be {value:?}")))
            }
            None if !optional => Err(missing(source)),
            _ => Ok(()),
        }
    }
}

impl Plan {
    pub(super) fn read_credentials<'a>(
        &self,
        view: &RequestView<'a>,
        read: &mut Credentials<'a>,
    ) -> Result<(), Refusal> {
        let fields = &self.fields;
        let case = Case::choose(&self.message, view)?;
        let token = fields.token.as_ref().map(|it| it.read(view, read.extras_mut())).transpose()?;
        let (token, covers) = (token.as_ref(), self.covers[case]);
        let mut reader = Reader { plan: self, view, token, covers, last: None };
        read.case = case;
        if let Some(field) = &fields.algorithm {
            read.extras_mut().method = Some(reader.algorithm(field)?);
        }
        reader.each(&fields.signature, |signature| {
            if read.signatures.len() == SIGNATURES {
                return Err(malformed(
                    &fields.signature,
                    format!("has over {SIGNATURES} signatures"),
                ));
            }
            read.signatures.push(signature);
            Ok(())
        })?;
        if let Some(source) = &fields.key_id {
            read.key_id = Some(reader.required(Components::KEY_ID, source)?);
        }
        if let Some(field) = &fields.timestamp {
            let text = reader.required(Components::TIMESTAMP, &field.source)?;
            read.timestamp = Some(Timestamp::read(text, &field.units, field.fraction)?);
        }
        if let Some(nonce) = &fields.nonce {
            read.nonce = reader.nonce(nonce)?;
        }
        if let Some(field) = &fields.window
            && let Some(text) = reader.optional(Components::WINDOW, &field.source)?
        {
            let fault = || malformed(&field.source, format!("must be {}", field.unit.describe()));
            let millis = field.unit.parse(&text, true).ok_or_else(fault)?;
            read.extras_mut().window = Some((text.into_owned(), millis));
        }
        // A signer reads the request back before it has added the passphrase.
        if let Some((source, _)) =
            fields.passphrase.as_ref().filter(|_| !read.signatures.is_empty())
        {
            let (sent, _) = source.one(view)?.ok_or_else(|| missing(source))?;
            read.extras_mut().passphrase = Some(sent.into_owned().into());
        }
        if let Some(field) = &fields.digest
            && let Some(text) = reader.optional(Components::DIGEST, &field.source)?
        {
            let digest = field.encoding.decode(text.as_bytes());
            let digest = digest.ok_or_else(|| malformed(&field.source, "is not a digest"))?;
            read.extras_mut().digests.push((field.hash, digest));
            read.extras_mut().digests_sorted_json = field.is_of_sorted_json;
            reader.covers |= Components::BODY.when(reader.covers.has(Components::DIGEST));
        }
        fields.constants.iter().try_for_each(|constant| reader.constant(constant))?;
        self.check_list(view)?;
        if let Some(source) = &fields.chain {
            read.extras_mut().chain = reader.chain(source)?;
        }
        read.covers = reader.covers.without(Components::BODY.when(self.has_other_fields(view)?));
        // The rules come first, because the place of a key may depend on a value that they check.
        let input = MessageInput::redacted(view, read);
        let mut by_rules = Components::NONE;
        if let Err(refusal) = self
            .rules
            .iter()
            .try_for_each(|rule| rule.check(&input, token).map(|it| by_rules |= it))
            && !self.tests.iter().any(|when| Condition::all_hold(when, view).unwrap_or(false))
        {
            return Err(refusal);
        }
        let mut key_url = fields.key_url.iter().filter(|field| !field.only_when_fetched);
        key_url.try_for_each(|field| field.read(&input).map(drop))?;
        read.covers |= by_rules;
        Ok(())
    }

    /// Whether a body that must have only certain fields has another.
    fn has_other_fields(&self, view: &RequestView<'_>) -> Result<bool, Refusal> {
        Ok(match &self.closed_body {
            None => false,
            Some(ClosedBody::Json(names)) => !view.json.has_only(view.body, names)?,
            Some(ClosedBody::Form(names)) => urlencoded::pairs(view.body)?
                .any(|(sent, _)| !names.iter().any(|name| urlencoded::spells(sent, name))),
        })
    }

    /// A sender that lists the signed headers must list those that hold its credentials.
    fn check_list(&self, view: &RequestView<'_>) -> Result<(), Refusal> {
        let Some(list) = &self.header_list else { return Ok(()) };
        let listed = pairs::listed(view, list)?;
        let mut needed = self.listed_credentials().filter(|name| view.headers.contains_key(*name));
        match needed.find(|name| !listed.contains(name)) {
            Some(name) => Err(Reason::InsufficientCoverage
                .because(format!("The {list} header must list {name}."))),
            None => Ok(()),
        }
    }

    pub(super) fn listed_credentials(&self) -> impl Iterator<Item = &HeaderName> {
        let signed = self.fields.credentials().filter(|(part, _)| *part != Components::PASSPHRASE);
        signed.flat_map(|(_, source)| source.headers())
    }
}
