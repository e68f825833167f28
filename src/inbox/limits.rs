//! The limits that the attempts of all endpoints share: on their bodies' memory, and on their number.
//!
//! Half of each limit is left to endpoints that have nothing running, so that a few whose attempts
//! hang do not stop the rest.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::sync::Semaphore;

use super::local::Local;
use crate::BufferLimit;
use crate::sync::lock;

/// A delivery up to this size is bounded by the number of attempts alone.
const SMALL: usize = 64 << 10;
/// What one layer leaves of the default [`BufferLimit`].
const USUAL_BYTES: usize = 64 << 20;

pub(super) struct Limits {
    pub(super) most_attempts: AtomicUsize,
    used: Mutex<Used>,
    /// Its one permit is for a delivery that is suspected of killing the process.
    pub(super) suspects: Arc<Semaphore>,
}

#[derive(Default)]
struct Used {
    attempts: usize,
    bytes: usize,
}

impl Limits {
    pub(super) fn new() -> Arc<Self> {
        let (used, suspects) = (Mutex::default(), Arc::new(Semaphore::new(1)));
        Arc::new(Self { most_attempts: usize::MAX.into(), used, suspects })
    }

    /// What the endpoint may start under these limits and its own `concurrency`.
    pub(super) fn share(self: &Arc<Self>, local: &Arc<Local>, concurrency: usize) -> Share {
        let buffers = local.layer().map(|layer| layer.body_limits.shared.clone());
        let most_bytes = buffers.as_ref().map_or(USUAL_BYTES, |it| it.share_of_one_layer() / 4);
        Share { limits: self.clone(), local: local.clone(), concurrency, buffers, most_bytes }
    }
}

pub(super) struct Share {
    limits: Arc<Limits>,
    pub(super) local: Arc<Local>,
    concurrency: usize,
    /// The limit on the bodies of requests, in which those of attempts count too.
    buffers: Option<BufferLimit>,
    most_bytes: usize,
}

impl Share {
    /// How many more attempts could start, and the size of the largest delivery that could.
    pub(super) fn room(&self) -> (usize, usize) {
        self.room_beside(&lock(&self.limits.used))
    }

    fn room_beside(&self, used: &Used) -> (usize, usize) {
        let (running, most) =
            (self.local.running.load(SeqCst), self.limits.most_attempts.load(SeqCst));
        let first = usize::from(running == 0 && used.attempts < most);
        let attempts = (most / 2).saturating_sub(used.attempts).max(first);
        let bytes = match (used.bytes, self.local.running_bytes.load(SeqCst)) {
            // A body that is over the limit by itself must run some time.
            (0, _) => usize::MAX,
            (all, 0) => self.most_bytes.saturating_sub(all),
            (all, _) => (self.most_bytes / 2).saturating_sub(all),
        };
        (attempts.min(self.concurrency.saturating_sub(running)), bytes.max(SMALL))
    }

    /// Takes the room for an attempt at a delivery of this size, if there is any.
    pub(super) fn take(&self, size: usize, key_id: &str) -> Option<Permit> {
        let mut used = lock(&self.limits.used);
        let (attempts, largest) = self.room_beside(&used);
        if attempts == 0 || size > largest {
            return None;
        }
        let bytes = if size > SMALL { size } else { 0 };
        (used.attempts, used.bytes) = (used.attempts + 1, used.bytes + bytes);
        self.local.running.fetch_add(1, SeqCst);
        self.local.running_bytes.fetch_add(bytes, SeqCst);
        let buffers = self.buffers.as_ref().filter(|_| bytes > 0);
        let _buffered = buffers.map(|limit| Box::new(limit.charge(bytes)) as _);
        lock(&self.local.turns).start(key_id);
        let (limits, local, key_id) = (self.limits.clone(), self.local.clone(), key_id.to_owned());
        Some(Permit { limits, local, key_id, bytes, _buffered })
    }
}

/// The room that one attempt takes. Dropping it gives that back.
pub(super) struct Permit {
    limits: Arc<Limits>,
    local: Arc<Local>,
    pub(super) key_id: String,
    bytes: usize,
    _buffered: Option<Box<dyn Send + Sync>>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut used = lock(&self.limits.used);
        (used.attempts, used.bytes) = (used.attempts - 1, used.bytes - self.bytes);
        self.local.running.fetch_sub(1, SeqCst);
        lock(&self.local.turns).end(&self.key_id);
        self.local.running_bytes.fetch_sub(self.bytes, SeqCst);
    }
}
