//! The application's end of a connection.

use std::fmt;

use serde_json::Value;
use tokio::sync::mpsc;

use super::reply;
use crate::Verified;

/// An open WebSocket that yields authentic messages only. Dropping it closes the socket.
///
/// It answers `auth`, `ping` and every refusal itself.
pub struct Connection {
    incoming: mpsc::Receiver<Message>,
    outgoing: mpsc::Sender<String>,
}

/// The socket's end of the two channels.
pub(super) struct Channels {
    pub(super) incoming: mpsc::Sender<Message>,
    pub(super) outgoing: mpsc::Receiver<String>,
}

impl Connection {
    pub(super) fn new() -> (Self, Channels) {
        // Each channel holds one message. So a slow end holds the other back, and a message is
        // delivered soon after its key was checked.
        let ((deliver, incoming), (outgoing, collect)) = (mpsc::channel(1), mpsc::channel(1));
        (Self { incoming, outgoing }, Channels { incoming: deliver, outgoing: collect })
    }

    /// The next authentic message, or `None` once the connection has closed.
    ///
    /// It is cancel safe: in `select!`, no message is lost. While a message waits to be
    /// received, no further frame is read.
    pub async fn recv(&mut self) -> Option<Message> {
        self.incoming.recv().await
    }

    /// Sends a text frame as it is, such as a push to a subscriber.
    ///
    /// # Errors
    /// If the connection has closed.
    pub async fn send(&self, text: impl Into<String>) -> Result<(), Closed> {
        self.outgoing.send(text.into()).await.map_err(|_| Closed(()))
    }

    /// Answers a message with `{"id":…,"data":…}`.
    ///
    /// # Errors
    /// If the connection has closed.
    pub async fn reply(&self, to: &Message, data: Value) -> Result<(), Closed> {
        self.send(reply::data(to.id, data)).await
    }

    /// Answers a message with `{"id":…,"error":…}`.
    ///
    /// # Errors
    /// If the connection has closed.
    pub async fn reply_error(&self, to: &Message, error: &str) -> Result<(), Closed> {
        self.send(reply::error(to.id, error)).await
    }
}

crate::text::debug_only!(Connection);

/// A message that was rightly signed, or that came on an authenticated connection.
#[derive(Clone)]
pub struct Message {
    pub(super) id: Option<i64>,
    pub(super) op: String,
    pub(super) data: String,
    pub(super) verified: Verified,
}

impl Message {
    /// The number that the client wants back in the reply. No signature covers it.
    pub fn id(&self) -> Option<i64> {
        self.id
    }

    /// The operation, such as `create_order`.
    pub fn op(&self) -> &str {
        &self.op
    }

    /// The JSON text of `data` exactly as it was sent, or nothing if there was none.
    pub fn data(&self) -> &str {
        &self.data
    }

    /// Who sent it. It has a timestamp only if this message had a signature of its own.
    pub fn verified(&self) -> &Verified {
        &self.verified
    }
}

crate::text::debug_only!(Message, |it| id: it.id, op: it.op, verified: it.verified);

/// The connection has closed, so nothing more can be sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Closed(());

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the WebSocket has closed")
    }
}

impl std::error::Error for Closed {}
