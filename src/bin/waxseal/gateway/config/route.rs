//! Builds a route from a `[[route]]` table.
//!
//! The functions here and in `layer` take the table twice: `table` has its typed values, and `node`
//! has the names and positions of the fields that were written.

use std::sync::Arc;

use waxseal::Scheme;

use super::document::Node;
use super::error::{Located, Result};
use super::format::RouteTable;
use super::globals::Globals;
use super::{cors, layer, steering};
use crate::gateway::admin::route_metrics::RouteMetrics;
use crate::gateway::proxy::route::Route;

/// The only fields that an open route may have.
const OPEN_ROUTE_FIELDS: &[&str] = &["path", "literal_path", "open", "upstream", "cors"];

/// Returns `None` if the route uses the top-level upstream, and that has an error of its own.
pub fn build(
    table: &RouteTable,
    node: Node<'_>,
    path: &str,
    metrics: Arc<RouteMetrics>,
    globals: &Globals<'_>,
) -> Result<Option<Arc<Route>>> {
    let (guard, schemes) = if table.open {
        if let Some(extra) = node.fields().iter().find(|it| !OPEN_ROUTE_FIELDS.contains(&it.name)) {
            return Err(extra.error(format!(
                "`{}` must be left out of an open route, which checks nothing",
                extra.name
            )));
        }
        (None, Vec::new())
    } else {
        layer::build(table, node, path, globals).map(|(guard, schemes)| (Some(guard), schemes))?
    };
    let upstream = match &table.upstream {
        Some(field) => Some(globals.upstreams.get(field, node)?),
        None if globals.has_upstream => globals.upstream.clone(),
        None => return Err(node.error("there is no `upstream` in this route or at the file's top")),
    };
    let new_path = match &table.upstream {
        Some(field) => steering::path(&field.get_ref().0)?,
        None => globals.upstream_path.clone(),
    };
    let new_path = new_path.map(|it| steering::new_path(&it, path, table, &schemes)).transpose()?;
    let cors = cors::build(&table.cors)?;
    Ok(upstream.map(|upstream| {
        Arc::new(Route {
            path: path.to_owned(),
            inbox: guard.as_ref().and_then(|guard| guard.inbox.clone()),
            layer: guard.map(|guard| guard.layer),
            has_several_schemes: schemes.len() > 1,
            is_webhook: schemes.iter().any(Scheme::is_webhook),
            is_over_tls: globals.has_tls,
            upstream,
            new_path: new_path.map(Box::new),
            cors,
            proxies: globals.proxies.clone(),
            metrics,
        })
    }))
}
