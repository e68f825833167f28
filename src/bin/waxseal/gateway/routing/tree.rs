//! The routes as a tree of segments, so that a lookup costs the same however many there are.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::decoded::Piece;
use super::pattern::Segment;

/// Indexes into the tree's nodes.
pub type Nodes = SmallVec<[usize; 8]>;

/// Whom a route lets through.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Open,
    /// The route checks signatures, but also serves some requests that have none.
    Lenient,
    Signed,
}

pub struct Tree {
    nodes: Vec<Node>,
    /// The children for each [`edge`]. There are several if their segments differ only in case.
    children: HashMap<Box<[u8]>, SmallVec<[usize; 1]>>,
}

#[derive(Default)]
struct Node {
    /// The literal segment, or the text before the parameter, as it was written.
    text: Box<[u8]>,
    depth: usize,
    ending: Option<Ending>,
    /// The length of the longest literal segment among the children, or zero if there is none.
    longest_literal: usize,
    /// The lengths of the texts before the children's parameters, longest first.
    parameter_starts: Vec<usize>,
}

/// A route whose path ends at a node.
#[derive(Clone, Copy)]
struct Ending {
    route: usize,
    access: Access,
    reading: Reading,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    AsWritten,
    Parameters,
    /// The path has something like `$batch`, which may also be meant literally.
    PossibleParameters,
}

impl Ending {
    /// Whether this route takes a request that `shorter` would otherwise get. Reading a parameter
    /// into a path must never let a stranger in, and a guess must never replace a signature check.
    fn takes_from(self, shorter: Option<Access>) -> bool {
        match (self.reading, self.access) {
            (Reading::AsWritten, _) | (Reading::Parameters, Access::Signed) => true,
            (Reading::PossibleParameters, Access::Signed) => shorter != Some(Access::Signed),
            _ => shorter == Some(Access::Open),
        }
    }
}

/// The route of one list of segments, taken exactly as they are.
pub struct Found {
    pub route: usize,
    pub node: usize,
    /// How many segments selected the route.
    pub depth: usize,
    /// Whether the choice would be another if some shorter route matched too.
    depends_on_shorter: bool,
    /// All nodes with a route that the segments matched.
    matched: Nodes,
}

/// Returns the key under which a parent has its child, whatever the case of the child's text.
fn edge(parent: usize, is_parameter: bool, text: &[u8]) -> SmallVec<[u8; 64]> {
    let mut key = SmallVec::from_slice(text);
    key.make_ascii_lowercase();
    key.extend_from_slice(&(parent * 2 + usize::from(is_parameter)).to_ne_bytes());
    key
}

impl Default for Tree {
    fn default() -> Self {
        Self { nodes: vec![Node::default()], children: HashMap::new() }
    }
}

impl Tree {
    pub const ROOT: usize = 0;

    pub fn add_literal(&mut self, route: usize, access: Access, prefix: &str) {
        let add = |node, text: &str| self.add_child(node, false, text);
        let node = prefix.split('/').skip(1).fold(Self::ROOT, add);
        self.nodes[node].ending = Some(Ending { route, access, reading: Reading::AsWritten });
    }

    /// If an earlier route has the same pattern, this returns that route. The stricter of the two
    /// keeps the pattern, or else the earlier.
    pub fn add_pattern(
        &mut self,
        route: usize,
        access: Access,
        pattern: &[Segment],
        is_certain: bool,
    ) -> Option<usize> {
        let add = |node, it: &Segment| self.add_child(node, it.has_parameter, &it.start);
        let node = pattern.iter().fold(Self::ROOT, add);
        let reading = if is_certain { Reading::Parameters } else { Reading::PossibleParameters };
        let new = Ending { route, access, reading };
        let ending = self.nodes[node].ending.get_or_insert(new);
        let earlier = Some(ending.route).filter(|it| *it != route)?;
        if ending.reading == Reading::AsWritten {
            return None;
        }
        if access > ending.access {
            *ending = new;
        }
        Some(earlier)
    }

