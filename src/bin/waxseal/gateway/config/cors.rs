//! Reads a route's `cors`. Origins are compared byte for byte, so each is put as a browser sends it.

use std::net::{Ipv4Addr, Ipv6Addr};

use http::HeaderValue;
use toml::Spanned;
use tower_http::cors::AllowOrigin;

use super::error::{Located, Result};
use crate::gateway::proxy::cors::Cors;

const NOT_AN_ORIGIN: &str = "must be a list of origins like \"https://app.example\", or \"*\"";

pub fn build(fields: &[Spanned<String>]) -> Result<Option<Box<Cors>>> {
    let (mut origins, mut allows_any) = (Vec::new(), false);
    for field in fields {
        // One variable often holds the whole list.
        let words = field.get_ref().split(|it: char| it == ',' || it.is_whitespace());
        let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            return Err(field.error(format!("`cors` {NOT_AN_ORIGIN}")));
        }
        for word in words {
            if word == "*" {
                allows_any = true;
            } else {
                origins.push(origin(word).map_err(|why| field.error(format!("`cors` {why}")))?);
            }
        }
    }
    let origins = if allows_any { AllowOrigin::any() } else { AllowOrigin::list(origins) };
    Ok((!fields.is_empty()).then(|| Box::new(Cors::new(origins))))
}

fn origin(text: &str) -> std::result::Result<HeaderValue, &'static str> {
    let text = text.to_ascii_lowercase();
    if text == "null" || text.starts_with("file:") {
        return Err("cannot have `null` or a file: any page can take that origin");
    } else if text.contains('*') {
        return Err("takes no `*` within an origin: list each one, or write \"*\" for all");
    } else if !text.is_ascii() {
        return Err("must have each name as browsers send it, in ASCII with `xn--`");
    }
    let (scheme, rest) = text.split_once("://").ok_or(NOT_AN_ORIGIN)?;
    let authority = rest.trim_end_matches('/');
    if authority.contains(['/', '?', '#', '@']) {
        return Err(
            "takes origins with no path or user: a browser sends only the scheme, host and port",
        );
    }
    let default_port = match scheme {
        "http" => Some(80),
        "https" => Some(443),
        // Extensions and apps have schemes of their own.
        _ if scheme.ends_with("-extension")
            || ["app", "capacitor", "ionic", "tauri"].contains(&scheme) =>
        {
            None
        }
        _ => {
            return Err("must have the origins of pages, which begin with `https://` or `http://`");
        }
    };
    let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        Some((host, port)) => {
            let port = port.parse::<u16>().ok().filter(|port| *port > 0);
            (host, Some(port.ok_or("must have ports from 1 to 65535")?))
        }
        None => (authority, None),
    };
    let port = port.filter(|port| Some(*port) != default_port);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let host = browser_host(host).ok_or(NOT_AN_ORIGIN)?;
    format!("{scheme}://{host}{port}").try_into().map_err(|_| NOT_AN_ORIGIN)
}

fn browser_host(host: &str) -> Option<String> {
    if let Some(address) = host.strip_prefix('[') {
        return Some(format!("[{}]", address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?));
    }
    if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return host.parse::<Ipv4Addr>().ok().map(|address| address.to_string());
    }
    let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_name && !host.starts_with('.') && !host.contains("..")).then(|| host.to_owned())
}
