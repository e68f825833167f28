//! Finds out whether a plan does more to a body than hash it.

use super::compiled::Plan;
use super::condition::Condition;
use super::filter::Filter;
use super::template::{Atom, Node, Origin};
use crate::scheme::Components;

impl Plan {
    pub(super) fn parses_or_rewrites_body(&self) -> bool {
        let mut conditions = self.message.iter().flat_map(|case| &case.when);
        self.fields.sources().any(|source| source.is_in_body())
            || conditions.any(|it| Condition::source(it).is_some_and(|source| source.is_in_body()))
            || self.message.iter().any(|case| parses_body(&case.nodes, false))
    }
}

/// `is_filtered` says that the nodes are in a group that is rewritten before it is hashed.
fn parses_body(nodes: &[Node], is_filtered: bool) -> bool {
    nodes.iter().any(|node| {
        let Node::Value(value) = node else { return false };
        let is_filtered = match value.filters.first() {
            Some(filter) => !matches!(filter, Filter::Hash(_)),
            None => is_filtered,
        };
        match &value.atom {
            Atom::Body => is_filtered,
            Atom::Lookup(place) => place.part() == Components::BODY,
            Atom::Group(nodes) => parses_body(nodes, is_filtered),
            Atom::Pairs(pairs) => {
                pairs.from.iter().any(|origin| matches!(origin, Origin::Form | Origin::Json(_)))
                    || pairs.add.iter().any(|(_, nodes)| parses_body(nodes, true))
            }
            _ => false,
        }
    })
}
