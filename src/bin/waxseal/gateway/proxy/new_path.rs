//! The path that the upstream gets from a route with `upstream.path`.

use std::sync::LazyLock;

use http::Uri;

use super::problem::Problem;
use crate::gateway::routing::{Access, Patterns, Router};

/// The router refuses a path that a server could normalise out of its route. So a route of any name
/// tells whether the rest of a path stays below whatever it is put after.
const ANY_ROUTE: &str = "/route";
static BELOW_ANY_ROUTE: LazyLock<Router> = LazyLock::new(|| only(ANY_ROUTE, &Patterns::default()));

fn only(prefix: &str, patterns: &Patterns) -> Router {
    let mut router = Router::default();
    router.add(0, Access::Signed, prefix, patterns);
    router
}

pub struct NewPath {
    pub path: String,
    /// It is `None` if nothing of a request's path is passed on.
    replaced: Option<Replaced>,
}

/// The route's own part of a request's path.
struct Replaced {
    route: Router,
    segments: usize,
}

impl NewPath {
    /// Every request goes to `path` itself.
    pub fn exact(path: String) -> Self {
        Self { path, replaced: None }
    }

    /// `path` takes the place of the route's `prefix`. It gives `None` if that prefix can stand for
    /// more or fewer segments, so that the rest has no clear start.
    pub fn in_place_of(path: String, prefix: &str, patterns: &Patterns) -> Option<Self> {
        let segments = prefix.replace("[^/]", "").matches('/').count();
        let has_one_length =
            patterns.unbounded.is_none() && patterns.iter().all(|it| it.len() == segments);
        let replaced = Some(Replaced { route: only(prefix, patterns), segments });
        has_one_length.then_some(Self { path, replaced })
    }

    pub fn is_exact(&self) -> bool {
        self.replaced.is_none()
    }

    /// Fails if a server could normalise the result to a path that is not below `path`.
    pub fn of(&self, requested: &str) -> Result<String, Problem> {
        let Some(Replaced { route, segments }) = &self.replaced else {
            return Ok(self.path.clone());
        };
        route.choose(requested).map_err(|_| Problem::AmbiguousPath)?;
        let Some((start, _)) = requested.match_indices('/').nth(*segments) else {
            return Ok(self.path.clone());
        };
        let rest = &requested[start..];
        if *segments == 0 && rest == "/" {
            return Ok(self.path.clone());
        }
        BELOW_ANY_ROUTE.choose(&[ANY_ROUTE, rest].concat()).map_err(|_| Problem::AmbiguousPath)?;
        Ok([self.path.trim_end_matches('/'), rest].concat())
    }

    /// The target for the upstream, with the request's own query. A delivery that was stored before
    /// its route was moved has no rest that could be trusted, so it goes to `path` itself.
    pub fn target(&self, requested: &Uri) -> Result<Uri, Problem> {
        let mut target = self.of(requested.path()).unwrap_or_else(|_| self.path.clone());
        if let Some(query) = requested.query() {
            target.extend(["?", query]);
        }
        // Only a target that has grown past the longest that there can be does not parse.
        target.try_into().map_err(|_| Problem::ComplexPath)
    }
}
