//! A compiled template, and the writing of its bytes.

use std::borrow::Cow;

use zeroize::Zeroizing;

use super::{Condition, Filter, Guard, Pairs, Place, Source};
use crate::Refusal;
use crate::request::{RequestView, urlencoded};
use crate::scheme::{MessageInput, Sink};

#[derive(Clone)]
pub(crate) enum Node {
    Text(String),
    Value(Box<Value>),
}

#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) label: String,
    pub(crate) atom: Atom,
    pub(crate) filters: Vec<Filter>,
    /// Written around the value unless it is empty.
    pub(crate) prefix: String,
    pub(crate) suffix: String,
    pub(crate) guards: Vec<Guard>,
}

#[derive(Clone)]
pub(crate) enum Atom {
    Method,
    Host,
    Hostname,
    Origin,
    Url,
    Path,
    Query,
    Target,
    Body,
    KeyId,
    Timestamp,
    Nonce,
    Window,
    Secret,
    Passphrase,
    /// Within the template of one pair.
    Name,
    PairValue,
    Lookup(Place),
    Group(Vec<Node>),
    Pairs(Box<Pairs>),
}

/// One form of a template, and when it applies.
#[derive(Clone, Default)]
pub(crate) struct Case {
    pub(crate) when: Vec<Condition>,
    pub(crate) nodes: Vec<Node>,
}

impl Case {
    /// The first case that applies. The last has no conditions.
    pub(crate) fn choose(cases: &[Self], view: &RequestView<'_>) -> Result<usize, Refusal> {
        if cases.len() < 2 {
            return Ok(0);
        }
        for (index, case) in cases.iter().enumerate() {
            if Condition::all_hold(&case.when, view)? {
                return Ok(index);
            }
        }
        Ok(0)
    }
}

/// Writes templates for one request.
#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    pub(crate) input: &'a MessageInput<'a>,
    /// A signature cannot cover itself, so it is cut out of the query or form that holds it.
    pub(crate) signature: Option<&'a Source>,
    pub(crate) pair: (&'a [u8], &'a [u8]),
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
            // A nested hash streams too, as it may hold the body.
            (Atom::Group(nodes), [Filter::Hash(hash), rest @ ..]) => {
                let mut hasher = hash.plain();
                self.write(nodes, &mut hasher)?;
                (hasher.finish().bytes().to_vec().into(), rest)
            }
            (atom, filters) => (self.resolve(atom)?, filters),
        };
        self.filter(value, &bytes, &bytes, filters, sink)
    }

    fn filter(
        &self,
        value: &Value,
        sent: &[u8],
        bytes: &[u8],
        filters: &[Filter],
        sink: &mut dyn Sink,
    ) -> Result<(), Refusal> {
        if let Some((filter, rest)) = filters.split_first() {
            return match filter.apply(bytes, self.input.secret)? {
                // It may be a secret in another spelling.
                Cow::Owned(owned) => self.filter(value, sent, &Zeroizing::new(owned), rest, sink),
                Cow::Borrowed(same) => self.filter(value, sent, same, rest, sink),
            };
        }
        if self.input.guarded {
            for guard in &value.guards {
                guard.check(&value.label, sent, bytes, self.input.view)?;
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
            Atom::Name => self.pair.0.into(),
            Atom::PairValue => self.pair.1.into(),
            Atom::Lookup(place) => {
                place.read(view)?.unwrap_or_default().into_owned().into_bytes().into()
            }
            Atom::Group(nodes) => {
                let mut bytes = Vec::new();
                self.write(nodes, &mut bytes)?;
                bytes.into()
            }
            Atom::Pairs(pairs) => pairs.render(self)?.into(),
        })
    }

    pub(super) fn signature_places(&self) -> &'a [Place] {
        self.signature.map_or(&[], |source| &source.places)
    }

    pub(super) fn query(&self) -> Cow<'a, [u8]> {
        let query = self.input.view.query.unwrap_or_default().as_bytes();
        let cut = self.signature_places().iter().find_map(|place| match place {
            Place::Query(name) => Some(urlencoded::without(query, name)),
            _ => None,
        });
        cut.unwrap_or(query.into())
    }

    pub(super) fn body(&self) -> Result<Cow<'a, [u8]>, Refusal> {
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
        // A bare `?` that was sent is signed; one that only led to the signature is not.
        if query.is_empty() && view.query != Some("") {
            return view.path.as_bytes().into();
        }
        [view.path.as_bytes(), b"?", &query].concat().into()
    }
}
