//! Derives guards from the shape of a message.
//!
//! A message joins several fields. If bytes can move from one field to the next without changing
//! the joined text, two different requests have the same signature: `a.b` + `.` + `c` signs like
//! `a` + `.` + `b.c`. A guard refuses the values that make this possible.

use super::analysis::{covered_by_atom, walk};
use crate::scheme::Components;
use crate::scheme::plan::{Atom, Decode, Filter, Guard, Node, Origin, Pairs, Place, Source, Value};

/// Adds guards to `nodes`. Each ambiguity that no guard can prevent is described in `notes`.
pub(super) fn derive(nodes: &mut [Node], notes: &mut Vec<String>) {
    // One value needs no guard, because the guards of the others fix where it begins and ends. That
    // is the body if there is one, and otherwise the last value.
    let holds_body = |node: &Node| {
        let mut found = false;
        walk(std::slice::from_ref(node), &mut |value| {
            found |= covered_by_atom(&value.atom).has(Components::BODY)
        });
        found && !as_value(node).is_some_and(is_encoded_or_hashed)
    };
    let last = nodes.iter().rposition(|node| as_value(node).is_some());
    let unguarded = nodes.iter().position(holds_body).or(last).unwrap_or(0);
    for index in 0..nodes.len() {
        let (before, rest) = nodes.split_at_mut(index);
        let Some((Node::Value(value), after)) = rest.split_first_mut() else { continue };
        let (previous, next) = (before.last(), after.first());
        let separator = match index.cmp(&unguarded) {
            std::cmp::Ordering::Less => adjacent_text(&value.suffix, next),
            std::cmp::Ordering::Equal => None,
            std::cmp::Ordering::Greater => adjacent_text(&value.prefix, previous),
        };
        if let Some(separator) = separator.filter(|separator| can_exclude(value, separator)) {
            value.guards.push(Guard::Excludes(separator));
        }
        let guards =
            guards_for_adjacent(value, previous.and_then(as_value), next.and_then(as_value));
        value.guards.extend(guards);
        notes.extend(next.and_then(as_value).and_then(|next| unseparated_note(value, next)));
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

fn is_encoded_or_hashed(value: &Value) -> bool {
    value.filters.iter().any(Filter::rules_out_separators)
}

/// The fixed text on one side of a value: its own prefix or suffix, or else the text next to it.
fn adjacent_text(own: &str, neighbour: Option<&Node>) -> Option<String> {
    match neighbour {
        _ if !own.is_empty() => Some(own.to_owned()),
        Some(Node::Text(text)) => Some(text.clone()),
        _ => None,
    }
}

/// Whether the value can be forbidden to contain `separator`. It cannot if honest values of its
/// kind usually contain it, as a path does `/`.
fn can_exclude(value: &Value, separator: &str) -> bool {
    let usual = match &value.atom {
        Atom::Method => String::new(),
        Atom::Source(_) => "-_./=+;,".into(),
        Atom::KeyId | Atom::Nonce => "-_".into(),
        Atom::Path => "/.-_".into(),
        Atom::Query | Atom::Target => "/.-_?&=%".into(),
        Atom::Host | Atom::Hostname | Atom::Origin | Atom::Url => "/.-_?&=%:".into(),
        Atom::Pairs(pairs) if !pairs.from.iter().any(Origin::is_headers) => {
            let fixed = pairs.each.iter().filter_map(|node| adjacent_text("", Some(node)));
            fixed.chain([pairs.join.clone(), ".-_".into()]).collect()
        }
        _ => return false,
    };
    let is_usual = separator.len() == 1
        && separator.chars().all(|c| c.is_ascii_alphanumeric() || usual.contains(c));
    !is_usual && !is_encoded_or_hashed(value)
}

fn is_url_part(value: &Value) -> bool {
    covered_by_atom(&value.atom).has_any(Components::PATH | Components::QUERY)
        && !is_encoded_or_hashed(value)
}

fn is_plain_body(value: &Value) -> bool {
    matches!(value.atom, Atom::Body) && value.prefix.is_empty() && !is_encoded_or_hashed(value)
}

/// `previous` and `next` are the values that touch this one with no text between.
fn guards_for_adjacent(
    value: &Value,
    previous: Option<&Value>,
    next: Option<&Value>,
) -> Vec<Guard> {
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

/// Returns a note for the coverage report if bytes can move between two adjacent values.
fn unseparated_note(left: &Value, right: &Value) -> Option<String> {
    let is_free_form = |value: &Value| {
        let loose = Components::PATH
            | Components::QUERY
            | Components::BODY
            | Components::NONCE
            | Components::WINDOW;
        covered_by_atom(&value.atom).has_any(loose) && !is_encoded_or_hashed(value)
    };
    // The boundary is marked by a suffix, a prefix, or the `/` that starts a path.
    let marked = !left.suffix.is_empty()
        || !right.prefix.is_empty()
        || matches!(right.atom, Atom::Path | Atom::Target);
    (is_free_form(left) && is_free_form(right) && !marked).then(|| {
        format!(
            "Nothing separates the {} from the {}, so bytes can move between them.",
            left.label, right.label
        )
    })
}

fn guard_pairs(pairs: &mut Pairs, label: &str, notes: &mut Vec<String>) {
    let is_plain = |value: &Value| {
        !is_encoded_or_hashed(value)
            || matches!(value.filters.as_slice(), [Filter::Encode(keep)] if keep.contains(&pairs.join))
    };
    let decoded = pairs.decode != Decode::None
        || pairs.join != "&"
        || pairs.from.iter().any(|origin| matches!(origin, Origin::Json(_) | Origin::Entries(_)));
    match pairs.each.as_slice() {
        _ if pairs.from.iter().any(Origin::is_headers) => {}
        [Node::Value(_), Node::Text(assign), Node::Value(value)] if !pairs.join.is_empty() => {
            pairs.guarded_assign = (decoded && is_plain(value)).then(|| assign.clone());
        }
        _ => notes.push(format!("Bytes can move between the names and values of the {label}.")),
    }
}

/// Whether changing the nonce's text always changes the signed bytes, given the guards in `nodes`.
/// The answer is `false` when that cannot be proved.
pub(super) fn nonce_is_unambiguous(nodes: &[Node], source: &Source) -> bool {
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
            value.filters.iter().all(Filter::rules_out_separators) && signs_as_sent(inner, source)
        }
        _ => source.places.iter().all(|place| holds(value, place)),
    })
}
