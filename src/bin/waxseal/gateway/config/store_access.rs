//! The part of the file that leads to a running gateway's records.

use std::net::SocketAddr;
use std::path::Path;

use super::database::Database;
use super::environment::Environment;
use super::error::{Errors, Located};
use super::format::File;
use super::read::{Needs, read};
use super::store::Store;
use crate::failure::Failure;
use crate::gateway::admin::token::AdminToken;

pub struct StoreAccess {
    pub store: Store,
    pub admin_listen: Option<SocketAddr>,
    pub admin_token: Option<AdminToken>,
}

/// The database of the gateway whose file is at `path`. No other secret need be at hand.
pub fn database(path: &Path) -> Result<Database, Failure> {
    let (database, _warnings) = read(path, Needs::AllButRoutes, |file, _, environment, errors| {
        let database = errors.record(Database::build(file, environment))?;
        Some(database.or_else(|| Database::left_over(environment)))
    })?;
    let none = || format!("{} has no `database`, and no route with an `inbox`", path.display());
    Ok(database.ok_or_else(none)?)
}

impl StoreAccess {
    /// No route is built, so the routes' secrets need not be at hand.
    pub fn load(path: &Path) -> Result<Self, Failure> {
        let (access, _warnings) =
            read(path, Needs::AllButRoutes, |file, _, environment, errors| {
                Some(Self::build(file, environment, errors))
            })?;
        Ok(access)
    }

    pub(super) fn build(file: &File<'_>, environment: Environment<'_>, errors: &Errors) -> Self {
        let admin_token = file.admin_token_env.spanned().and_then(|name| {
            if file.admin_listen.is_absent() {
                errors.push(name.error("`admin_token_env` needs `admin_listen`"));
            }
            errors.record(
                environment.token_from_env(name).and_then(|it| name.locate(AdminToken::new(&it))),
            )
        });
        Self {
            store: errors.record(Store::build(file, environment)).unwrap_or_default(),
            admin_listen: file.admin_listen.get().map(|it| it.0),
            admin_token,
        }
    }
}
