//! Writes a template's bytes for one request.

use std::borrow::Cow;

use zeroize::Zeroizing;

use super::filter::Filter;
use super::guard::check_pair;
use super::pairs::{Pair, gather, sort};
use super::place::Place;
use super::source::Source;
use super::template::{Atom, Case, Node, Pairs, Value};
use crate::Refusal;
use crate::request::limits::{FLATTENED_DEPTH, PARAMETERS};
use crate::request::{json, urlencoded};
use crate::scheme::{MessageInput, Sink};

#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    input: &'a MessageInput<'a>,
    /// A signature cannot cover itself, so it is cut out of the query or form that holds it.
    signature: Option<&'a Source>,
    /// The name and value of the pair that is being written, if any.
    pair: (&'a [u8], &'a [u8]),
}

impl<'a> Writer<'a> {
    pub(crate) fn new(input: &'a MessageInput<'a>, signature: Option<&'a Source>) -> Self {
        Self { input, signature, pair: (&[], &[]) }
    }

    pub(crate) fn write(&self, nodes: &[Node], sink: &mut dyn Sink) -> Result<(), Refusal> {
        for node in nodes {
            match node {
                Node::Text(text) => sink.put("", text.as_bytes()),
                Node::Value(value) => self.write_value(value, sink)?,
            }
        }
        Ok(())
    }

    /// The bytes of whichever case applies.
    pub(crate) fn render(&self, cases: &[Case]) -> Result<Vec<u8>, Refusal> {
        let mut bytes = Vec::new();
        if let Some(case) = cases.get(Case::choose(cases, self.input.view)?) {
            self.write(&case.nodes, &mut bytes)?;
        }
        Ok(bytes)
    }

    fn write_value(&self, value: &Value, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let (bytes, filters) = match (&value.atom, value.filters.as_slice()) {
            // A hashed group may hold the body, so it is fed to the hash without being copied.
            (Atom::Group(nodes), [Filter::Hash(hash), rest @ ..]) => {
                let mut hasher = hash.plain();
                self.write(nodes, &mut hasher)?;
                (hasher.finish().bytes().to_vec().into(), rest)
            }
            (atom, filters) => (self.resolve(atom)?, filters),
        };
        self.filter(value, &bytes, &bytes, filters, sink)
    }

    /// Applies the filters one by one, then checks the guards and writes the result. `sent` is the
    /// value before any filter.
    fn filter(
        &self,
        value: &Value,
        sent: &[u8],
        bytes: &[u8],
        filters: &[Filter],
        sink: &mut dyn Sink,
    ) -> Result<(), Refusal> {
        if let Some((filter, rest)) = filters.split_first() {
            let is_keyed = |filter: &Filter| matches!(filter, Filter::Hmac(..));
            let is_public = matches!(value.atom, Atom::Body) && !value.filters.iter().any(is_keyed);
            return match filter.apply(bytes, self.input)? {
                // The result may be the secret in another encoding, so it is wiped.
                Cow::Owned(owned) if !is_public => {
                    self.filter(value, sent, &Zeroizing::new(owned), rest, sink)
                }
                result => self.filter(value, sent, &result, rest, sink),
            };
        }
        if self.input.guarded {
            for guard in &value.guards {
                guard.check(value, sent, bytes, self.input.view)?;
            }
        }
        if !bytes.is_empty() && !value.prefix.is_empty() {
            sink.put("", value.prefix.as_bytes());
        }
        sink.put(&value.label, bytes);
        if !bytes.is_empty() && !value.suffix.is_empty() {
            sink.put("", value.suffix.as_bytes());
        }
        Ok(())
    }

