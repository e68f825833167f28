//! Deletes old rows in the background, a few at a time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::sleep;

use super::driver::Result;

/// The most rows that one transaction deletes.
pub(crate) const SWEEP_ROWS: i64 = 500;
/// Each pause after a sweep that found nothing is twice the last, so that an idle database rests.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// Other writers get this much time between two of the sweeper's transactions.
const BETWEEN_BATCHES: Duration = Duration::from_millis(10);

/// What a sweep has found to do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Swept {
    Nothing,
    All,
    /// There may be more.
    Part,
}

impl Swept {
    /// The result of a statement that deletes up to [`SWEEP_ROWS`].
    pub(crate) fn rows(count: usize) -> Self {
        match count as i64 {
            0 => Self::Nothing,
            SWEEP_ROWS.. => Self::Part,
            _ => Self::All,
        }
    }
}

pub(crate) trait Sweep: Send + Sync + 'static {
    /// Deletes some old rows.
    fn sweep(&self) -> impl Future<Output = Result<Swept>> + Send;
}

/// Its task ends when this is dropped.
pub(crate) struct Sweeper<S> {
    pub(crate) sweep: S,
    is_running: AtomicBool,
    /// Something was written since the last sweep.
    was_used: AtomicBool,
}

impl<S: Sweep> Sweeper<S> {
    pub(crate) fn new(sweep: S) -> Arc<Self> {
        Arc::new(Self { sweep, is_running: false.into(), was_used: false.into() })
    }

    /// Starts the task on the current runtime unless it is running, and has it sweep again soon.
    pub(crate) fn keep_running(self: &Arc<Self>) {
        if !self.was_used.load(SeqCst) {
            self.was_used.store(true, SeqCst);
        }
        if !self.is_running.load(SeqCst)
            && let Ok(runtime) = Handle::try_current()
            && !self.is_running.swap(true, SeqCst)
        {
            runtime.spawn(Task(Arc::downgrade(self)).run());
        }
    }
}

struct Task<S>(Weak<Sweeper<S>>);

impl<S: Sweep> Task<S> {
    async fn run(self) {
        let (mut pause, mut waited) = (SHORTEST_PAUSE, Duration::ZERO);
        loop {
            sleep(pause.min(SHORTEST_PAUSE)).await;
            waited += SHORTEST_PAUSE;
            let Some(sweeper) = self.0.upgrade() else { return };
            let was_used = sweeper.was_used.swap(false, SeqCst);
            if waited < pause && !was_used {
                continue;
            }
            waited = Duration::ZERO;
            pause = match sweeper.sweep.sweep().await {
                Ok(Swept::Part) => BETWEEN_BATCHES,
                Ok(Swept::Nothing) if !was_used => (2 * pause).clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
                Ok(_) => SHORTEST_PAUSE,
                // The requests and workers that need the database warn of its trouble.
                Err(cause) => {
                    tracing::debug!(%cause, "old rows could not be deleted");
                    SHORTEST_PAUSE
                }
            };
        }
    }
}

impl<S> Drop for Task<S> {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|sweeper| sweeper.is_running.store(false, SeqCst));
    }
}
