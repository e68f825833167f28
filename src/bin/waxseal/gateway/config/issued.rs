//! Builds the issued keys, for routes with `keys = "database"` and for `waxseal keys`.

use std::path::Path;

use waxseal::Quota;
use waxseal::issued::IssuedKeys;

use super::database::Database;
use super::environment::Environment;
use super::error::{FileError, Located, Result};
use super::format::File;
use super::read::{Needs, read};
use super::store::Store;
use crate::failure::Failure;

#[derive(Clone)]
pub struct Issued {
    pub keys: IssuedKeys,
    /// The environment cannot change, so these names stand for the master keys.
    variables: Vec<String>,
}

impl Issued {
    /// The `running` keys are kept if the master keys are the same, since they hold what was loaded.
    pub(super) fn build(
        file: &File<'_>,
        database: &Database,
        environment: Environment<'_>,
        running: Option<&Self>,
    ) -> Result<Self> {
        let Some(field) = file.master_key_env.spanned() else {
            let message = "issued keys need `master_key_env`, the variable that holds a key from \
                           `openssl rand -base64 32`";
            return Err(FileError::new(0, message));
        };
        let variables = field.get_ref().clone();
        if let Some(running) = running.filter(|running| running.variables == variables) {
            return Ok(running.clone());
        }
        let secrets = variables.iter().map(|name| field.locate(environment.secret_from_env(name)));
        let keys = IssuedKeys::new(&database.store, secrets.collect::<Result<Vec<_>>>()?);
        Ok(Self { keys: field.locate(keys)?, variables })
    }
}

/// The part of the file that `waxseal keys` needs. No route's secret need be at hand.
pub struct KeyAccess {
    pub keys: IssuedKeys,
    pub database: Database,
    /// It is `None` for an application's database, whose tiers are not known here.
    pub store: Option<Store>,
    pub tiers: Vec<(String, Option<Quota>)>,
}

impl KeyAccess {
    pub fn of_application(
        database: Database,
        variables: &[String],
    ) -> std::result::Result<Self, Failure> {
        if let Some(file) = database.file.as_ref().filter(|file| !file.exists()) {
            return Err(format!("there is no {}", file.display()).into());
        }
        let masters = variables.iter().map(|name| crate::load::secret_from_env(name));
        let keys =
            IssuedKeys::new(&database.store, masters.collect::<std::result::Result<Vec<_>, _>>()?)?;
        Ok(Self { keys, database, store: None, tiers: Vec::new() })
    }

    pub fn load(path: &Path) -> std::result::Result<Self, Failure> {
        let (access, _warnings) =
            read(path, Needs::AllButRoutes, |file, root, environment, errors| {
                let store = errors.record(Store::build(file, environment))?;
                let none = || {
                    root.error(
                        "the file has no `database`, and no route with `keys = \"database\"`",
                    )
                };
                let database = errors.record(store.database.clone().ok_or_else(none))?;
                let keys = errors.record(Issued::build(file, &database, environment, None))?.keys;
                let tiers = file.tiers.get().into_iter().flatten();
                let tiers = tiers
                    .map(|(name, tier)| (name.clone(), tier.get().and_then(|it| it.0.quota())));
                Some(Self { keys, database, store: Some(store), tiers: tiers.collect() })
            })?;
        Ok(access)
    }
}
