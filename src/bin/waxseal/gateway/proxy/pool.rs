//! Keeps idle connections to an upstream for reuse.
//!
//! hyper-util's pooling client is not used because of its cost. In the loopback benchmark it took
//! 12% to 15% more CPU time for each request than this pool.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hyper::client::conn::http1;
use waxseal::internal::lock;

use super::upload::Upload;
use crate::gateway::listen::workers;

pub type Sender = http1::SendRequest<Upload>;

/// Idle connections with the time at which each became idle, oldest first.
type IdleList = Mutex<Vec<(Sender, Instant)>>;

/// Each worker thread has its own list of connections, unless there are more than 64 workers.
pub struct Pool {
    lists: [IdleList; 64],
    idle_timeout: Duration,
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Self {
        Self { lists: std::array::from_fn(|_| IdleList::default()), idle_timeout }
    }

    fn for_this_thread(&self) -> MutexGuard<'_, Vec<(Sender, Instant)>> {
        lock(&self.lists[workers::current() % self.lists.len()])
    }

    /// Takes the most recently used connection that is ready for a request.
    pub fn take(&self) -> Option<Sender> {
        let mut list = self.for_this_thread();
        let at = list.iter().rposition(|(sender, _)| sender.is_ready())?;
        let (sender, since) = list.remove(at);
        (since.elapsed() < self.idle_timeout).then_some(sender)
    }

    pub fn put(&self, sender: Sender) {
        self.for_this_thread().push((sender, Instant::now()));
    }

    /// Closes the connections that have been idle too long.
    pub fn close_idle(&self) {
        for list in &self.lists {
            lock(list).retain(|(it, since)| !it.is_closed() && since.elapsed() < self.idle_timeout);
        }
    }
}
