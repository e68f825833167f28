//! The threads that serve connections.
//!
//! Each thread has its own single-threaded runtime, so a request and its upstream connection never
//! wake another thread. tokio's multi-thread runtime is not used because of its cost. In the
//! loopback benchmark it took 9% to 30% more CPU time for each request.

use std::cell::Cell;
use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

thread_local!(static INDEX: Cell<usize> = const { Cell::new(0) });

/// Returns this thread's index among the workers.
pub fn current() -> usize {
    INDEX.get()
}

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Starts a thread with a runtime, which runs until the process ends. [`current`] gives `index` there.
pub fn start_thread(name: String, index: usize) -> io::Result<Handle> {
    let runtime = runtime()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name(name).spawn(move || {
        INDEX.set(index);
        runtime.block_on(std::future::pending::<()>());
    })?;
    Ok(handle)
}

pub struct Workers {
    handles: Vec<Handle>,
    last_used: usize,
}

impl Workers {
    /// Starts at least one thread.
    pub fn start(count: usize) -> io::Result<Self> {
        let handles = (0..count.max(1)).map(|index| start_thread(format!("worker-{index}"), index));
        Ok(Self { handles: handles.collect::<io::Result<_>>()?, last_used: 0 })
    }

    /// Runs `work` on the next thread, in round-robin order.
    pub fn spawn(&mut self, work: impl Future<Output: Send> + Send + 'static) {
        self.last_used = (self.last_used + 1) % self.handles.len();
        self.handles[self.last_used].spawn(work);
    }
}
