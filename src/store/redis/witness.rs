//! What this process remembers of Redis, so that the script can tell when records were lost.
//!
//! A partition that was written by another run of the server, or has no state at all, is complete
//! only from some moment on. With nothing else known, that is when it is next used, which would
//! refuse one honest request of each key. Times are Unix milliseconds.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::clock::{self, Clock, SystemClock};
use crate::crypto::Id;
use crate::store::steady_clock::SteadyClock;
use crate::sync::lock;

/// Each call carries the servers. One that has dropped out is only met again.
const MOST_SERVERS: usize = 32;
/// The use of further partitions is not noted. It only shows that their keys were deleted by hand.
const MOST_PARTITIONS: usize = 65_536;
const NANOS_PER_MILLI: u64 = 1_000_000;

/// What one call found out. The script says what the fields are.
#[derive(Clone, Copy)]
pub(super) struct Learned {
    pub(super) server: i64,
    pub(super) flushes: i64,
    pub(super) empty_since: i64,
}

pub(super) struct Witness {
    clock: SteadyClock,
    made_at: i64,
    memory: Mutex<Memory>,
}

struct Memory {
    /// It is `None` once any server has answered.
    unanswered_at: Option<i64>,
    /// Each with when it was first met.
    servers: Vec<(Learned, i64)>,
    used_at: HashMap<Id, i64>,
}

pub(super) fn now() -> i64 {
    clock::unix_millis(SystemClock.now())
}

impl Witness {
    pub(super) fn new() -> Self {
        let (clock, servers, used_at) = Default::default();
        let made_at = now();
        let memory = Mutex::new(Memory { unanswered_at: Some(made_at), servers, used_at });
        Self { clock, made_at, memory }
    }

    /// The script's fourth argument, for a call that begins at `now`.
    pub(super) fn knowledge(&self, partition: Id, now: i64) -> String {
        let calendar = now.unsigned_abs() * NANOS_PER_MILLI;
        let steady = self.clock.read(calendar, SystemClock.elapsed()) / NANOS_PER_MILLI;
        let memory = lock(&self.memory);
        let or_false = |time: Option<i64>| time.map_or("false".into(), |time| time.to_string());
        let (unanswered_at, used_at) =
            (or_false(memory.unanswered_at), or_false(memory.used_at.get(&partition).copied()));
        let servers = memory.servers.iter();
        let servers: Vec<_> =
            servers.map(|(it, met_at)| [it.server, *met_at, it.flushes, it.empty_since]).collect();
        format!("[{now},{steady},{},{unanswered_at},{used_at},{servers:?}]", self.made_at)
    }

    pub(super) fn note_failure(&self) {
        lock(&self.memory).unanswered_at.iter_mut().for_each(|time| *time = now());
    }

    /// Says whether the server has been replaced or flushed since an earlier call.
    pub(super) fn note(&self, partition: Id, learned: Learned, now: i64) -> bool {
        // A call that only charges does not look at the server.
        if learned.server == 0 {
            return false;
        }
        let mut memory = lock(&self.memory);
        memory.unanswered_at = None;
        if memory.used_at.len() < MOST_PARTITIONS || memory.used_at.contains_key(&partition) {
            memory.used_at.insert(partition, now);
        }
        match memory.servers.iter_mut().find(|(known, _)| known.server == learned.server) {
            Some((known, _)) if learned.flushes >= 0 && learned.flushes != known.flushes => {
                *known = learned;
                true
            }
            Some(_) => false,
            None => {
                if memory.servers.len() == MOST_SERVERS {
                    memory.servers.remove(0);
                }
                memory.servers.push((learned, now));
                memory.servers.len() > 1
            }
        }
    }
}
