//! Carries log lines to standard error on a thread of its own, so that a reader which stalls costs
//! lines and never holds up a request.
//!
//! tracing-appender does the same, but it limits the number of lines and not their size, and its
//! shutdown prints to standard output, which may be the same stalled pipe.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use tracing::{Level, Metadata};
use waxseal::internal::lock;

use super::floods::REFUSALS;
use crate::gateway::admin::metrics;

/// Each rank of line has this much room that no lower rank can fill.
const ROOM_FOR_EACH_RANK: usize = 1 << 20;
/// Lines collect for this long after each write, so that a flood does not wake the thread for each.
const PAUSE: Duration = Duration::from_millis(2);
/// How long the process waits at its end for the reader to take the last lines.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

struct Queue {
    lines: Vec<u8>,
    is_writing: bool,
    /// How many lines were dropped since the log last said so.
    dropped: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: Vec::new(), is_writing: false, dropped: 0 });
static CHANGED: Condvar = Condvar::new();

/// Takes one whole line in each write, and never blocks.
pub struct Writer {
    /// The line is dropped if this many bytes are queued.
    limit: usize,
}

impl Writer {
    /// For a line that is neither a warning nor an error, or that is about a refusal.
    pub const ORDINARY: Self = Self { limit: ROOM_FOR_EACH_RANK };

    pub fn for_event(event: &Metadata<'_>) -> Self {
        match *event.level() {
            Level::ERROR => Self { limit: 3 * ROOM_FOR_EACH_RANK },
            Level::WARN if event.target() != REFUSALS => Self { limit: 2 * ROOM_FOR_EACH_RANK },
            _ => Self::ORDINARY,
        }
    }
}

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = lock(&QUEUE);
        if queue.lines.len() >= self.limit {
            queue.dropped += 1;
            metrics::count_dropped_lines(1);
        } else {
            if queue.lines.is_empty() && !queue.is_writing {
                CHANGED.notify_all();
            }
            queue.lines.extend_from_slice(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() -> io::Result<()> {
    std::thread::Builder::new().name("log".to_owned()).spawn(write_for_ever).map(drop)
}

fn write_for_ever() {
    let (mut lines, mut could_write) = (Vec::new(), true);
    loop {
        let queue = CHANGED.wait_while(lock(&QUEUE), |queue| queue.lines.is_empty());
        let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
        std::mem::swap(&mut lines, &mut queue.lines);
        queue.is_writing = true;
        // The queue is empty just now, so it has room for this line.
        let dropped = if could_write { std::mem::take(&mut queue.dropped) } else { 0 };
        drop(queue);
        if dropped > 0 {
            tracing::error!(dropped, "lines were dropped, because the log was not read in time");
        }

        could_write = io::stderr().write_all(&lines).is_ok();
        if !could_write {
            let count = memchr::memchr_iter(b'\n', &lines).count();
            lock(&QUEUE).dropped += count;
            metrics::count_dropped_lines(count);
        }
        lines.clear();
        std::thread::sleep(PAUSE);
        lock(&QUEUE).is_writing = false;
        CHANGED.notify_all();
    }
}

/// Waits a short while for the queued lines to be written.
pub fn flush() {
    let has_lines = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
    drop(CHANGED.wait_timeout_while(lock(&QUEUE), FLUSH_TIMEOUT, has_lines));
}
