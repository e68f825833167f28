//! Keeps a connection open, and runs the script on it at most once for each call.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::{ErrorKind, RedisError, ServerErrorKind};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::script::Call;
use super::server::{Connection, Server};
use crate::sync::lock;

const RECONNECT_DELAY: Duration = Duration::from_millis(200);
/// The pause before each resend after a cluster redirect. There are few resends, because a dead
/// node's slots keep redirecting until the node is replaced.
const REDIRECT_DELAYS_MS: [u64; 5] = [5, 10, 30, 80, 200];
/// A connection that was idle this long is probed before use. Servers and firewalls close idle
/// connections, and a script that was sent on a closed one cannot safely be resent.
const PROBE_AFTER_IDLE: Duration = Duration::from_secs(5);

pub(super) struct ConnectionManager {
    pub(super) server: Server,
    pub(super) deadline: Duration,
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
        Self { server, deadline, state: Mutex::default() }
    }

    pub(super) fn timeout_message(&self) -> String {
        format!("Redis at {} gave no answer in {:?}", self.server, self.deadline)
    }

    /// Runs the script. The call is resent only after an error that proves that it did not run.
    /// After any other error, a second run could find the first run's records and report honest
    /// requests as replays.
    pub(super) async fn run(self: &Arc<Self>, call: &Call) -> Result<Vec<i64>, String> {
        use ServerErrorKind::{Ask, Moved, NoScript, TryAgain};

        let end = Instant::now() + self.deadline;
        let connection = timeout_at(end, self.checked_connection(call))
            .await
            .map_err(|_| self.timeout_message())??;
        let mut with_source = false;
        let mut pauses = REDIRECT_DELAYS_MS.into_iter().map(Duration::from_millis);
        loop {
            let Ok(result) = timeout_at(end, connection.query(&call.command(with_source))).await
            else {
                self.replace_connection(&connection);
                return Err(self.timeout_message());
            };
            let error = match result {
                Ok(numbers) => {
                    if let Some(open) = &mut lock(&self.state).open {
                        open.answered = Instant::now();
                    }
                    return Ok(numbers);
                }
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Server(NoScript) if !with_source => with_source = true,
                ErrorKind::Server(Moved | Ask | TryAgain)
                    if self.server.is_cluster()
                        && let Some(pause) = pauses.next()
                        && Instant::now() + pause < end =>
                {
                    sleep(pause).await;
                }
                _ => {
                    if breaks_connection(&error) {
                        self.replace_connection(&connection);
                    }
                    return Err(self.server.describe(&error));
                }
            }
        }
    }

    /// Returns a connection, and probes it first if it has been idle.
    async fn checked_connection(self: &Arc<Self>, call: &Call) -> Result<Arc<Connection>, String> {
        let (connection, answered) = self.connection().await?;
        if answered.elapsed() < PROBE_AFTER_IDLE {
            return Ok(connection);
        }
        let mut probe = redis::cmd("EXISTS");
        match timeout(self.deadline / 2, connection.query::<i64>(probe.arg(call.probe_key()))).await
        {
            Ok(Ok(_)) => return Ok(connection),
            Ok(Err(error)) if !breaks_connection(&error) => return Ok(connection),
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
        if let Some(mut attempt) = self.reconnect() {
            let _closed = attempt.changed().await;
        }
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
        } else if open.opened.elapsed() >= RECONNECT_DELAY {
            // The other nodes may be healthy, so the old connection is used until a new one is
            // ready.
            drop(state);
            self.reconnect();
        }
    }

    /// Connects in a task of its own, so that connecting can take longer than one call's deadline.
    fn reconnect(self: &Arc<Self>) -> Option<watch::Receiver<()>> {
        let mut state = lock(&self.state);
        if let Some(running) = state.attempt.as_ref().filter(|it| it.has_changed().is_ok()) {
            return Some(running.clone());
        }
        if state.failure.as_ref().is_some_and(|(at, _)| at.elapsed() < RECONNECT_DELAY) {
            return None;
        }
        let (running, attempt) = watch::channel(());
        state.attempt = Some(attempt.clone());
        drop(state);
        let manager = self.clone();
        tokio::spawn(async move {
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
        Some(attempt)
    }
}

/// Whether the error calls for a new connection. An error reply shows that the server is alive, so
/// it counts only if the server has become a replica or its cluster is down.
fn breaks_connection(error: &RedisError) -> bool {
    match error.kind() {
        ErrorKind::Server(kind) => {
            matches!(kind, ServerErrorKind::ReadOnly | ServerErrorKind::ClusterDown)
        }
        kind => kind != ErrorKind::Extension,
    }
}
