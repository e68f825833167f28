//! Finds settings that load, but can accept nothing or have no effect. The library finds those that
//! concern only a layer, and `paths` those that concern a route's path.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rustls::pki_types::ServerName;
use toml::Spanned;
use waxseal::Scheme;

use super::document::Node;
use super::error::{Errors, Located};
use super::format::{File, KeysField, RouteTable, UpstreamTable};
use super::origin::Address;
use super::values::Time;
use crate::load;

/// No client or upstream across a network is this quick.
const SHORTEST_USEFUL_TIMEOUT: Duration = Duration::from_millis(10);

pub fn about_file(file: &File<'_>, root: Node<'_>, errors: &Errors) {
    if file.trusted_proxies.get().is_none_or(Vec::is_empty) {
        warn(root, "forwarding_header", "has no effect without `trusted_proxies`", errors);
    }
    if let Some((limits, node)) = file.limits.get().zip(root.field("limits")) {
        about_timeout(node, "header_timeout", limits.header_timeout, errors);
    }
    if let Some(upstream) = file.upstream.get() {
        about_upstream(&upstream.0, root, file, errors);
    }
}

pub fn about_route(table: &RouteTable, node: Node<'_>, file: &File<'_>, errors: &Errors) {
    if table.unsigned.is_none() && table.failure_budget.is_none() {
        warn(
            node,
            "client_key_header",
            "has no effect without `unsigned` or `failure_budget`",
            errors,
        );
    }
    if !table.scopes.is_empty() {
        warn(node, "unsigned", "has no effect with `scopes`, which no unsigned caller has", errors);
    }
    if let Some(KeysField::List(entries)) = table.keys.as_ref().map(Spanned::get_ref) {
        let lists = || entries.iter().filter_map(|entry| entry.get_ref().scopes.as_ref());
        if table.scopes.iter().any(|scope| !lists().any(|list| list.get_ref().contains(scope))) {
            warn(node, "scopes", "names one that no key of the route has, so all get 403", errors);
        }
    }
    about_timeout(node, "body_timeout", table.body_timeout, errors);
    if let Some(upstream) = &table.upstream {
        about_upstream(&upstream.get_ref().0, node, file, errors);
    }
}

pub fn about_public_url(url: &str, path: &str, schemes: &[Scheme], route: Node, errors: &Errors) {
    if let Some(why) = schemes.iter().find_map(|scheme| load::repeated_path(scheme, url, path)) {
        warn(route, "public_url", why, errors);
    }
}

fn about_upstream(table: &UpstreamTable, parent: Node<'_>, file: &File<'_>, errors: &Errors) {
    let is_at = |listen: SocketAddr| {
        let Address::Tcp(host, port) = &table.url.address else { return false };
        let is_local = listen.ip().is_loopback() || listen.ip().is_unspecified();
        let has_same_host = match host {
            ServerName::IpAddress(ip) => {
                let ip = IpAddr::from(*ip);
                ip == listen.ip() || (ip.is_loopback() && listen.ip().is_unspecified())
            }
            name => is_local && name.to_str() == "localhost",
        };
        has_same_host && listen.port() == *port
    };
    if [&file.listen, &file.admin_listen].iter().filter_map(|it| it.get()).any(|it| is_at(it.0)) {
        let why = "is the gateway's own address, so no request reaches your server";
        warn(parent, "upstream", why, errors);
    }
    if let Some(node) = parent.field("upstream") {
        about_timeout(node, "timeout", table.timeout, errors);
    }
}

fn about_timeout(table: Node<'_>, name: &str, timeout: Option<Time>, errors: &Errors) {
    if timeout.is_some_and(|timeout| timeout.0 < SHORTEST_USEFUL_TIMEOUT) {
        warn(table, name, "is only a few milliseconds, which few requests will meet", errors);
    }
}

/// Warns if the table has the field. `why` completes a sentence that begins with the field's name.
fn warn(table: Node<'_>, name: &str, why: &str, errors: &Errors) {
    if let Some(field) = table.field(name) {
        errors.warn(field.error(format!("`{name}` {why}")));
    }
}