    fn add_child(&mut self, parent: usize, is_parameter: bool, text: &str) -> usize {
        let text = text.as_bytes();
        let children =
            self.children.entry(edge(parent, is_parameter, text)[..].into()).or_default();
        if let Some(child) = children.iter().find(|child| *self.nodes[**child].text == *text) {
            return *child;
        }
        children.push(self.nodes.len());
        let parent = &mut self.nodes[parent];
        if !is_parameter {
            parent.longest_literal = parent.longest_literal.max(text.len());
        } else if let Err(at) = parent.parameter_starts.binary_search_by(|it| text.len().cmp(it)) {
            parent.parameter_starts.insert(at, text.len());
        }
        let depth = parent.depth + 1;
        self.nodes.push(Node { text: text.into(), depth, ..Node::default() });
        self.nodes.len() - 1
    }

    pub fn has_only_root(&self) -> bool {
        self.nodes.len() == 1
    }

    /// The most lookups that finding this node's children takes. It is zero if there are none.
    pub fn lookups_at(&self, node: usize) -> usize {
        let node = &self.nodes[node];
        usize::from(node.longest_literal > 0) + node.parameter_starts.len()
    }

    /// Returns the children that match in any case: the literal ones by `name`, and then those
    /// with a parameter by the start of `text`. A parameter after other text is never empty, unless
    /// `may_be_longer` says that `text` may have lost something.
    fn children<'a>(
        &'a self,
        parent: usize,
        name: &'a [u8],
        text: &'a [u8],
        may_be_longer: bool,
    ) -> impl Iterator<Item = usize> {
        let node = &self.nodes[parent];
        let literal = (1..=node.longest_literal).contains(&name.len()).then_some((false, name));
        let starts = node.parameter_starts.iter().filter_map(move |length| {
            let (start, value) = text.split_at_checked(*length)?;
            (start.is_empty() || !value.is_empty() || may_be_longer).then_some((true, start))
        });
        let look_up =
            move |(is_parameter, text)| self.children.get(&edge(parent, is_parameter, text)[..]);
        literal.into_iter().chain(starts).filter_map(look_up).flatten().copied()
    }

    /// Returns the children that some form of the piece matches.
    pub fn possible_children<'a>(
        &'a self,
        parent: usize,
        piece: &Piece<'a>,
    ) -> impl Iterator<Item = usize> + use<'a> {
        self.children(parent, piece.name, piece.text, !piece.is_as_sent)
    }

    /// Finds the route that matches the most segments. Among equals, the first segment in which
    /// they differ decides, and a literal segment wins over a parameter.
    pub fn find<'a>(&self, mut segments: impl Iterator<Item = &'a [u8]>) -> Option<Found> {
        let (mut nodes, mut matched) = (Nodes::from_elem(Self::ROOT, 1), Nodes::new());
        let mut best: Option<(usize, Ending)> = None;
        while !nodes.is_empty() {
            let mut endings = nodes.iter().filter_map(|it| Some((*it, self.nodes[*it].ending?)));
            matched.extend(endings.clone().map(|(node, _)| node));
            let shorter = best.map(|(_, ending)| ending.access);
            best = endings.find(|(_, ending)| ending.takes_from(shorter)).or(best);
            let Some(segment) = segments.next() else { break };
            let children = nodes.iter().flat_map(|it| self.children(*it, segment, segment, false));
            nodes = children.filter(|it| segment.starts_with(&self.nodes[*it].text)).collect();
        }
        let (node, ending) = best?;
        let depends_on_shorter = !ending.takes_from(Some(Access::Signed));
        let depth = self.nodes[node].depth;
        Some(Found { route: ending.route, node, depth, depends_on_shorter, matched })
    }

    /// Whether a variant that also matches `node` could have another route than the one found.
    pub fn could_displace(&self, node: usize, found: &Found) -> bool {
        let Node { ending, depth, .. } = self.nodes[node];
        ending.is_some_and(|ending| ending.route != found.route)
            && (depth >= found.depth || found.depends_on_shorter)
            && !found.matched.contains(&node)
    }
}
