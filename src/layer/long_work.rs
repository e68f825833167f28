//! Moves long work, such as hashing a large body, off the threads that serve other requests.
//!
//! The stages borrow from the request, so their work cannot be sent to a thread by itself. The
//! whole exchange goes instead: it asks for that and yields, and whoever polls it then polls it once
//! on a blocking thread. When the work is done it yields again, and carries on where it was before.

use std::future::poll_fn;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinError;

use crate::sync::lock;

/// Long work takes at most half the cores, so that strangers who cause it leave the rest alone.
static THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2));
static OF_PROCESS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(*THREADS)));

/// One layer's queue for the threads. Only its first few requests are in the queue that all layers
/// share, so a flood on one layer delays another's long work by one turn.
pub(super) struct WorkQueue(Arc<Semaphore>);

/// The right to one of the threads.
pub(super) struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl WorkQueue {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(*THREADS)))
    }

    async fn turn(&self) -> Option<Turn> {
        let own = self.0.clone().acquire_owned().await.ok()?;
        Some(Turn { _permits: [own, OF_PROCESS.clone().acquire_owned().await.ok()?] })
    }
}

/// Which thread an exchange runs on. The exchange and its poller share this.
#[derive(Default)]
pub(super) struct Placement {
    /// The exchange leaves a turn here to have its next poll on a blocking thread.
    turn: Mutex<Option<Turn>>,
    is_away: AtomicBool,
}

impl Placement {
    /// Waits for a turn, and then carries on in a blocking thread. With no runtime, it stays.
    pub(super) async fn leave(&self, queue: &WorkQueue) {
        if !self.is_away.load(Relaxed) && Handle::try_current().is_ok() {
            let turn = queue.turn().await;
            *lock(&self.turn) = turn;
            yield_to_poller().await;
        }
    }

    /// Carries on in the exchange's own task.
    pub(super) async fn come_back(&self) {
        if self.is_away.load(Relaxed) {
            yield_to_poller().await;
        }
    }

    pub(super) fn take_turn(&self) -> Option<Turn> {
        lock(&self.turn).take()
    }
}

async fn yield_to_poller() {
    let mut has_yielded = false;
    let yielding = poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    });
    yielding.await;
}

/// Runs an exchange that has just asked to leave, on whichever thread it wants from here on.
pub(super) async fn follow<T: Send + 'static>(
    mut exchange: BoxFuture<'static, T>,
    mut turn: Turn,
    placement: &Placement,
) -> T {
    loop {
        let span = tracing::Span::current();
        placement.is_away.store(true, Relaxed);
        let away = tokio::task::spawn_blocking(move || {
            let (_turn, _span) = (turn, span.enter());
            // It needs no waker, because it is polled again as soon as it is back.
            let polled = exchange.poll_unpin(&mut Context::from_waker(Waker::noop()));
            (exchange, polled)
        });
        exchange = match away.await.map_err(JoinError::try_into_panic) {
            Ok((_, Poll::Ready(output))) => return output,
            Ok((exchange, Poll::Pending)) => exchange,
            Err(Ok(panic)) => resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(Err(_)) => return std::future::pending().await,
        };
        placement.is_away.store(false, Relaxed);
        let here = poll_fn(|cx| match exchange.poll_unpin(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => {
                placement.take_turn().map_or(Poll::Pending, |turn| Poll::Ready(Err(turn)))
            }
        });
        match here.await {
            Ok(output) => return output,
            Err(next) => turn = next,
        }
    }
}
