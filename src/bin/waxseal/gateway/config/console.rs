//! Builds the console and what it watches, from the fields `console` and `notify`.

use std::sync::Arc;

use axum::Router;
use waxseal::{Console, Monitor, Secret, internal};

use super::environment::Environment;
use super::error::{Located, Result};
use super::format::File;
use super::globals::Lasting;
use crate::gateway::notify::NotifyUrl;
use crate::gateway::proxy::route::Route;

pub const CONSOLE: &str = "/console";

/// There is none unless something shows or tells what it sees, so that requests do not pay for it.
pub fn monitor(
    file: &File<'_>,
    routes: &[Arc<Route>],
    lasting: &Lasting,
    running: Option<&Monitor>,
) -> Option<Monitor> {
    if file.console.is_absent() && file.notify.is_absent() {
        return None;
    }
    let monitor = running.map(internal::monitor_after).unwrap_or_default();
    let monitor = routes.iter().fold(monitor, |monitor, route| match &route.layer {
        Some(layer) => monitor.route(&route.path, layer),
        None => route.metrics.open.get_or_init(Default::default).add_to(monitor, &route.path),
    });
    Some(lasting.store.database.iter().map(|it| it.inbox.clone()).fold(monitor, Monitor::inbox))
}

pub fn notify_url(file: &File<'_>, environment: Environment<'_>) -> Result<Option<NotifyUrl>> {
    let Some(field) = file.notify.spanned() else { return Ok(None) };
    let url = field.locate(environment.url(field.get_ref(), "https://stand-in.example/"))?;
    field.locate(NotifyUrl::parse(&url)).map(Some)
}

pub fn build(
    file: &File<'_>,
    environment: Environment<'_>,
    monitor: Option<&Monitor>,
    lasting: &Lasting,
) -> Result<Option<Router>> {
    let Some((field, monitor)) = file.console.spanned().zip(monitor) else { return Ok(None) };
    if file.admin_listen.is_absent() {
        return Err(field.error("`console` needs `admin_listen`, the address that serves it"));
    }
    let name = &field.get_ref().token_env;
    let token = name.locate(Secret::new(environment.token_from_env(name)?.as_str()))?;
    let console = internal::console_showing(name.locate(Console::new(token))?, monitor.clone());
    let console =
        lasting.issued.iter().map(|it| it.keys.clone()).fold(console, Console::issued_keys);
    Ok(Some(Router::new().nest_service(CONSOLE, console.into_router())))
}
