//! Deriving, from the shape of a message, the guards against bytes that move between its fields.

use super::analysis::{of_atom, walk};
use crate::scheme::Components;
use crate::scheme::plan::{Atom, Decode, Filter, Guard, Node, Origin, Pairs, Place, Source, Value};

/// Adds guards to `nodes`, and to `notes` what no guard can close.
pub(super) fn derive(nodes: &mut [Node], notes: &mut Vec<String>) {
    // One value may hold anything, since its neighbours' guards fix where it begins and ends.
    let holds_body = |node: &Node| {
        let mut found = false;
        walk(std::slice::from_ref(node), &mut |value| {
            found |= of_atom(&value.atom).has(Components::BODY)
        });
        found && !as_value(node).is_some_and(is_sealed)
    };
    let last = nodes.iter().rposition(|node| as_value(node).is_some());
    let free = nodes.iter().position(holds_body).or(last).unwrap_or(0);
    for index in 0..nodes.len() {
        let (before, rest) = nodes.split_at_mut(index);
        let Some((Node::Value(value), after)) = rest.split_first_mut() else { continue };
        let (previous, next) = (before.last(), after.first());
        let separator = match index.cmp(&free) {
            std::cmp::Ordering::Less => edge(&value.suffix, next),
            std::cmp::Ordering::Equal => None,
            std::cmp::Ordering::Greater => edge(&value.prefix, previous),
        };
        if let Some(separator) = separator.filter(|separator| can_exclude(value, separator)) {
            value.guards.push(Guard::Excludes(separator));
        }
        let guards =
            against_neighbours(value, previous.and_then(as_value), next.and_then(as_value));
        value.guards.extend(guards);
        notes.extend(next.and_then(as_value).and_then(|next| open_seam(value, next)));
        match &mut value.atom {
            Atom::Group(inner) => derive(inner, notes),
            Atom::Pairs(pairs) => guard_pairs(pairs, &value.label, notes),
            Atom::Query | Atom::Target
                if matches!(
                    value.filters.first(),
                    Some(Filter::Decode(None) | Filter::FormDecode)
                ) =>
            {
                value.guards.push(Guard::DecodedQuery);
                if value.filters.first() == Some(&Filter::Decode(None)) {
                    notes.push("`+` and `%2B` in the query sign alike.".into());
                }
            }
            _ => {}
        }
    }
}

fn as_value(node: &Node) -> Option<&Value> {
    match node {
        Node::Value(value) => Some(value),
        Node::Text(_) => None,
    }
}

fn is_sealed(value: &Value) -> bool {
    value.filters.iter().any(Filter::seals)
}

/// The fixed text on one side of a value.
fn edge(own: &str, neighbour: Option<&Node>) -> Option<String> {
    match neighbour {
        _ if !own.is_empty() => Some(own.to_owned()),
        Some(Node::Text(text)) => Some(text.clone()),
        _ => None,
    }
}

/// A guard must not refuse what honest values of the kind hold anyway.
fn can_exclude(value: &Value, separator: &str) -> bool {
    let usual = match &value.atom {
        Atom::Method => String::new(),
        Atom::KeyId | Atom::Nonce => "-_".into(),
        Atom::Path => "/.-_".into(),
        Atom::Query | Atom::Target => "/.-_?&=%".into(),
        Atom::Host | Atom::Hostname | Atom::Origin | Atom::Url => "/.-_?&=%:".into(),
        Atom::Pairs(pairs) if !pairs.from.iter().any(Origin::is_headers) => {
            let fixed = pairs.each.iter().filter_map(|node| edge("", Some(node)));
            fixed.chain([pairs.join.clone(), ".-_".into()]).collect()
        }
        _ => return false,
    };
    let is_usual = separator.len() == 1
        && separator.chars().all(|c| c.is_ascii_alphanumeric() || usual.contains(c));
    !is_usual && !is_sealed(value)
}

fn is_url_part(value: &Value) -> bool {
    of_atom(&value.atom).has_any(Components::PATH | Components::QUERY) && !is_sealed(value)
}

fn is_plain_body(value: &Value) -> bool {
    matches!(value.atom, Atom::Body) && value.prefix.is_empty() && !is_sealed(value)
}

