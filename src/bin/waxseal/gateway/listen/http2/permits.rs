//! Counts a connection's streams against `limits.connections`.
//!
//! The connection's own permit covers one stream. It holds one more for each further stream.

use std::sync::{Arc, Mutex};

use tokio::sync::OwnedSemaphorePermit;
use waxseal::internal::lock;

use crate::gateway::listen::client::{Client, Phase};
use crate::gateway::state::Gateway;

pub struct StreamPermits {
    pub connection: Arc<Client>,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    streams: usize,
    permits: Vec<OwnedSemaphorePermit>,
}

/// A stream holds this until its request is finished, even if its client has left.
pub struct StreamPermit(Arc<StreamPermits>);

impl StreamPermits {
    pub fn new(connection: Arc<Client>) -> Arc<Self> {
        Arc::new(Self { connection, taken: Mutex::default() })
    }

    pub async fn take(self: &Arc<Self>, gateway: &Gateway) -> Option<StreamPermit> {
        let mut permit = None;
        loop {
            {
                let mut taken = lock(&self.taken);
                if taken.streams == 0 || permit.is_some() {
                    let needed = permit.filter(|_| taken.streams > 0);
                    taken.permits.extend(needed);
                    taken.streams += 1;
                    self.connection.activity().enter(Phase::Handling);
                    return Some(StreamPermit(self.clone()));
                }
            }
            permit = Some(gateway.connection_limit.find(&gateway.shutdown).await?);
        }
    }

    /// Evicting the only stream frees no permit, so the connection goes with it.
    pub fn evict_if_alone(&self) {
        if lock(&self.taken).streams == 1 {
            self.connection.evict();
        }
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        let mut taken = lock(&self.0.taken);
        taken.streams -= 1;
        if taken.permits.pop().is_none() {
            self.0.connection.activity().enter(Phase::Idle);
        }
    }
}
