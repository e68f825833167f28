//! The thread that connects to the stores, and on which the inbox's workers run.
//!
//! A connection is served by the thread that opened it. The main thread will not do, because it
//! serves nothing while it reloads the file.

use tokio::runtime::Handle;
use waxseal::issued::KeyErrorKind;

use super::config::{Config, Database};
use super::listen::workers;
use super::registration;
use crate::failure::Failure;

#[derive(Default)]
pub struct DatabaseThread(Option<Handle>);

impl DatabaseThread {
    /// Connects, and checks the master key and the routes' endpoints. It gives `None` if the file
    /// keeps all its records in memory.
    pub async fn connect(&mut self, config: &Config) -> Result<Option<Handle>, Failure> {
        let store = config.store().clone();
        if store.is_in_memory() && store.database.is_none() {
            return Ok(None);
        }
        let thread = match &self.0 {
            Some(thread) => thread.clone(),
            None => self.0.insert(workers::start_thread("database".into(), 0)?).clone(),
        };
        if let Some(database) = &store.database {
            connect(database, config, &thread).await?;
        }
        thread.spawn(async move { store.meet_redis().await });
        thread.spawn(registration::check(config.routes.clone())).await??;
        Ok(Some(thread))
    }
}

async fn connect(database: &Database, config: &Config, thread: &Handle) -> Result<(), Failure> {
    database.create_file()?;
    let store = database.store.clone();
    if let Err(cause) = thread.spawn(async move { store.connect().await }).await? {
        return tolerate(database, cause.into());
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
