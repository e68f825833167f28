//! Collects the routes' paths into the router, and warns where one may not mean what it seems to.

use std::collections::HashSet;

use super::document::Node;
use super::error::{Errors, Located, Result};
use super::format::RouteTable;
use crate::gateway::routing::{self, Access, Patterns, Router};

#[derive(Default)]
pub struct Paths<'a> {
    pub router: Router,
    /// The routes' prefixes, in the order of the file.
    prefixes: Vec<&'a str>,
    in_lower_case: HashSet<String>,
}

impl<'a> Paths<'a> {
    /// Adds the next route, and returns its path without a final slash.
    pub fn add(&mut self, table: &'a RouteTable, node: Node, errors: &Errors) -> Result<&'a str> {
        let path = table.path.as_ref().ok_or_else(|| node.error("this `route` needs `path`"))?;
        let prefix =
            routing::prefix(path.get_ref()).map_err(|why| path.error(format!("`path` {why}")))?;
        if !self.in_lower_case.insert(prefix.to_ascii_lowercase()) {
            return Err(
                path.error("an earlier route has this path, or one that differs only in case")
            );
        }
        let warn = |message: &str| errors.warn(path.error(message));
        let access = access(table);
        let mut patterns =
            if table.literal_path { Patterns::default() } else { Patterns::of(prefix) };
        // Such a parameter only takes requests from open routes, so a shorter signed one would serve
        // the other values without the scopes or the cost.
        if let Some(segment) = &patterns.doubtful
            && (!table.scopes.is_empty() || table.cost.is_some())
        {
            return Err(path.error(format!(
                "`{segment}` may be a parameter, and a route with `scopes` or `cost` must be \
                 exact: write `:name` if it is one, or else set `literal_path = true`"
            )));
        }
        if let Some(warning) = warning(&patterns, access) {
            warn(&warning);
        }
        if access == Access::Open {
            patterns = Patterns::default();
        }
        let earlier = self.router.add(self.prefixes.len(), access, prefix, &patterns);
        if let Some(earlier) = earlier.and_then(|index| self.prefixes.get(index)) {
            warn(&format!(
                "this path and `{earlier}` cover some of the same requests, and only one route \
                 gets those: a parameter stands for the rest of its segment, whatever its name or type"
            ));
        }
        self.prefixes.push(prefix);
        Ok(if prefix.is_empty() { "/" } else { prefix })
    }
}

pub fn access(table: &RouteTable) -> Access {
    match table.open {
        true => Access::Open,
        false if table.report_only || table.unsigned.is_some() => Access::Lenient,
        false => Access::Signed,
    }
}

fn warning(patterns: &Patterns, access: Access) -> Option<String> {
    match (access, &patterns.doubtful, &patterns.unbounded) {
        _ if patterns.is_empty() => None,
        (Access::Open, Some(_), _) => None,
        (Access::Open, None, _) => Some(
            "an open route has no parameters, so this path matches only its own text: \
             end it before the parameter to open all that is below"
                .to_owned(),
        ),
        (_, Some(segment), _) => Some(format!(
            "`{segment}` may be a parameter, so this route also guards the paths that have \
             other text there: write `:name` if it is one, or else set `literal_path = true`"
        )),
        (_, None, Some(segment)) => Some(format!(
            "`{segment}` can stand for several segments, so this route covers every path from \
             there on: write `:name` if it is one segment"
        )),
        (Access::Lenient, None, None) => Some(
            "this route serves unsigned requests, so its parameters match only paths that an \
             open route would otherwise serve: end the path before the first parameter"
                .to_owned(),
        ),
        (Access::Signed, None, None) => None,
    }
}
