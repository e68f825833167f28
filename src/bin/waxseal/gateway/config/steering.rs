//! Reads `upstream.path` and `upstream.headers`, which change a request on its way to the upstream.

use http::{HeaderName, HeaderValue};
use toml::Spanned;
use waxseal::{Allow, Scheme};

use super::error::{Located, Result};
use super::format::{RouteTable, UpstreamTable};
use crate::gateway::proxy::header_names::{cgi_normalise, is_hop_by_hop, is_reserved};
use crate::gateway::proxy::new_path::NewPath;
use crate::gateway::routing::{self, Patterns};
use crate::load;

/// Checks `upstream.path`, and gives it with the slash at its start that is easily left out.
pub fn path(table: &UpstreamTable) -> Result<Option<Spanned<String>>> {
    let Some(field) = &table.path else { return Ok(None) };
    let text = field.get_ref().trim();
    let path = format!("/{}", text.strip_prefix('/').unwrap_or(text));
    let why = if text.is_empty() {
        "is empty: write \"/\" for the upstream's root"
    } else if text.contains("://") {
        "must be a path like \"/stripe/\": the origin goes in `url`"
    } else if text.contains('?') {
        "takes no query: each request keeps its own"
    } else if path.contains(['*', '{', '<']) || path.contains("/:") || path.contains("/$") {
        "is literal, and takes no parameter or `*`"
    } else if let Err(why) = routing::prefix(&path) {
        why
    } else {
        return Ok(Some(Spanned::new(field.span(), path)));
    };
    Err(field.error(format!("the upstream's `path` {why}")))
}

/// `prefix` is the route's own path.
pub fn new_path(
    path: &Spanned<String>,
    prefix: &str,
    table: &RouteTable,
    schemes: &[Scheme],
) -> Result<NewPath> {
    // Whoever has a copy of such a delivery could send it to any path below the route.
    let may_be_unsigned = |scheme: &Scheme| {
        !scheme.coverage().signed().contains(&"path")
            || table.allow.iter().any(|opt_in| opt_in.0 == Allow::UnsignedTarget)
    };
    if schemes.iter().any(|scheme| scheme.is_webhook() && may_be_unsigned(scheme)) {
        return Ok(NewPath::exact(path.get_ref().clone()));
    }
    let prefix = prefix.trim_end_matches('/');
    let is_literal = table.literal_path || table.open;
    let patterns = if is_literal { Patterns::default() } else { Patterns::of(prefix) };
    NewPath::in_place_of(path.get_ref().clone(), prefix, &patterns).ok_or_else(|| {
        path.error(
            "the upstream's `path` takes the place of the route's, so end that before its \
             optional or repeated part",
        )
    })
}

/// No error quotes a value, or a name that is not one, since either may be a secret.
pub fn headers(table: &UpstreamTable) -> Result<Vec<(HeaderName, HeaderValue)>> {
    let mut headers: Vec<(HeaderName, HeaderValue)> = Vec::new();
    for (name, field) in &table.headers {
        let name: HeaderName = name.trim().parse().map_err(|_| {
            field.error("`headers` must be like { Authorization = \"Bearer ${TOKEN}\" }")
        })?;
        let fault = |why: &str| field.error(format!("the header `{name}` {why}"));
        let plain = cgi_normalise(name.as_str()).unwrap_or_else(|| name.clone());
        let text = field.get_ref().0.trim();
        if plain == "host" {
            return Err(fault("is set with the upstream's `host`"));
        } else if is_reserved(plain.as_str())
            || is_hop_by_hop(plain.as_str())
            || ["content-length", "trailer", "expect"].contains(&plain.as_str())
        {
            return Err(fault("is the gateway's own, or is about the connection or the framing"));
        } else if headers
            .iter()
            .any(|(other, _)| cgi_normalise(other.as_str()).as_ref() == Some(&plain))
        {
            return Err(fault("is given twice"));
        } else if text.is_empty() {
            return Err(fault("has no value"));
        } else if text.rsplit_once(" $").is_some_and(|(_, last)| {
            load::is_variable_name(last) && last.starts_with(char::is_alphabetic)
        }) {
            return Err(fault("has a variable with no braces: within other text, write `${NAME}`"));
        }
        let mut value = HeaderValue::from_str(text)
            .map_err(|_| fault("must be one line, with no control characters"))?;
        value.set_sensitive(true);
        headers.push((name, value));
    }
    Ok(headers)
}
