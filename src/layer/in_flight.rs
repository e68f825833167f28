//! Counts the deliveries that a layer has taken on and not yet settled.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::runtime::Handle;
use tracing::Instrument;

use super::body::room::{SMALL_BODY, buffer_full};
use super::shared::Shared;
use crate::Refusal;

/// What a delivery may hold besides a counted body: a small body, and a head of up to 64 KiB.
const UNCOUNTED_BYTES: usize = SMALL_BODY + (64 << 10);
/// A layer with fewer deliveries in the background is not what fills the memory.
const FEW_IN_BACKGROUND: usize = 64;

/// One delivery that counts as in flight until this is dropped.
pub(super) struct Unsettled(Arc<Shared>);

impl Unsettled {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        shared.in_flight.all.fetch_add(1, SeqCst);
        Self(shared.clone())
    }

    /// Refuses another delivery while those whose clients left fill the memory. No limit on
    /// connections bounds them, and copies of one captured delivery can start any number.
    pub(super) fn if_room(shared: &Arc<Shared>) -> Result<Self, Refusal> {
        let limit = &shared.body_limits.shared;
        let is_full = shared.in_flight.in_background.load(SeqCst) >= FEW_IN_BACKGROUND
            && limit.finished_bytes() >= limit.share_of_one_layer();
        if is_full { Err(buffer_full()) } else { Ok(Self::new(shared)) }
    }

    /// Runs the rest of the delivery's work in a task. With no runtime left the work is dropped,
    /// and the lease runs out by itself.
    pub(super) fn finish_in_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        let Ok(runtime) = Handle::try_current() else { return };
        self.0.in_flight.in_background.fetch_add(1, SeqCst);
        let counted = InBackground(Self::new(&self.0));
        let memory = self.0.body_limits.shared.charge(UNCOUNTED_BYTES);
        let task = async move {
            let _until_done = (counted, memory);
            work.await;
        };
        runtime.spawn(task.in_current_span());
    }
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        if self.0.in_flight.all.fetch_sub(1, SeqCst) == 1 {
            self.0.in_flight.none_left.notify_waiters();
        }
    }
}

struct InBackground(Unsettled);

impl Drop for InBackground {
    fn drop(&mut self) {
        self.0.0.in_flight.in_background.fetch_sub(1, SeqCst);
    }
}
