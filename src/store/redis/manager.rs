//! Keeps a connection open, runs the script on it, and replaces it when it breaks.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::script::Call;
use super::server::{Connection, Server};
use super::trouble::Trouble;
use crate::sync::lock;

/// The least time between attempts to connect.
const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// A cluster's connection is to all of its nodes, so it is replaced less often.
const CLUSTER_RECONNECT_DELAY: Duration = Duration::from_millis(200);
/// The pause before each resend. There are few resends, because a dead node's slots keep
/// redirecting until the node is replaced.
const RESEND_DELAYS_MS: [u64; 5] = [5, 10, 30, 80, 200];
/// A connection that was idle this long is probed before use. A firewall that drops an idle
/// connection tells neither end, so a call on it would wait out its whole deadline.
const PROBE_AFTER_IDLE: Duration = Duration::from_secs(5);

pub(super) struct ConnectionManager {
    pub(super) server: Server,
    pub(super) deadline: Duration,
    /// A cluster does, and so do some servers that have a single address.
    enforces_slots: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: Option<OpenConnection>,
    /// This channel closes when the latest attempt to connect has ended.
    attempt: Option<watch::Receiver<()>>,
    failure: Option<(Instant, String)>,
}

struct OpenConnection {
    connection: Arc<Connection>,
    opened: Instant,
    answered: Instant,
}

impl ConnectionManager {
    pub(super) fn new(server: Server, deadline: Duration) -> Self {
        Self {
            enforces_slots: server.is_cluster().into(),
            server,
            deadline,
            state: Mutex::default(),
        }
    }

    pub(super) fn timeout_message(&self) -> String {
        format!("Redis at {} gave no answer in {:?}", self.server, self.deadline)
    }

    /// Runs the script, and tries again if the connection breaks or the server cannot run it now.
    ///
    /// It also says whether an earlier try may have run. The last one may then have found that
    /// one's records, which must not make honest requests look like replays.
    ///
    /// `make_call` is told whether all keys must be in one slot. It is called for each try, once
    /// there is a connection, so that the times in the call are fresh.
    pub(super) async fn run(
        self: &Arc<Self>,
        probe_key: &str,
        mut make_call: impl FnMut(bool) -> Call,
    ) -> Result<(Vec<i64>, bool), String> {
        let end = Instant::now() + self.deadline;
        let (mut with_source, mut may_have_run) = (false, false);
        let mut pauses = RESEND_DELAYS_MS.into_iter().map(Duration::from_millis);
        loop {
            let connection = timeout_at(end, self.checked_connection(probe_key)).await;
            let connection = connection.map_err(|_| self.timeout_message())??;
            let enforces_slots = self.enforces_slots.load(Relaxed);
            let command = make_call(enforces_slots).command(with_source, may_have_run);
            let Ok(result) = timeout_at(end, connection.query(&command)).await else {
                self.replace_connection(&connection);
                return Err(self.timeout_message());
            };
            let error = match result {
                Ok(numbers) => {
                    if let Some(open) = &mut lock(&self.state).open {
                        open.answered = Instant::now();
                    }
                    return Ok((numbers, may_have_run));
                }
                Err(error) => error,
            };
            let trouble = Trouble::of(&error);
            if trouble == Trouble::ScriptUnknown && !with_source {
                with_source = true;
                continue;
            }
            if trouble == Trouble::CrossSlot && !enforces_slots {
                self.enforces_slots.store(true, Relaxed);
                continue;
            }
            if trouble.needs_new_connection() {
                self.replace_connection(&connection);
            }
            may_have_run |= trouble == Trouble::ConnectionLost;
            match pauses.next().filter(|pause| Instant::now() + *pause < end) {
                Some(pause) if trouble != Trouble::Refused => sleep(pause).await,
                _ => return Err(self.server.describe(&error)),
            }
        }
    }

    /// Returns a connection, and probes it first if it has been idle. The key picks the node.
    async fn checked_connection(
        self: &Arc<Self>,
        probe_key: &str,
    ) -> Result<Arc<Connection>, String> {
        let (connection, answered) = self.connection().await?;
        if answered.elapsed() < PROBE_AFTER_IDLE {
            return Ok(connection);
        }
        let mut probe = redis::cmd("EXISTS");
        match timeout(self.deadline / 2, connection.query::<i64>(probe.arg(probe_key))).await {
            Ok(Ok(_)) => return Ok(connection),
            Ok(Err(error)) if !Trouble::of(&error).needs_new_connection() => return Ok(connection),
            _ => {}
        }
        // The connection is dropped even for a cluster, since no node has answered on it lately.
        lock(&self.state).open.take_if(|open| Arc::ptr_eq(&open.connection, &connection));
        Ok(self.connection().await?.0)
    }

    async fn connection(self: &Arc<Self>) -> Result<(Arc<Connection>, Instant), String> {
        let found = |open: &OpenConnection| (open.connection.clone(), open.answered);
        if let Some(open) = &lock(&self.state).open {
            return Ok(found(open));
        }
        let _closed = self.reconnect().changed().await;
        let state = lock(&self.state);
        state.open.as_ref().map(found).ok_or_else(|| match &state.failure {
            Some((_, message)) => message.clone(),
            None => format!("Redis at {} closed the connection", self.server),
        })
    }

    /// Arranges for a failed connection to be replaced, unless it already has been.
    fn replace_connection(self: &Arc<Self>, connection: &Arc<Connection>) {
        let mut state = lock(&self.state);
        let current = state.open.as_ref().filter(|open| Arc::ptr_eq(&open.connection, connection));
        let Some(open) = current else { return };
        if !self.server.is_cluster() {
            state.open = None;
        } else if open.opened.elapsed() >= CLUSTER_RECONNECT_DELAY {
            // The other nodes may be healthy, so the old connection is used until a new one is
            // ready.
            drop(state);
            self.reconnect();
        }
    }

    /// Connects in a task of its own, so that connecting can take longer than one call's deadline.
    fn reconnect(self: &Arc<Self>) -> watch::Receiver<()> {
        let mut state = lock(&self.state);
        if let Some(running) = state.attempt.as_ref().filter(|it| it.has_changed().is_ok()) {
            return running.clone();
        }
        // The caller waits for the next attempt, since the server may be back since the last one.
        let not_before = state.failure.as_ref().map(|(at, _)| *at + RECONNECT_DELAY);
        let (running, attempt) = watch::channel(());
        state.attempt = Some(attempt.clone());
        drop(state);
        let manager = self.clone();
        tokio::spawn(async move {
            if let Some(time) = not_before {
                sleep_until(time).await;
            }
            let result = manager.server.connect().await;
            let (mut state, now) = (lock(&manager.state), Instant::now());
            state.failure = None;
            match result {
                Ok(connection) => {
                    let connection = Arc::new(connection);
                    state.open = Some(OpenConnection { connection, opened: now, answered: now });
                }
                Err(message) => state.failure = Some((now, message)),
            }
            drop(running);
        });
        attempt
    }
}
