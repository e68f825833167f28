//! The state that the pages share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::access::Access;
use super::watch::{Monitor, SAVE_EVERY};

/// The bytes that one route's refusals may take, and that all routes' may.
const ROUTE_BYTES: usize = 1 << 20;
const ALL_BYTES: usize = 64 << 20;

pub(super) struct Site {
    pub(super) access: Access,
    pub(super) monitor: Monitor,
    /// Something puts the monitor's counts into its database.
    pub(super) is_saving: AtomicBool,
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) issued: Option<crate::issued::IssuedKeys>,
}

impl Site {
    pub(super) fn new(access: Access) -> Self {
        Self {
            access,
            monitor: Monitor::new(),
            is_saving: false.into(),
            #[cfg(any(feature = "postgres", feature = "sqlite"))]
            issued: None,
        }
    }

    pub(super) fn keep_refusals(&self) {
        let routes = &self.monitor.routes;
        for route in routes {
            route.activity.state().refusals.room = ROUTE_BYTES.min(ALL_BYTES / routes.len());
        }
    }

    /// Starts the task that saves the counts, once there is a runtime. It ends with the site.
    pub(super) fn keep_saving(self: &Arc<Self>) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && self.monitor.has_database()
            && !self.is_saving.swap(true, SeqCst)
        {
            let site = Arc::downgrade(self);
            runtime.spawn(async move {
                loop {
                    tokio::time::sleep(SAVE_EVERY).await;
                    let Some(site) = site.upgrade() else { return };
                    site.monitor.save_if_due().await;
                }
            });
        }
    }

    pub(super) fn now(&self) -> i64 {
        self.monitor.now()
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
impl Site {
    pub(super) fn has_inbox(&self) -> bool {
        self.monitor.inbox.is_some()
    }

    pub(super) async fn revoked_at(&self, key_id: &str) -> Option<i64> {
        self.issued.as_ref()?.get(key_id).await.ok()??.revoked_at.map(crate::clock::unix_millis)
    }
}

#[cfg(not(any(feature = "postgres", feature = "sqlite")))]
impl Site {
    pub(super) fn has_inbox(&self) -> bool {
        false
    }

    pub(super) async fn revoked_at(&self, _: &str) -> Option<i64> {
        None
    }
}
