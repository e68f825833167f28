//! Turns the gateway file into the settings that the gateway runs with.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use waxseal::BufferLimit;
use waxseal::issued::IssuedKeys;
use zeroize::Zeroizing;

use super::database::Database;
use super::deserializer::Part;
use super::document::Node;
use super::environment::Environment;
use super::error::{Errors, FileError, Located};
use super::format::{File, RouteTable};
use super::globals::{Globals, Lasting, Reusable};
use super::issued::Issued;
use super::paths::{self, Paths};
use super::process::ProcessSettings;
use super::read::{self, Needs, read_text};
use super::secret_files::SecretFiles;
use super::store::Store;
use super::store_access::StoreAccess;
use super::{console, route, tls, warnings};
use crate::failure::Failure;
use crate::gateway::admin::route_metrics;
use crate::gateway::admin::token::AdminToken;
use crate::gateway::listen::tls::Tls;
use crate::gateway::notify::NotifyUrl;
use crate::gateway::proxy::destinations::{Destinations, Source};
use crate::gateway::proxy::proxies::TrustedProxies;
use crate::gateway::proxy::route::Route;
use crate::gateway::proxy::upstream::Upstream;
use crate::gateway::routing::Router;

pub struct Config {
    pub process: ProcessSettings,
    /// Gives an index into `routes`.
    pub router: Router,
    pub routes: Vec<Arc<Route>>,
    pub proxies: TrustedProxies,
    pub destinations: Destinations,
    pub route_metrics: route_metrics::ByPath,
    pub upstreams: Vec<Arc<Upstream>>,
    pub tls: Option<Arc<Tls>>,
    pub admin_token: Option<AdminToken>,
    /// The console's pages, under their path on the admin address.
    pub console: Option<axum::Router>,
    pub monitor: Option<waxseal::Monitor>,
    pub notify: Option<NotifyUrl>,
    /// Whether the file has changes that take effect only after a restart.
    pub needs_restart: bool,
    /// The default database, if it is there and the file no longer needs it.
    pub left_over_database: Option<Database>,
    lasting: Lasting,
    reusable: Reusable,
    basis: Basis,
}

/// What a load starts from.
#[derive(Clone)]
struct Basis {
    text: Arc<Zeroizing<Vec<u8>>>,
    secret_files: Arc<SecretFiles>,
    /// Only secrets are to change, so the other files that the text names are not read again.
    keeps_other_files: bool,
}

impl Config {
    /// Loads the file, and also returns its warnings. On a reload, the process settings and the
    /// records are carried over from the `running` configuration.
    pub fn load(
        path: &Path,
        running: Option<&Self>,
        has_secrets: bool,
    ) -> Result<(Self, Vec<String>), Failure> {
        let needs = if has_secrets { Needs::Everything } else { Needs::NoSecrets };
        let (text, secret_files) = (Arc::new(read::text(path)?), Arc::default());
        Self::load_from(
            path,
            &Basis { text, secret_files, keeps_other_files: false },
            running,
            needs,
        )
    }

    /// These settings with other secrets. The file at `path` is not read, since it may be half edited.
    pub fn with_secret_files(
        &self,
        path: &Path,
        files: SecretFiles,
    ) -> Result<(Self, Vec<String>), Failure> {
        let (text, secret_files) = (self.basis.text.clone(), Arc::new(files));
        let basis = Basis { text, secret_files, keeps_other_files: true };
        Self::load_from(path, &basis, Some(self), Needs::Everything)
    }

    fn load_from(
        path: &Path,
        basis: &Basis,
        running: Option<&Self>,
        needs: Needs,
    ) -> Result<(Self, Vec<String>), Failure> {
        let Basis { text, secret_files, .. } = basis;
        let loaded =
            read_text(path, text, secret_files, needs, |file, root, environment, errors| {
                Self::build(file, root, environment, basis, running, errors)
            })?;
        // The store may be in use, so it is resized only now that the file is known to be good.
        loaded.0.store().apply_capacity();
        Ok(loaded)
    }

    pub fn secret_files(&self) -> &SecretFiles {
        &self.basis.secret_files
    }

    pub fn store(&self) -> &Store {
        &self.lasting.store
    }

    pub fn issued_keys(&self) -> Option<&IssuedKeys> {
        self.lasting.issued.as_ref().map(|issued| &issued.keys)
    }