/// `previous` and `next` are the values that touch this one with no text between.
fn against_neighbours(value: &Value, previous: Option<&Value>, next: Option<&Value>) -> Vec<Guard> {
    let mut guards = Vec::new();
    if matches!(value.atom, Atom::Method) && previous.or(next).is_some() {
        let then_slash = next.is_none_or(|next| matches!(next.atom, Atom::Path | Atom::Target));
        let after_digits = previous.is_none_or(|previous| matches!(previous.atom, Atom::Timestamp));
        guards.push(Guard::PlainMethod(then_slash && after_digits));
    }
    if !value.suffix.is_empty() && is_url_part(value) && next.is_some_and(is_plain_body) {
        guards.push(Guard::OptionalBeforeBody(value.suffix.clone()));
    }
    if let Some(previous) =
        previous.filter(|previous| is_plain_body(value) && previous.suffix.is_empty())
    {
        guards.extend(is_url_part(previous).then_some(Guard::NoBodyOnRead));
        if let Atom::Pairs(pairs) = &previous.atom {
            guards.extend(pairs.from.iter().filter_map(|origin| match origin {
                Origin::Headers(start) => Some(Guard::NotAHeaderLine(start.clone())),
                _ => None,
            }));
        }
    }
    guards
}

/// Says so, if bytes can move between two values that touch.
fn open_seam(left: &Value, right: &Value) -> Option<String> {
    let is_loose = |value: &Value| {
        let loose = Components::PATH
            | Components::QUERY
            | Components::BODY
            | Components::NONCE
            | Components::WINDOW;
        of_atom(&value.atom).has_any(loose) && !is_sealed(value)
    };
    // A path begins with `/`, and a prefix marks a start as well.
    let marked = !left.suffix.is_empty()
        || !right.prefix.is_empty()
        || matches!(right.atom, Atom::Path | Atom::Target);
    (is_loose(left) && is_loose(right) && !marked).then(|| {
        format!(
            "Nothing separates the {} from the {}, so bytes can move between them.",
            left.label, right.label
        )
    })
}

fn guard_pairs(pairs: &mut Pairs, label: &str, notes: &mut Vec<String>) {
    let is_plain = |value: &Value| {
        !is_sealed(value)
            || matches!(value.filters.as_slice(), [Filter::Encode(keep)] if keep.contains(&pairs.join))
    };
    let decoded = pairs.decode != Decode::None
        || pairs.join != "&"
        || pairs.from.iter().any(|origin| matches!(origin, Origin::Json(_)));
    match pairs.each.as_slice() {
        _ if pairs.from.iter().any(Origin::is_headers) => {}
        [Node::Value(_), Node::Text(assign), Node::Value(value)] if !pairs.join.is_empty() => {
            pairs.guarded_assign = (decoded && is_plain(value)).then(|| assign.clone());
        }
        _ => notes.push(format!("Bytes can move between the names and values of the {label}.")),
    }
}

/// Whether guarded `nodes` give each spelling of the nonce signed bytes of its own. When in doubt, no.
pub(super) fn fix_nonce(nodes: &[Node], source: &Source) -> bool {
    let is_fixed = |value: &Value, next: Option<&Node>| {
        let has_end = value.guards.iter().any(|guard| matches!(guard, Guard::Excludes(_)));
        let is_time = matches!((&value.atom, next), (Atom::Timestamp, Some(Node::Text(_))));
        value.filters.is_empty() && (has_end || is_time)
    };
    let values = nodes
        .iter()
        .enumerate()
        .filter_map(|(at, node)| Some((as_value(node)?, nodes.get(at + 1))));
    let mut from_the_start = values.take_while(|(value, next)| is_fixed(value, *next));
    from_the_start.any(|(value, _)| matches!(value.atom, Atom::Nonce))
        || signs_as_sent(nodes, source)
}

/// Whether the value is read from a body or header that is signed as it was sent.
fn signs_as_sent(nodes: &[Node], source: &Source) -> bool {
    let holds = |value: &Value, place: &Place| match (&value.atom, place) {
        (Atom::Body, Place::Form(_) | Place::Json(_)) => value.filters.is_empty(),
        (Atom::Pairs(pairs), Place::Header(name)) => {
            let mut written = pairs.each.iter().filter_map(as_value);
            let gathers = |origin: &Origin| matches!(origin, Origin::Headers(start) if name.as_str().starts_with(start));
            value.filters.is_empty()
                && written.all(|part| matches!(part.atom, Atom::Name) || part.filters.is_empty())
                && pairs.from.iter().any(gathers)
        }
        _ => false,
    };
    nodes.iter().filter_map(as_value).any(|value| match &value.atom {
        Atom::Group(inner) => {
            value.filters.iter().all(Filter::seals) && signs_as_sent(inner, source)
        }
        _ => source.places.iter().all(|place| holds(value, place)),
    })
}
