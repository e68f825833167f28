//! Replaces the running settings: all of them at a signal, or only the secrets whose files have changed.

use std::path::{Path, PathBuf};

use super::admin::metrics;
use super::config::Config;
use super::inbox_workers::InboxWorkers;
use super::log;
use super::proxy::revocation;
use super::secret_watch::SecretWatch;
use super::state::Gateway;
use crate::failure::Failure;

/// If several changed files do not load together, up to this many are tried one by one.
const MOST_TRIED_ALONE: usize = 64;

pub struct Reloader<'a> {
    gateway: &'a Gateway,
    inbox: &'a mut InboxWorkers,
    path: &'a Path,
    watch: SecretWatch,
    /// Those of the last load, which a new secret does not repeat.
    warnings: Vec<String>,
}

impl<'a> Reloader<'a> {
    pub fn new(
        gateway: &'a Gateway,
        inbox: &'a mut InboxWorkers,
        path: &'a Path,
        warnings: Vec<String>,
    ) -> Self {
        Self { watch: SecretWatch::of(&gateway.config()), gateway, inbox, path, warnings }
    }

    /// Waits until it is time for `follow_secret_files`. Unlike that, it may be dropped.
    pub async fn next_look(&self) {
        self.watch.next_look().await;
    }

    pub async fn reload(&mut self) {
        let load = async {
            let (config, warnings) = Config::load(self.path, Some(&self.gateway.config()), true)?;
            self.inbox.follow(&config).await.map(|()| (config, warnings))
        };
        let config = load.await;
        metrics::count_reload(config.is_ok());
        match config {
            Ok((config, warnings)) => {
                log::warnings(&warnings);
                if config.needs_restart {
                    tracing::warn!(
                        "changes to the addresses, redis, database, limits and log need a restart"
                    );
                }
                let routes = config.routes.len();
                (self.watch, self.warnings) = (SecretWatch::of(&config), warnings);
                self.replace(config);
                tracing::info!(routes, "reloaded");
            }
            Err(error) => {
                let error = error.to_string();
                tracing::error!(error, "the file was not loaded, and the old settings stay");
            }
        }
    }

    pub async fn follow_secret_files(&mut self) {
        let (cut_short, files): (Vec<_>, Vec<_>) =
            self.watch.settled().into_iter().partition(|file| self.watch.is_cut_short(file));
        if !cut_short.is_empty() {
            let why = "the file is much shorter than it was, and seems half written: if it is \
                       whole, end it with a newline or send SIGHUP";
            not_renewed(&cut_short, &why.into());
        }
        if files.is_empty() {
            return;
        }
        let Err(error) = self.renew(&files).await else { return };
        if !(2..=MOST_TRIED_ALONE).contains(&files.len()) {
            return not_renewed(&files, &error);
        }
        // One bad file must not keep another's old secret in use.
        for file in files.chunks(1) {
            if let Err(error) = self.renew(file).await {
                not_renewed(file, &error);
            }
        }
    }

    async fn renew(&mut self, files: &[PathBuf]) -> Result<(), Failure> {
        let running = self.gateway.config();
        let renewed = running.secret_files().with_renewed(files);
        if !self.watch.are_still_settled(files) {
            return Ok(());
        }
        let Some(renewed) = renewed? else { return Ok(()) };
        let (config, warnings) = running.with_secret_files(self.path, renewed)?;
        drop(running);
        self.inbox.follow(&config).await?;
        if warnings != self.warnings {
            log::warnings(&warnings);
            self.warnings = warnings;
        }
        self.replace(config);
        self.watch.note_loaded(files);
        metrics::count_reload(true);
        tracing::info!(files = names(files), "a changed secret was taken up");
        Ok(())
    }

    fn replace(&self, config: Config) {
        revocation::retire_layers(&self.gateway.config(), &config);
        self.gateway.replace_config(config);
    }
}

fn not_renewed(files: &[PathBuf], error: &Failure) {
    metrics::count_reload(false);
    let (files, error) = (names(files), error.to_string());
    tracing::error!(files, error, "a changed secret was not loaded, and the old one stays");
}

fn names(files: &[PathBuf]) -> String {
    let mut names: Vec<_> = files.iter().take(10).map(|it| it.display().to_string()).collect();
    if files.len() > names.len() {
        names.push(format!("and {} more", files.len() - names.len()));
    }
    names.join(", ")
}
