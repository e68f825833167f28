//! The first lines of the log, which say where each route's records are kept.

use std::collections::BTreeMap;

use crate::gateway::config::Config;

/// A generated file can have thousands of routes. The line then names this many, and counts all.
const MOST_NAMED: usize = 100;

pub fn describe(config: &Config) {
    let store = config.store();
    let mut by_store = BTreeMap::<_, Vec<_>>::new();
    for route in config.routes.iter().filter(|route| route.layer.is_some()) {
        let has_inbox = route.inbox.is_some();
        let name = if has_inbox { "database" } else { store.name_for(route.is_webhook) };
        by_store.entry((name, has_inbox)).or_default().push(&*route.path);
    }
    for ((name, inbox), paths) in by_store {
        // No URL is logged, since it may have a password.
        let file = store.database.as_ref().filter(|_| name == "database").map(|it| &it.file);
        let database = file.map(|file| if file.is_some() { "sqlite" } else { "postgres" });
        let file = file.and_then(|file| Some(file.as_ref()?.display().to_string()));
        let (count, routes) = (paths.len(), paths[..paths.len().min(MOST_NAMED)].join(" "));
        let fate = if name == "memory" { ", which a restart empties" } else { "" };
        tracing::info!(
            store = name,
            database,
            file,
            inbox,
            count,
            routes,
            "these routes keep their records in this store{fate}"
        );
    }
}
