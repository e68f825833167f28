//! The state that all connections share.

use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};

use futures_util::FutureExt;
use waxseal::VerifyLayer;
use waxseal::internal::lock;

use super::config::{Config, ProcessSettings};
use super::listen::connection_limit::ConnectionLimit;
use super::proxy::route::Route;
use super::shutdown::{Notice, Shutdown};

type RouteLayer = (Weak<Route>, VerifyLayer);

pub struct Gateway {
    config: RwLock<Arc<Config>>,
    /// The layers that a reload has replaced, and that may still have deliveries to record.
    replaced: Mutex<Vec<RouteLayer>>,
    pub process: ProcessSettings,
    pub connection_limit: ConnectionLimit,
    pub notice: Notice,
    pub shutdown: Shutdown,
}

impl Gateway {
    pub fn new(config: Config, max_connections: u32) -> Self {
        Self {
            process: config.process.clone(),
            connection_limit: ConnectionLimit::new(max_connections),
            config: RwLock::new(Arc::new(config)),
            replaced: Mutex::default(),
            notice: Notice::default(),
            shutdown: Shutdown::default(),
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn replace_config(&self, config: Config) {
        let mut config = Arc::new(config);
        // The old settings are dropped after the lock is released, since freeing them can take long.
        std::mem::swap(
            &mut *self.config.write().unwrap_or_else(PoisonError::into_inner),
            &mut config,
        );
        lock(&self.replaced).extend(webhook_layers(&config));
        drop(config);
        self.drop_finished_layers();
    }

    /// Lets go of each replaced layer that has no deliveries, and no request that could bring one.
    pub fn drop_finished_layers(&self) {
        lock(&self.replaced).retain(|(route, layer)| {
            route.strong_count() > 0 || layer.drain().now_or_never().is_none()
        });
    }

    /// Waits until the deliveries of all layers are recorded, those of replaced layers included.
    pub async fn drain(&self) {
        let mut layers = lock(&self.replaced).clone();
        layers.extend(webhook_layers(&self.config()));
        for (_, layer) in layers {
            layer.drain().await;
        }
    }
}

fn webhook_layers(config: &Config) -> impl Iterator<Item = RouteLayer> {
    let routes = config.routes.iter().filter(|route| route.is_webhook);
    routes.filter_map(|route| Some((Arc::downgrade(route), route.layer.clone()?)))
}