    fn build(
        file: &File<'_>,
        root: Node<'_>,
        environment: Environment<'_>,
        basis: &Basis,
        running: Option<&Self>,
        errors: &Errors,
    ) -> Option<Self> {
        let process = ProcessSettings::build(file, errors);
        let StoreAccess { store, admin_token, .. } = StoreAccess::build(file, environment, errors);
        for warning in store.database.iter().flat_map(|database| &database.warnings) {
            errors.warn(root.field("database").unwrap_or(root).error(warning));
        }
        let needs_restart = running.is_some_and(|running| {
            process.as_ref() != Some(&running.process) || !store.is_same_as(running.store())
        });
        let (process, mut lasting) = match running {
            Some(it) => {
                let store = it.store().resized_as(store);
                (Some(it.process.clone()), Lasting { store, ..it.lasting.clone() })
            }
            None => {
                let buffer_limit =
                    process.as_ref().and_then(|it| it.max_buffered).map(BufferLimit::new);
                (process, Lasting { store, issued: None, buffer_limit, started: SystemTime::now() })
            }
        };
        let has_issued_keys =
            file.route.iter().filter_map(Part::get).any(RouteTable::has_issued_keys);
        let database = lasting.store.database.as_ref().filter(|_| has_issued_keys);
        lasting.issued = database.and_then(|it| {
            errors.record(Issued::build(file, it, environment, lasting.issued.as_ref()))
        });
        let globals = Globals::build(
            file,
            root,
            environment,
            lasting,
            running.map(|it| &it.reusable),
            basis.keeps_other_files,
            errors,
        );
        warnings::about_file(file, root, errors);

        if file.route.is_empty() {
            errors.push(root.error("the file needs a `[[route]]`"));
        }
        let (mut paths, mut routes, mut endpoints) = (Paths::default(), Vec::new(), HashSet::new());
        let mut route_metrics = route_metrics::ByPath::new();
        let mut written = Vec::new();
        let nodes = root.field("route").map(Node::elements).unwrap_or_default();
        for (table, node) in file.route.iter().zip(nodes) {
            if let Some(table) = table.get()
                && let Some(path) = errors.record(paths.add(table, node, errors))
            {
                warnings::about_route(table, node, file, errors);
                let so_far = running.and_then(|it| it.route_metrics.get(path)).cloned();
                let metrics =
                    route_metrics.entry(path.into()).or_insert(so_far.unwrap_or_default());
                let route = route::build(table, node, path, metrics.clone(), &globals);
                let route = errors.record(route).flatten();
                if let Some(inbox) = route.as_ref().and_then(|route| route.inbox.as_ref())
                    && !endpoints.insert(inbox.name.clone())
                {
                    let message = "another route with an inbox has this `endpoint`, so its \
                                   deliveries would go to either upstream";
                    errors.push(node.field("endpoint").unwrap_or(node).error(message));
                }
                written.extend(route.is_some().then_some((table, node)));
                routes.extend(route);
            }
        }
        let destinations = errors.record(destinations(&routes, &written)).unwrap_or_default();
        let tls = match running.filter(|_| basis.keeps_other_files) {
            Some(running) => running.tls.clone(),
            None => errors.record(tls::build(file, environment, errors)).flatten(),
        };
        if file.tls.is_absent() && running.is_some_and(|it| it.tls.is_some()) {
            errors.push(root.error(
                "taking `tls` out needs a restart, since the port would then be in the clear",
            ));
        }
        let (lasting, watching) = (&globals.lasting, running.and_then(|it| it.monitor.as_ref()));
        let monitor = console::monitor(file, &routes, lasting, watching);
        let notify = errors.record(console::notify_url(file, environment)).flatten();
        let console =
            errors.record(console::build(file, environment, monitor.as_ref(), lasting)).flatten();
        let upstreams = globals.upstreams.into_used();
        Some(Self {
            tls,
            console,
            monitor,
            notify,
            process: process?,
            router: paths.router,
            routes,
            proxies: globals.proxies,
            destinations,
            route_metrics,
            upstreams: upstreams.values().cloned().collect(),
            admin_token,
            needs_restart,
            left_over_database: (globals.lasting.store.database.is_none() && running.is_none())
                .then(|| Database::left_over(environment))
                .flatten(),
            lasting: globals.lasting,
            reusable: Reusable {
                keys: globals.keys.into_used(),
                layers: globals.layers.into_used(),
                schemes: globals.schemes.into_used(),
                upstreams,
            },
            basis: basis.clone(),
        })
    }
}

/// `written` has the table of each of the `routes`.
fn destinations(
    routes: &[Arc<Route>],
    written: &[(&RouteTable, Node<'_>)],
) -> Result<Destinations, FileError> {
    let sources = routes.iter().zip(written).map(|(route, (table, _))| Source {
        route,
        access: paths::access(table),
        is_literal: table.literal_path || table.open,
    });
    Destinations::new(&sources.collect::<Vec<_>>()).map_err(|[earlier, later]| {
        written[later].1.error(format!(
            "this route and `{}` lead to the same path of one upstream, so the one that lets \
             more callers in would undo the other's check",
            routes[earlier].path
        ))
    })
}
