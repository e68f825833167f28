//! Tells tasks and load balancers that the gateway is shutting down.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use waxseal::internal::lock;

/// Load balancers ask `/ready` at least this often.
const LONGEST_PROBE_PERIOD: Duration = Duration::from_secs(60);
const DEFAULT_DELAY: Duration = Duration::from_secs(5);

/// The warning that `/ready` gives before a shutdown.
#[derive(Default)]
pub struct Notice {
    last_asked: Mutex<Option<Instant>>,
    is_given: AtomicBool,
}

impl Notice {
    /// Whether a shutdown is coming. It notes that someone wants to know.
    pub fn ask(&self) -> bool {
        *lock(&self.last_asked) = Some(Instant::now());
        self.is_given.load(SeqCst)
    }

    /// Gives the warning, and returns how long to go on serving. Unless the file sets that, there
    /// is no wait when nobody would see the warning.
    pub fn give(&self, delay: Option<Duration>) -> Duration {
        self.is_given.store(true, SeqCst);
        let is_watched =
            lock(&self.last_asked).is_some_and(|at| at.elapsed() <= LONGEST_PROBE_PERIOD);
        delay.unwrap_or(if is_watched { DEFAULT_DELAY } else { Duration::ZERO })
    }
}

/// A flag that is set once. Clones share it.
#[derive(Clone, Default)]
pub struct Shutdown(watch::Sender<bool>);

impl Shutdown {
    pub fn begin(&self) {
        self.0.send_replace(true);
    }

    pub fn has_begun(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits until the shutdown begins.
    pub async fn wait(&self) {
        // This cannot fail, because `self` keeps the sender alive.
        let _ = self.0.subscribe().wait_for(|has_begun| *has_begun).await;
    }
}