    fn resolve(&self, atom: &Atom) -> Result<Cow<'a, [u8]>, Refusal> {
        let MessageInput { view, credentials, .. } = *self.input;
        let text = |text: Option<&'a str>| Cow::Borrowed(text.unwrap_or_default().as_bytes());
        let origin =
            || Ok::<_, Refusal>(format!("{}://{}", view.protocol()?, view.host()?).into_bytes());
        Ok(match atom {
            Atom::Method => text(Some(view.method)),
            Atom::Protocol => text(Some(view.protocol()?)),
            Atom::Host => text(Some(view.host()?)),
            Atom::Hostname => text(Some(view.host_and_port()?.0)),
            Atom::Origin => origin()?.into(),
            Atom::Url => [&origin()?, &*self.target()].concat().into(),
            Atom::Path => text(Some(view.path)),
            Atom::Query => self.query(),
            Atom::Target => self.target(),
            Atom::Body => self.body()?,
            Atom::KeyId => text(credentials.key_id.as_deref()),
            Atom::Timestamp => {
                text(credentials.timestamp.as_ref().map(|timestamp| &*timestamp.text))
            }
            Atom::Nonce => text(credentials.nonce.as_deref()),
            Atom::Window => text(credentials.extras().window.as_ref().map(|(text, _)| &**text)),
            Atom::Secret => self.input.secret.into(),
            Atom::Passphrase => self.input.passphrase.into(),
            Atom::Token => text(credentials.extras().base.first().map(|(_, signed)| &**signed)),
            Atom::Name => self.pair.0.into(),
            Atom::PairValue => self.pair.1.into(),
            Atom::Lookup(place) => {
                place.read(view)?.unwrap_or_default().into_owned().into_bytes().into()
            }
            Atom::Source(source) => {
                source.one(view)?.unwrap_or_default().0.into_owned().into_bytes().into()
            }
            Atom::Group(nodes) => {
                let mut bytes = Vec::new();
                self.write(nodes, &mut bytes)?;
                bytes.into()
            }
            Atom::Pairs(pairs) => self.render_pairs(pairs)?.into(),
        })
    }

    fn render_pairs(&self, spec: &Pairs) -> Result<Vec<u8>, Refusal> {
        let (input, query, body) = (self.input, self.query(), self.body()?);
        let flatten = |raw: &[u8]| self.flatten(spec, raw, 1);
        let mut pairs = gather(spec, input.view, &query, &body, self.signature, flatten)?;
        let assign = spec.guarded_assign.as_ref().filter(|_| input.guarded);
        let guard = |name: &[u8], value: &[u8]| {
            assign.map_or(Ok(()), |assign| check_pair(name, value, assign, &spec.join))
        };
        pairs.iter().try_for_each(|(name, value)| guard(name, value))?;
        for (name, nodes) in &spec.add {
            let mut value = Vec::new();
            self.write(nodes, &mut value)?;
            // The secret and the passphrase are not guarded, because a refusal would tell a sender
            // something about them.
            if ![input.secret, input.passphrase].contains(&&*value) {
                guard(name.as_bytes(), &value)?;
            }
            pairs.push((name.as_bytes().into(), value.into()));
        }
        self.join(spec, pairs)
    }

    /// The text of a value that is `depth` levels down in JSON. An object is its own pairs, and an
    /// array is its elements.
    fn flatten(&self, spec: &Pairs, raw: &[u8], depth: usize) -> Result<Vec<u8>, Refusal> {
        let inner = |raw| self.flatten(spec, raw, depth + 1);
        match raw.first() {
            Some(b'{' | b'[') if depth == FLATTENED_DEPTH => {
                Err(json::malformed(format!("it is nested over {FLATTENED_DEPTH} deep")))
            }
            Some(b'{') => {
                let pair =
                    |(name, raw): (String, _)| Ok((name.into_bytes().into(), inner(raw)?.into()));
                let pairs = json::members(raw)?.into_iter().map(pair);
                self.join(spec, pairs.collect::<Result<_, Refusal>>()?)
            }
            Some(b'[') => match json::Reader::default().elements(raw, PARAMETERS + 1)? {
                Some(all) if all.len() <= PARAMETERS => {
                    let all = all.into_iter().map(inner).collect::<Result<Vec<_>, _>>()?;
                    Ok(all.join(spec.join.as_bytes()))
                }
                _ => Err(json::malformed(format!("an array has over {PARAMETERS} elements"))),
            },
            _ => Ok(json::text(raw)?.map_or(raw.into(), |text| text.as_bytes().into())),
        }
    }

    /// Sorts the pairs, and writes them with the separator between.
    fn join(&self, spec: &Pairs, mut pairs: Vec<Pair<'_>>) -> Result<Vec<u8>, Refusal> {
        let write_pair = |(name, value): &Pair<'_>, nodes: &[Node], text: &mut Vec<u8>| {
            Writer { pair: (name, value), ..*self }.write(nodes, text)
        };
        // A pair that cannot be written fails again below, where the error is returned.
        sort(spec, &mut pairs, self.input.sorts, |pair, nodes| {
            let mut text = Vec::new();
            write_pair(pair, nodes, &mut text).map(|()| text).ok()
        });
        let mut text = Vec::with_capacity(256);
        for (index, pair) in pairs.iter().enumerate() {
            if index > 0 {
                text.extend_from_slice(spec.join.as_bytes());
            }
            write_pair(pair, &spec.each, &mut text)?;
        }
        Ok(text)
    }

    fn signature_places(&self) -> &'a [Place] {
        self.signature.map_or(&[], |source| &source.places)
    }

    fn query(&self) -> Cow<'a, [u8]> {
        let query = self.input.view.query.unwrap_or_default().as_bytes();
        let cut = self.signature_places().iter().find_map(|place| match place {
            Place::Query(name) => Some(urlencoded::without(query, name)),
            _ => None,
        });
        cut.unwrap_or(query.into())
    }

    fn body(&self) -> Result<Cow<'a, [u8]>, Refusal> {
        let view = self.input.view;
        for place in self.signature_places() {
            if let Place::Form(name) = place
                && !view.is_json()?
            {
                return Ok(urlencoded::without(view.body, name));
            }
        }
        Ok(view.body.into())
    }

    fn target(&self) -> Cow<'a, [u8]> {
        let (view, query) = (self.input.view, self.query());
        // A bare `?` is signed if it was sent so. It is not signed if the query held only the signature.
        if query.is_empty() && view.query != Some("") {
            return view.path.as_bytes().into();
        }
        [view.path.as_bytes(), b"?", &query].concat().into()
    }
}
