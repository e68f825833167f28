//! Builds the console from the `console` field.

use std::sync::Arc;

use axum::Router;
use waxseal::{Console, Secret};

use super::environment::Environment;
use super::error::{Located, Result};
use super::format::File;
use super::globals::Lasting;

pub const CONSOLE: &str = "/console";
use crate::gateway::proxy::route::Route;

pub fn build(
    file: &File<'_>,
    environment: Environment<'_>,
    routes: &[Arc<Route>],
    lasting: &Lasting,
) -> Result<Option<Router>> {
    let Some(field) = file.console.spanned() else { return Ok(None) };
    if file.admin_listen.is_absent() {
        return Err(field.error("`console` needs `admin_listen`, the address that serves it"));
    }
    let name = &field.get_ref().token_env;
    let token = name.locate(Secret::new(environment.token_from_env(name)?.as_str()))?;
    let mut console = name.locate(Console::new(token))?;
    for (route, layer) in routes.iter().filter_map(|route| Some((route, route.layer.as_ref()?))) {
        console = console.route(&route.path, layer);
    }
    let console =
        lasting.store.database.iter().map(|it| it.inbox.clone()).fold(console, Console::inbox);
    let console =
        lasting.issued.iter().map(|it| it.keys.clone()).fold(console, Console::issued_keys);
    Ok(Some(Router::new().nest_service(CONSOLE, console.into_router())))
}
