//! Works out which parts of a request a message template covers.

use super::losses::loses_bytes;
use crate::scheme::Components;
use crate::scheme::plan::{
    Atom, Case, Condition, Fields, Filter, Node, Origin, Pairs, Pick, Place, Source, Value,
};

/// Visits every value, including those nested in groups and in tables of pairs.
pub(super) fn walk<'a>(nodes: &'a [Node], visit: &mut impl FnMut(&'a Value)) {
    for node in nodes {
        let Node::Value(value) = node else { continue };
        visit(value);
        walk_inside(value, visit);
    }
}

fn walk_inside<'a>(value: &'a Value, visit: &mut impl FnMut(&'a Value)) {
    match &value.atom {
        Atom::Group(inner) => walk(inner, visit),
        Atom::Pairs(pairs) => {
            walk(&pairs.each, visit);
            pairs.add.iter().for_each(|(_, inner)| walk(inner, visit));
        }
        _ => {}
    }
}

/// Visits the values that reach the message whole, because no filter on or around them loses bytes.
pub(super) fn walk_intact<'a>(
    nodes: &'a [Node],
    fields: &Fields,
    visit: &mut impl FnMut(&'a Value),
) {
    // Each value, with the filters of the parts around it, the innermost first.
    let mut wrapped: Vec<(&Value, &[Filter])> = Vec::new();
    walk(nodes, &mut |value| {
        let around = wrapped.iter().rev().filter(|(inner, _)| std::ptr::eq(*inner, value));
        let filters: Vec<_> = value.filters.iter().chain(around.flat_map(|it| it.1)).collect();
        if !loses_bytes(&value.atom, &filters, &fields.signature) {
            visit(value);
        }
        walk_inside(value, &mut |inner| wrapped.push((inner, &value.filters)));
    });
}

/// The parts that the message reads, whether or not all their bytes reach it.
pub(super) fn reads(message: &[Case]) -> Components {
    let may_list_host = Components::HOST.when(lists(message).next().is_some());
    values(message).iter().fold(may_list_host, |all, value| all | covered_by_atom(&value.atom))
}

/// The values that list signed headers, each with what a signer puts there.
pub(super) fn lists(message: &[Case]) -> impl Iterator<Item = (&Source, Option<&str>)> {
    let tables = values(message).into_iter().filter_map(|value| match &value.atom {
        Atom::Pairs(pairs) => Some(pairs),
        _ => None,
    });
    tables.flat_map(|pairs| {
        pairs.from.iter().filter_map(|origin| match origin {
            Origin::ListedIn(list) => Some((&**list, pairs.usual_list.as_deref())),
            _ => None,
        })
    })
}

pub(super) fn values(cases: &[Case]) -> Vec<&Value> {
    let mut all = Vec::new();
    cases.iter().for_each(|case| walk(&case.nodes, &mut |value| all.push(value)));
    all
}

/// What a message signs.
#[derive(Default)]
struct Signed<'a> {
    parts: Components,
    places: Vec<&'a Place>,
    sources: Vec<&'a Source>,
    pair_lists: Vec<&'a Pairs>,
    has_token: bool,
}

impl<'a> Signed<'a> {
    fn by(nodes: &'a [Node], fields: &Fields) -> Self {
        let mut signed = Self::default();
        walk_intact(nodes, fields, &mut |value| match &value.atom {
            Atom::Pairs(pairs) if !signs_pairs(pairs, fields) => {}
            atom => {
                signed.parts |= covered_by_atom(atom);
                match atom {
                    Atom::Lookup(place) => signed.places.push(place),
                    Atom::Source(source) => signed.sources.push(source),
                    Atom::Pairs(pairs) => signed.pair_lists.push(pairs),
                    Atom::Token => signed.has_token = true,
                    _ => {}
                }
            }
        });
        signed
    }

    fn has(&self, source: &Source, fields: &Fields) -> bool {
        let is_signed = |place| {
            self.places.contains(&place)
                || self.pair_lists.iter().any(|it| includes_place(it, place))
        };
        self.has_token && source.is_in_token()
            || source.places.iter().all(is_signed)
            || self.sources.contains(&source)
            || source.shares_list_with(&fields.signature)
                && self.pair_lists.iter().any(|pairs| includes_entry(pairs, source))
    }
}

pub(super) fn covers(nodes: &[Node], fields: &Fields) -> Components {
    let signed = Signed::by(nodes, fields);
    let credentials = fields.credentials().filter(|(field, _)| *field != Components::PASSPHRASE);
    credentials
        .fold(signed.parts, |all, (field, source)| all | field.when(signed.has(source, fields)))
}

/// Whether the message signs this value, by itself or as a piece of the query or the body.
pub(super) fn signs(nodes: &[Node], fields: &Fields, source: &Source) -> bool {
    let covers = with_carried(covers(nodes, fields), fields);
    Signed::by(nodes, fields).has(source, fields)
        || source.places.iter().all(|place| covers.has_any(place.part()))
}

