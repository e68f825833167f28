//! Keeps the open connections within `limits.connections`.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use waxseal::internal::lock;

use super::client::Client;
use super::eviction::Evictor;
use crate::gateway::admin::metrics;
use crate::gateway::shutdown::Shutdown;

/// An evicted connection keeps its permit if its delivery was verified at that very moment. After
/// this long, another connection is evicted.
const EVICTION_TIMEOUT: Duration = Duration::from_millis(250);

pub struct ConnectionLimit {
    /// This is `limits.connections`, or as many as the file descriptors allow.
    pub size: u32,
    /// Each open connection holds one permit. If a client hangs up during a webhook delivery, its
    /// permit is held until the upstream has answered.
    permits: Arc<Semaphore>,
    evictor: Mutex<Evictor>,
}

impl ConnectionLimit {
    pub fn new(size: u32) -> Self {
        Self { size, permits: Arc::new(Semaphore::new(size as usize)), evictor: Mutex::default() }
    }

    /// Returns a permit for one more connection. If there is none, a stalled connection gives up its own.
    pub async fn find(&self, shutdown: &Shutdown) -> Option<OwnedSemaphorePermit> {
        loop {
            if let Ok(permit) = self.permits.clone().try_acquire_owned() {
                return Some(permit);
            }
            if shutdown.has_begun() || !lock(&self.evictor).evict() {
                return None;
            }
            metrics::count_eviction();
            if let Ok(permit) =
                timeout(EVICTION_TIMEOUT, self.permits.clone().acquire_owned()).await
            {
                return permit.ok();
            }
        }
    }

    /// From now on, the client is evicted if it stalls while room is needed.
    pub fn watch(&self, client: &Arc<Client>) {
        lock(&self.evictor).watch(client);
    }

    /// The connections and streams whose request in hand is verified.
    pub fn clients_with_callers(&self) -> Vec<Arc<Client>> {
        let mut clients = lock(&self.evictor).clients();
        clients.retain(|client| client.activity().caller.is_some());
        clients
    }

    pub fn taken(&self) -> usize {
        (self.size as usize).saturating_sub(self.permits.available_permits())
    }

    /// Waits until no connection is open. It takes no permits meanwhile, since an HTTP/2 stream that
    /// is already on its way may need one.
    pub async fn emptied(&self) {
        while self.taken() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
