//! The state of one client connection: its peer, and what it is waiting for.

use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use http::HeaderValue;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::shutdown::Shutdown;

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
}

pub struct Client {
    pub peer: SocketAddr,
    /// The peer's address, formatted for `X-Forwarded-For`.
    pub address: HeaderValue,
    pub shutdown: Shutdown,
    activity: Mutex<Activity>,
    /// This counts the connection against `limits.connections` until the `Client` is dropped.
    _permit: OwnedSemaphorePermit,
}

impl Client {
    pub fn new(peer: SocketAddr, shutdown: Shutdown, permit: OwnedSemaphorePermit) -> Self {
        let address = HeaderValue::try_from(peer.ip().to_canonical().to_string());
        let address = address.unwrap_or(HeaderValue::from_static("unknown"));
        let (phase, since) = (Phase::New, Instant::now());
        let activity = Activity { phase, since, awaits_upload: false, was_refused: false }.into();
        Self { peer, address, shutdown, activity, _permit: permit }
    }

    pub fn activity(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Activity {
    pub fn enter(&mut self, phase: Phase) {
        (self.phase, self.since, self.awaits_upload) = (phase, Instant::now(), false);
    }

    pub fn record_read(&mut self) {
        match self.phase {
            Phase::New | Phase::Idle => self.enter(Phase::Head),
            Phase::Responding | Phase::Tunnel => self.since = Instant::now(),
            // A head has one fixed deadline, so that a client cannot extend it by sending slowly.
            Phase::Head | Phase::Handling => {}
        }
    }

    pub fn record_write(&mut self) {
        if matches!(self.phase, Phase::Responding | Phase::Idle | Phase::Tunnel) {
            self.since = Instant::now();
        }
    }
}
