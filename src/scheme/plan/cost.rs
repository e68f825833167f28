//! Finds out whether a message reads a body, and whether it does more to it than hash it.

use super::filter::Filter;
use super::template::{Atom, Case, Node, Origin};
use crate::scheme::Components;

pub(crate) fn message_parses_body(message: &[Case]) -> bool {
    message.iter().any(|case| parses_body(&case.nodes, false))
}

/// Whether the case's text depends on the body in any way.
pub(crate) fn case_reads_body(case: &Case) -> bool {
    reads_body(&case.nodes)
}

fn reads_body(nodes: &[Node]) -> bool {
    let has_body = |node: &Node| match node {
        Node::Value(value) if let Atom::Group(nodes) = &value.atom => reads_body(nodes),
        node => matches!(node, Node::Value(value) if matches!(value.atom, Atom::Body)),
    };
    nodes.iter().any(has_body) || parses_body(nodes, false)
}

/// `is_filtered` says that the nodes are in a group that is rewritten before it is hashed.
fn parses_body(nodes: &[Node], is_filtered: bool) -> bool {
    nodes.iter().any(|node| {
        let Node::Value(value) = node else { return false };
        let is_filtered = match value.filters.first() {
            Some(filter) => !matches!(filter, Filter::Hash(_) | Filter::Crc32),
            None => is_filtered,
        };
        match &value.atom {
            Atom::Body => is_filtered,
            Atom::Lookup(place) => place.part() == Components::BODY,
            Atom::Source(source) => source.is_in_body(),
            Atom::Group(nodes) => parses_body(nodes, is_filtered),
            Atom::Pairs(pairs) => {
                pairs.from.iter().any(|origin| match origin {
                    Origin::ListedIn(list) => list.is_in_body(),
                    _ => matches!(origin, Origin::Form | Origin::Json(_)),
                }) || pairs.add.iter().any(|(_, nodes)| parses_body(nodes, true))
            }
            _ => false,
        }
    })
}
