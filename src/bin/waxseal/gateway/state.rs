//! The state that all connections share.

use std::sync::{Arc, PoisonError, RwLock};

use tokio::sync::Semaphore;

use super::config::{Config, ProcessSettings};
use super::shutdown::Shutdown;

pub struct Gateway {
    config: RwLock<Arc<Config>>,
    pub process: ProcessSettings,
    /// This is `limits.connections`, or as many as the file descriptors allow.
    pub max_connections: u32,
    /// Each open connection holds one permit. If a client hangs up during a webhook delivery, its
    /// permit is held until the delivery's lease is settled.
    pub connection_permits: Arc<Semaphore>,
    pub shutdown: Shutdown,
}

impl Gateway {
    pub fn new(config: Config, max_connections: u32) -> Self {
        Self {
            process: config.process.clone(),
            max_connections,
            connection_permits: Arc::new(Semaphore::new(max_connections as usize)),
            config: RwLock::new(Arc::new(config)),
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
    }

    pub fn open_connections(&self) -> usize {
        let free = self.connection_permits.available_permits();
        (self.max_connections as usize).saturating_sub(free)
    }
}
