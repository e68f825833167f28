//! Moves long work, such as hashing a large body, off the threads that serve other requests.

use std::panic::resume_unwind;
use std::sync::{Arc, LazyLock};

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinError;

/// Long work takes at most half the cores, so that strangers who cause it leave the rest alone.
static THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2));
static OF_PROCESS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(*THREADS)));

/// One layer's queue for the threads. Only its first few requests are in the queue that all layers
/// share, so a flood on one layer delays another's long work by one turn.
pub(super) struct WorkQueue(Arc<Semaphore>);

impl WorkQueue {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(*THREADS)))
    }

    /// Waits for a turn, and then does the work on a blocking thread. With no runtime, it stays.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let Ok(runtime) = Handle::try_current() else { return work() };
        let turn = (self.0.clone().acquire_owned().await, OF_PROCESS.clone().acquire_owned().await);
        let span = tracing::Span::current();
        let away = runtime.spawn_blocking(move || {
            let _turn = turn;
            span.in_scope(work)
        });
        match away.await.map_err(JoinError::try_into_panic) {
            Ok(output) => output,
            Err(Ok(panic)) => resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