/// The parts that the atom itself covers. Values nested in it do not count.
pub(super) fn covered_by_atom(atom: &Atom) -> Components {
    let (origin, target) =
        (Components::PROTOCOL | Components::HOST, Components::PATH | Components::QUERY);
    match atom {
        Atom::Method => Components::METHOD,
        Atom::Protocol => Components::PROTOCOL,
        Atom::Host | Atom::Hostname => Components::HOST,
        Atom::Origin => origin,
        Atom::Url => origin | target,
        Atom::Path => Components::PATH,
        Atom::Query => Components::QUERY,
        Atom::Target => target,
        Atom::Body => Components::BODY,
        Atom::KeyId => Components::KEY_ID,
        Atom::Timestamp => Components::TIMESTAMP,
        Atom::Nonce => Components::NONCE,
        Atom::Window => Components::WINDOW,
        Atom::Secret => Components::SECRET,
        Atom::Passphrase => Components::PASSPHRASE,
        Atom::Pairs(pairs) if pairs.except.is_empty() && signs_values(pairs) => {
            let from = |origin| pairs.from.contains(&origin);
            Components::QUERY.when(from(Origin::Query))
                | Components::BODY.when(from(Origin::Form) || from(Origin::Json(None)))
        }
        _ => Components::NONE,
    }
}

/// Whether every name and every value reaches the message whole.
pub(super) fn signs_pairs(pairs: &Pairs, fields: &Fields) -> bool {
    let (mut has_name, mut has_value) = (false, false);
    walk_intact(&pairs.each, fields, &mut |value| {
        has_name |= matches!(value.atom, Atom::Name);
        has_value |= matches!(value.atom, Atom::PairValue);
    });
    has_value && (has_name || pairs.from.iter().all(Origin::is_headers))
}

fn signs_values(pairs: &Pairs) -> bool {
    let mut signs = false;
    walk(&pairs.each, &mut |value| signs |= matches!(value.atom, Atom::PairValue));
    signs
}

fn includes_entry(pairs: &Pairs, source: &Source) -> bool {
    let Pick::Entry { name: Some(name), .. } = &source.pick else { return false };
    let has = |origin: &Origin| matches!(origin, Origin::Entries(start) if name.starts_with(start));
    pairs.from.iter().any(has) && !pairs.except.contains(name)
}

fn includes_place(pairs: &Pairs, place: &Place) -> bool {
    let kept = |name: &str| !pairs.except.iter().any(|except| except == name);
    pairs.from.iter().any(|origin| match (origin, place) {
        (Origin::Headers(start), Place::Header(name)) => {
            name.as_str().starts_with(start) && kept(name.as_str())
        }
        // Each request is checked for whether the sender really listed the header.
        (Origin::Listed(_), Place::Header(name)) => kept(name.as_str()),
        (Origin::Query, Place::Query(name)) | (Origin::Form, Place::Form(name)) => kept(name),
        (Origin::Json(parent), Place::Json(path)) => {
            path.name_within(parent.as_ref()).is_some_and(kept)
        }
        _ => false,
    })
}

/// Adds to `covers` the credentials that can be sent inside a covered part, such as a timestamp in
/// a signed body. A signed digest covers the body.
pub(super) fn with_carried(mut covers: Components, fields: &Fields) -> Components {
    for (field, source) in
        fields.credentials().filter(|(field, _)| *field != Components::PASSPHRASE)
    {
        covers |= field.when(source.places.iter().any(|place| covers.has_any(place.part())));
    }
    covers | Components::BODY.when(covers.has(Components::DIGEST))
}

/// Whether this case can match only requests with no body, given the `earlier` cases.
pub(super) fn has_no_body(case: &Case, earlier: &[Case]) -> bool {
    let has_body = Condition::HasBody(true);
    let takes_those_with_body = |other: &Case| {
        other.when.contains(&has_body)
            && other.when.iter().all(|it| *it == has_body || case.when.contains(it))
    };
    case.when.contains(&Condition::HasBody(false)) || earlier.iter().any(takes_those_with_body)
}

/// Whether a filter, such as `lower`, can turn different nonces into the same signed bytes.
pub(super) fn normalizes_nonce(message: &[Case]) -> bool {
    values(message)
        .into_iter()
        .filter(|value| !value.filters.iter().all(Filter::rules_out_separators))
        .any(|value| {
            let mut holds = matches!(value.atom, Atom::Nonce);
            if let Atom::Group(inner) = &value.atom {
                walk(inner, &mut |value| holds |= matches!(value.atom, Atom::Nonce));
            }
            holds
        })
}

/// Whether every case signs the body's bytes as they were sent.
pub(super) fn signs_raw_body(message: &[Case]) -> bool {
    let is_raw_body = |node: &Node| matches!(node, Node::Value(value) if matches!(value.atom, Atom::Body) && value.filters.is_empty());
    message.iter().all(|case| case.nodes.iter().any(is_raw_body))
}
