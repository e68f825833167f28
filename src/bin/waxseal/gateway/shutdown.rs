//! Tells tasks that the gateway is shutting down.

use tokio::sync::watch;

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
