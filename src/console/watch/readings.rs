//! What the stores and the inbox say of themselves when they are asked.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::route::Route;

pub(super) const NEARLY_FULL: u8 = 80;

#[derive(Default)]
pub(crate) struct Readings {
    /// How full each route's store is in percent, for the routes that were asked.
    pub(crate) stores: BTreeMap<String, Result<u8, String>>,
    pub(crate) backlogs: Vec<BacklogRow>,
    /// Why the inbox gave no answer. The backlogs are then the last that it gave.
    pub(crate) inbox_error: Option<String>,
    pub(crate) disk_fill: u8,
}

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(crate) struct BacklogRow {
    pub(crate) route: String,
    pub(crate) pending: u64,
    pub(crate) oldest: Option<i64>,
    pub(crate) dead: u64,
    pub(crate) fill: Option<u8>,
    pub(crate) paused_since: Option<i64>,
    pub(crate) put_aside: u64,
}

fn percent(fill: f64) -> u8 {
    (fill * 100.0) as u8
}

impl Readings {
    pub(super) fn has_store_problem(&self, route: &str) -> bool {
        matches!(self.stores.get(route), Some(Err(_) | Ok(NEARLY_FULL..)))
    }

    pub(crate) async fn ask_stores(&mut self, routes: Vec<&Route>) {
        self.stores.extend(join_all(routes.into_iter().map(ask_store)).await);
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) async fn ask_inbox(&mut self, inbox: &crate::inbox::Inbox) {
        use crate::clock::unix_millis;
        let row = |it: crate::inbox::Backlog| BacklogRow {
            route: it.endpoint,
            pending: it.pending,
            oldest: it.oldest_pending.map(unix_millis),
            dead: it.dead,
            fill: it.fill.map(percent),
            paused_since: it.paused_since.map(unix_millis),
            put_aside: it.put_aside,
        };
        let backlogs = inbox.backlogs().await.map(|all| all.into_iter().map(row).collect());
        self.inbox_error = backlogs.map(|all| self.backlogs = all).err().map(|it| it.to_string());
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn measure_disk(&mut self, database: &crate::store::sql::Database) {
        /// Other programs' files count only once less than this is free.
        const AMPLE: u64 = 1 << 30;
        self.disk_fill = database.disk().map_or(0, |disk| {
            let own = disk.used() as f64 / (disk.used() + disk.room()).max(1) as f64;
            let all =
                if disk.free < AMPLE { 1.0 - disk.free as f64 / disk.total as f64 } else { 0.0 };
            percent(own.max(all))
        });
    }
}

async fn ask_store(route: &Route) -> (String, Result<u8, String>) {
    let policy = &route.shared.policy;
    let fill = policy.store.fill().within(policy.options.store_timeout).await;
    (route.name.clone(), fill.map(percent).map_err(|it| it.to_string()))
}
