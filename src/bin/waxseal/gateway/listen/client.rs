//! The state of one client connection or HTTP/2 stream: its peer, and what it is waiting for.

use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use http::{HeaderValue, Uri};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use waxseal::Verified;
use waxseal::internal::lock;

use crate::gateway::config::ProcessSettings;
use crate::gateway::shutdown::Shutdown;

/// A client that has just been served, or has just sent part of a body, may be about to send more.
const GRACE: Duration = Duration::from_millis(250);
/// Fewer bytes than this are not progress, or a client could keep its place by trickling.
const PROGRESS_BYTES: usize = 1024;

/// The phase of a connection, which decides the timeout that applies to it.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// The client has connected and has sent nothing yet.
    New,
    /// Part of a request's head has arrived.
    Head,
    /// The layer or the upstream is handling the request. Each has its own timeouts.
    Handling,
    /// The response is being sent.
    Responding,
    /// The connection is between requests.
    Idle,
    /// The connection has been upgraded to a WebSocket.
    Tunnel,
}

pub struct Activity {
    pub phase: Phase,
    /// When the phase began, or when bytes last moved in it.
    pub since: Instant,
    /// The upstream is waiting for more of the request's body.
    pub awaits_upload: bool,
    /// The last response was an error, so its request may be partly unread.
    pub was_refused: bool,
    /// Who sent the request in hand, if it is verified. Its connection is then never evicted.
    pub caller: Option<Verified>,
    /// The target of the request whose response or WebSocket is under way, and when that began.
    pub answering: Option<(Uri, Instant)>,
    /// The connection has been told to close, to make room for another or because its key has ended.
    pub is_evicted: bool,
    /// The socket's last read or write could not go on without the client.
    is_blocked: bool,
    /// When the phase began, or when `PROGRESS_BYTES` had last moved in it.
    progressed: Instant,
    bytes_since_progress: usize,
    /// `PROGRESS_BYTES` have moved in this phase.
    has_progressed: bool,
}

pub struct Client {
    pub peer: SocketAddr,
    /// The peer's address, formatted for `X-Forwarded-For`.
    pub address: HeaderValue,
    pub shutdown: Shutdown,
    activity: Mutex<Activity>,
    eviction: Notify,
    /// This counts the connection against `limits.connections` until the `Client` is dropped. The
    /// sender of a delivery from the inbox has left, and has none.
    permit: OnceLock<Box<dyn Send + Sync>>,
}

impl Client {
    pub fn new(peer: SocketAddr, shutdown: Shutdown) -> Self {
        let address = HeaderValue::try_from(peer.ip().to_canonical().to_string());
        let address = address.unwrap_or(HeaderValue::from_static("unknown"));
        Self::in_phase(Phase::New, peer, address, shutdown)
    }

    /// The client of a stream on this connection, whose head has arrived.
    pub fn for_stream(&self) -> Self {
        Self::in_phase(Phase::Handling, self.peer, self.address.clone(), self.shutdown.clone())
    }

    fn in_phase(phase: Phase, peer: SocketAddr, address: HeaderValue, shutdown: Shutdown) -> Self {
        let now = Instant::now();
        let activity = Mutex::new(Activity {
            phase,
            since: now,
            awaits_upload: false,
            was_refused: false,
            caller: None,
            answering: None,
            is_evicted: false,
            is_blocked: false,
            progressed: now,
            bytes_since_progress: 0,
            has_progressed: false,
        });
        Self { peer, address, shutdown, activity, eviction: Notify::new(), permit: OnceLock::new() }
    }

    pub fn hold(&self, permit: impl Send + Sync + 'static) {
        let _ = self.permit.set(Box::new(permit));
    }

