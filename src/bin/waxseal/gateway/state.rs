//! The state that all connections share.

use std::sync::{Arc, PoisonError, RwLock};

use tokio::sync::Semaphore;

use super::config::{Config, ProcessSettings};
use super::shutdown::Shutdown;

pub struct Gateway {
    config: RwLock<Arc<Config>>,
    pub process: ProcessSettings,
    /// Each open connection holds one permit. If a client hangs up during a webhook delivery, its
    /// permit is held until the delivery's lease is settled.
    pub connection_permits: Arc<Semaphore>,
    pub shutdown: Shutdown,
}

impl Gateway {
    pub fn new(config: Config) -> Self {
        Self {
            process: config.process.clone(),
            connection_permits: Arc::new(Semaphore::new(config.process.connections as usize)),
            config: RwLock::new(Arc::new(config)),
            shutdown: Shutdown::default(),
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn replace_config(&self, config: Config) {
        *self.config.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(config);
    }

    pub fn open_connections(&self) -> usize {
        let free = self.connection_permits.available_permits();
        (self.process.connections as usize).saturating_sub(free)
    }
}
