//! Chooses the route for a path, and refuses a path that a server could place in another route.
//!
//! The path is forwarded unchanged, and servers differ in how they normalise it: what they decode,
//! merge and resolve, and in which order. Every variant that they can make must have the same
//! route. The number of variants grows exponentially, so they are never listed. Instead the path is
//! decoded once, and two things are checked: the segments that select the route are in every
//! variant, and no selection of the other pieces leads to another route.
//!
//! This module imports nothing from the rest of the program, so that a fuzz target can compile it.

mod decoded;
mod pattern;
#[cfg(test)]
mod tests;
mod tree;

pub use self::decoded::Unrouted;
use self::decoded::{Decoded, segments};
pub use self::pattern::{Patterns, prefix};
pub use self::tree::Access;
use self::tree::{Found, Nodes, Tree};

/// How many lookups one path may cause for pieces that only some variants have.
const MAX_OPTIONAL_LOOKUPS: usize = 256;

#[derive(Default)]
pub struct Router(Tree);

impl Router {
    /// Adds a route with this [`prefix`], which is matched as it is written and as each of its
    /// `patterns`. Returns an earlier route that has one of those patterns too.
    pub fn add(
        &mut self,
        route: usize,
        access: Access,
        prefix: &str,
        patterns: &Patterns,
    ) -> Option<usize> {
        self.0.add_literal(route, access, prefix);
        let add = |pattern| self.0.add_pattern(route, access, pattern, patterns.is_certain());
        patterns.iter().filter_map(add).reduce(usize::min)
    }

    /// Returns the route with the longest prefix that matches whole segments of `path`.
    pub fn choose(&self, path: &str) -> Result<usize, Unrouted> {
        if !path.is_empty() && !path.starts_with('/') {
            return Err(Unrouted::NoRoute);
        }
        let (path, found) = self.find(path.as_bytes()).ok_or(Unrouted::NoRoute)?;
        if self.0.has_only_root() {
            return Ok(found.route);
        }
        let decoded = Decoded::new(path)?;
        if self.0.find(decoded.fixed_start()).is_none_or(|fixed| fixed.node != found.node) {
            return Err(Unrouted::Ambiguous);
        }
        self.check_other_routes(path, &decoded, &found).map(|()| found.route)
    }

    /// Some frameworks take a final slash for an empty parameter. So it counts as a segment, unless
    /// the path before it is a route's own.
    fn find<'a>(&self, path: &'a [u8]) -> Option<(&'a [u8], Found)> {
        let find = |path| Some((path, self.0.find(segments(path))?));
        let is_whole = |(path, found): &(&[u8], Found)| segments(path).nth(found.depth).is_none();
        path.strip_suffix(b"/").and_then(find).filter(is_whole).or_else(|| find(path))
    }

    /// Follows every way down the tree that a variant could take, in any letter case.
    fn check_other_routes(
        &self,
        path: &[u8],
        decoded: &Decoded,
        found: &Found,
    ) -> Result<(), Unrouted> {
        let (mut nodes, mut lookups) = (Nodes::from_elem(Tree::ROOT, 1), 0);
        for piece in decoded.pieces(path) {
            let mut next = Nodes::new();
            if piece.is_optional {
                lookups += nodes.iter().map(|node| self.0.lookups_at(*node)).sum::<usize>();
                if lookups > MAX_OPTIONAL_LOOKUPS {
                    return Err(Unrouted::TooComplex);
                }
                next.clone_from(&nodes);
            }
            for child in nodes.iter().flat_map(|node| self.0.possible_children(*node, &piece)) {
                if self.0.could_displace(child, found) {
                    return Err(Unrouted::Ambiguous);
                }
                if self.0.lookups_at(child) > 0 && !next.contains(&child) {
                    next.push(child);
                }
            }
            nodes = next;
            if nodes.is_empty() {
                break;
            }
        }
        Ok(())
    }
}
