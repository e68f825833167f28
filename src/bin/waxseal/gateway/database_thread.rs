//! The thread that connects to the stores, and on which the inbox's workers run.
//!
//! A connection is served by the thread that opened it. The main thread will not do, because it
//! serves nothing while it reloads the file.

use tokio::runtime::Handle;
use waxseal::issued::KeyErrorKind;

use super::config::{Config, Database};
use super::listen::workers;
use super::registration;
use super::stranded::Owner;
use crate::failure::Failure;

#[derive(Default)]
pub struct DatabaseThread {
    handle: Option<Handle>,
    has_started: bool,
}

impl DatabaseThread {
    /// Connects, and checks the master key, the routes' endpoints and what is pending. It gives `None` if the file
    /// keeps all its records in memory.
    pub async fn connect(&mut self, config: &Config) -> Result<Option<Handle>, Failure> {
        let (store, is_start) =
            (config.store().clone(), !std::mem::replace(&mut self.has_started, true));
        if store.is_in_memory() && store.database.is_none() && config.left_over_database.is_none() {
            return Ok(None);
        }
        let thread = match &self.handle {
            Some(thread) => thread.clone(),
            None => self.handle.insert(workers::start_thread("database".into(), 0)?).clone(),
        };
        if let Some(database) = &store.database {
            connect(database, config, &thread).await?;
        }
        // After a reload, the workers of a route that is gone go on until nothing is pending.
        if let Some(database) =
            store.database.clone().or(config.left_over_database.clone()).filter(|_| is_start)
        {
            let owner = Owner::of(config);
            let found = thread.spawn(async move { owner.find_stranded(&database).await }).await?;
            // If the database is down, the workers look when it is back.
            found.unwrap_or_default().map_or(Ok(()), Err)?;
        }
        thread.spawn(async move { store.meet_redis().await });
        thread.spawn(registration::check(config.routes.clone())).await??;
        Ok(Some(thread))
    }
}

async fn connect(database: &Database, config: &Config, thread: &Handle) -> Result<(), Failure> {
    database.create_file()?;
    let Database { store, inbox, .. } = database.clone();
    let connect = async move {
        store.connect().await?;
        waxseal::internal::inbox::check_file(&inbox).await
    };
    if let Err(cause) = thread.spawn(connect).await? {
        return tolerate(database, cause);
    }
    let Some(keys) = config.issued_keys().cloned() else { return Ok(()) };
    match thread.spawn(async move { keys.connect().await }).await? {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == KeyErrorKind::Database => tolerate(database, error.into()),
        Err(error) => Err(format!("`master_key_env`: {error}").into()),
    }
}

/// A server may only be restarting, but a file will not mend itself.
fn tolerate(database: &Database, cause: Failure) -> Result<(), Failure> {
    if let Some(file) = &database.file {
        return Err(format!("{}: {cause}", file.display()).into());
    }
    tracing::warn!(%cause, "the database cannot be used yet, so requests that need it get 503");
    Ok(())
}