    pub fn activity(&self) -> MutexGuard<'_, Activity> {
        lock(&self.activity)
    }

    /// Tells the connection to close, if it has made no progress after `since`.
    pub fn evict_if_stalled(&self, since: Instant) -> bool {
        let mut activity = self.activity();
        let is_stalled = activity.stalled_since(Instant::now()) == Some(since);
        if is_stalled {
            activity.is_evicted = true;
            self.eviction.notify_waiters();
        }
        is_stalled
    }

    pub fn evict(&self) {
        self.activity().is_evicted = true;
        self.eviction.notify_waiters();
    }

    /// Waits until the deadline of the current phase has passed.
    pub async fn timed_out(&self, process: &ProcessSettings) {
        timed_out(process, || {
            self.activity().deadline(process.header_timeout, process.idle_timeout)
        })
        .await;
    }

    /// Waits until the connection must close to make room for another.
    pub async fn evicted(&self) {
        let notified = self.eviction.notified();
        if !self.activity().is_evicted {
            notified.await;
        }
    }
}

/// Waits until a deadline has passed that may move, or come and go, meanwhile.
pub async fn timed_out(process: &ProcessSettings, deadline: impl Fn() -> Option<Instant>) {
    loop {
        let (now, deadline) = (Instant::now(), deadline());
        let next_check = now + process.header_timeout.min(process.idle_timeout);
        match deadline {
            Some(deadline) if deadline <= now => return,
            _ => sleep_until(deadline.map_or(next_check, |it| it.min(next_check))).await,
        }
    }
}

impl Activity {
    /// When the current phase will have lasted too long, if it can.
    pub fn deadline(&self, header_timeout: Duration, idle_timeout: Duration) -> Option<Instant> {
        match self.phase {
            Phase::New | Phase::Head => Some(self.since + header_timeout),
            Phase::Handling => None,
            _ => Some(self.since + idle_timeout),
        }
    }

    pub fn enter(&mut self, phase: Phase) {
        let now = Instant::now();
        (self.phase, self.since, self.awaits_upload) = (phase, now, false);
        (self.is_blocked, self.progressed, self.bytes_since_progress) = (false, now, 0);
        self.has_progressed = false;
        self.caller.take_if(|_| phase == Phase::Idle);
        self.answering.take_if(|_| !matches!(phase, Phase::Responding | Phase::Tunnel));
    }

    pub fn record_read(&mut self, bytes: usize) {
        match self.phase {
            Phase::New | Phase::Idle => self.enter(Phase::Head),
            Phase::Responding | Phase::Tunnel => self.since = Instant::now(),
            // A head has one fixed deadline, so that a client cannot extend it by sending slowly.
            Phase::Head | Phase::Handling => {}
        }
        self.record_progress(bytes);
    }

    pub fn record_write(&mut self, bytes: usize) {
        if matches!(self.phase, Phase::Responding | Phase::Idle | Phase::Tunnel) {
            self.since = Instant::now();
            self.record_progress(bytes);
        }
    }

    pub fn record_blocked(&mut self, is_blocked: bool) {
        self.is_blocked = is_blocked;
    }

    fn record_progress(&mut self, bytes: usize) {
        self.is_blocked = false;
        self.bytes_since_progress += bytes;
        if self.bytes_since_progress >= PROGRESS_BYTES {
            (self.progressed, self.bytes_since_progress) = (Instant::now(), 0);
            self.has_progressed = true;
        }
    }

    /// Returns the time of the last progress, if the connection is waiting for an unverified client.
    pub fn stalled_since(&self, now: Instant) -> Option<Instant> {
        let has_paused = self.progressed + GRACE <= now;
        let is_stalled = match self.phase {
            _ if self.caller.is_some() || self.is_evicted => false,
            Phase::Idle => self.was_refused || has_paused,
            Phase::New | Phase::Head | Phase::Tunnel => true,
            Phase::Handling | Phase::Responding => {
                self.is_blocked && (has_paused || !self.has_progressed)
            }
        };
        is_stalled.then_some(self.progressed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_that_has_made_progress_is_stalled_only_after_a_pause() {
        let shutdown = Shutdown::default();
        let client = Client::new(([127, 0, 0, 1], 1).into(), shutdown);
        let mut activity = client.activity();
        activity.enter(Phase::Handling);
        for (bytes, is_stalled_at_once) in [(1, true), (PROGRESS_BYTES, false)] {
            activity.record_read(bytes);
            activity.record_blocked(true);
            let is_stalled = |after| activity.stalled_since(activity.progressed + after).is_some();
            assert_eq!([Duration::ZERO, GRACE].map(is_stalled), [is_stalled_at_once, true]);
        }
    }
}
