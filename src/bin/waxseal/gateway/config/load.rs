//! Turns the gateway file into the settings that the gateway runs with.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use zeroize::Zeroizing;

use super::deserializer::deserialize;
use super::document::{self, Node};
use super::error::{Errors, Located};
use super::format::{File, Versioned};
use super::paths::Paths;
use super::process::ProcessSettings;
use super::route;
use super::shared::{Reusable, Shared};
use super::store::Store;
use crate::failure::Failure;
use crate::gateway::route::Route;
use crate::gateway::routing::Router;
use crate::gateway::upstream::Upstream;

const MAX_FILE_MIB: u64 = 16;

pub struct Config {
    pub process: ProcessSettings,
    /// Gives an index into `routes`.
    pub router: Router,
    pub routes: Vec<Arc<Route>>,
    pub upstreams: Vec<Arc<Upstream>>,
    /// Whether the file has changes that take effect only after a restart.
    pub needs_restart: bool,
    store: Store,
    started: SystemTime,
    reusable: Reusable,
}

impl Config {
    /// Loads the file. On a reload, the process settings, the store and the start time are carried
    /// over from the `running` configuration.
    ///
    /// It also returns the warnings. The failure has one line for each error. Both kinds give their
    /// line number in the file.
    pub fn load(path: &Path, running: Option<&Self>) -> Result<(Self, Vec<String>), Failure> {
        let bytes = Zeroizing::new(crate::load::file(path, MAX_FILE_MIB)?);
        let (bytes, skipped_lines) = document::content(&bytes);
        let errors = Errors::default();
        let config = Self::build(bytes, path.parent().unwrap_or(Path::new("")), running, &errors);
        let [errors, warnings] = errors.describe(path, bytes, skipped_lines);
        let config = config.filter(|_| errors.is_empty()).ok_or_else(|| errors.join("\n"))?;
        Ok((config, warnings))
    }

    /// Skips each part that has an error and goes on, so that one run reports the errors of all
    /// parts. The result must not be used unless `errors` stays empty.
    fn build(bytes: &[u8], folder: &Path, running: Option<&Self>, errors: &Errors) -> Option<Self> {
        let document = errors.record(document::parse(bytes))?;
        let root = Node { name: "", value: &document };
        errors.record(deserialize::<Versioned>(root, errors))?;
        let file: File<'_> = errors.record(deserialize(root, errors))?;

        let process = ProcessSettings::build(&file, errors);
        let store = errors.record(Store::build(&file, folder)).unwrap_or_default();
        let needs_restart = running.is_some_and(|running| {
            process.as_ref() != Some(&running.process) || !store.has_same_settings(&running.store)
        });
        let (process, store, started) = match running {
            Some(it) => (Some(it.process.clone()), it.store.clone(), it.started),
            None => (process, store, SystemTime::now()),
        };
        let reusable = running.map(|it| &it.reusable);
        let shared = Shared::build(&file, root, folder, store, started, reusable, errors);

        if file.route.is_empty() {
            errors.push(root.error("the file needs a `[[route]]`"));
        }
        let (mut paths, mut routes) = (Paths::default(), Vec::new());
        let nodes = root.field("route").map(Node::elements).unwrap_or_default();
        for (table, node) in file.route.iter().zip(nodes) {
            if let Some(table) = table.get()
                && let Some(path) = errors.record(paths.add(table, node, errors))
            {
                routes.extend(errors.record(route::build(table, node, path, &shared)).flatten());
            }
        }
        Some(Self {
            process: process?,
            router: paths.router,
            routes,
            upstreams: shared.upstreams.into_distinct(),
            needs_restart,
            store: shared.store,
            started,
            reusable: Reusable { keys: shared.keys.into_used(), layers: shared.layers.into_used() },
        })
    }
}
