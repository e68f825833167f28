//! What an operator is told about the inbox.

use std::fmt;
use std::time::SystemTime;

use bytes::Bytes;
use http::{HeaderValue, Request};

use crate::diagnose::Redactor;
use crate::schemes;

/// How far a delivery has come. It displays as `pending`, `done` or `dead`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It is being handled, or waits for its next attempt or its turn.
    Pending,
    /// A handler has succeeded.
    Done,
    /// Its attempts are used up. It stays until it is retried or deleted.
    Dead,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Done => "done",
            Self::Dead => "dead",
        })
    }
}

/// One delivery in a list.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Entry {
    /// As [`Delivery::id`](super::Delivery::id).
    pub id: String,
    /// The name of its endpoint.
    pub endpoint: String,
    /// The name of the scheme that it was signed in.
    pub scheme: String,
    /// The id of the key that signed it.
    pub key_id: String,
    /// What the sender calls it, such as `evt_1`, if the scheme says where that is.
    pub sender_id: Option<String>,
    /// How far it has come.
    pub state: State,
    /// How many attempts have begun.
    pub attempts: u64,
    /// When it was stored.
    pub received_at: SystemTime,
    /// When its next attempt is due, unless it is running, finished, held or behind another.
    pub next_attempt: Option<SystemTime>,
    /// The error of the last attempt that has ended, if that failed.
    pub last_error: Option<String>,
    /// It is a dead letter that a later delivery with its ordering key has passed. Running it could
    /// undo that one, so only [`replay`](super::Inbox::replay) does.
    pub is_overtaken: bool,
    pub(crate) seq: i64,
}

/// All that is kept of one delivery.
#[derive(Clone)]
#[non_exhaustive]
pub struct Details {
    /// What a list says of it.
    pub entry: Entry,
    /// The request as its handler gets it. That may have other credentials than the scheme's.
    pub request: Request<Bytes>,
    /// The attempts that have ended, oldest first.
    pub attempts: Vec<Attempt>,
}

impl Details {
    /// The request for people to read, with `[hidden]` in place of what looks like a credential,
    /// such as an `X-Api-Key` or a `token` in the query. Its signature stays.
    pub fn redacted_request(&self) -> Request<Bytes> {
        let (mut head, body) = self.request.clone().into_parts();
        let (scheme, target) = (schemes::by_name(&self.entry.scheme).ok(), head.uri.to_string());
        let mut redactor =
            Redactor::for_schemes(scheme.iter().map(|it| &*it.0)).showing_signatures();
        redactor.add_request(target.as_bytes(), &head.headers, &body);
        head.uri = redactor.target(&target).parse().unwrap_or_default();
        for (name, value) in &mut head.headers {
            let shown = HeaderValue::from_bytes(&redactor.header(name, value));
            *value = shown.unwrap_or(HeaderValue::from_static(""));
        }
        Request::from_parts(head, redactor.body(&body).into())
    }
}

impl fmt::Debug for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Details")
            .field("entry", &self.entry)
            .field("request", &self.redacted_request())
            .field("attempts", &self.attempts)
            .finish()
    }
}

/// An attempt that has ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Attempt {
    /// Its number, from 1.
    pub number: u64,
    /// When its outcome was recorded.
    pub ended_at: SystemTime,
    /// Why it failed, if it did. A handler that fails after its commit still leaves its delivery done.
    pub error: Option<String>,
}

/// What one endpoint holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Backlog {
    /// The endpoint's name.
    pub endpoint: String,
    /// How many of its deliveries are pending.
    pub pending: u64,
    /// When the oldest of those was received.
    pub oldest_pending: Option<SystemTime>,
    /// How many are dead letters.
    pub dead: u64,
    /// The bytes of all its deliveries.
    pub size: u64,
    /// How much of its [`max_size`](super::Endpoint::max_size) its pending deliveries take. At 1, new
    /// ones are refused. It is `None` if this `Inbox` has no receiver for the endpoint.
    pub fill: Option<f64>,
}

/// Which deliveries to list. The default is the latest 100.
#[derive(Debug, Clone)]
#[must_use]
pub struct Filter {
    pub(super) endpoint: Option<String>,
    pub(super) state: Option<State>,
    pub(super) id: Option<String>,
    pub(super) received: [Option<SystemTime>; 2],
    pub(super) before: i64,
    pub(super) limit: u32,
}

impl Default for Filter {
    fn default() -> Self {
        Self {
            endpoint: None,
            state: None,
            id: None,
            received: [None; 2],
            before: i64::MAX,
            limit: 100,
        }
    }
}

impl Filter {
    /// Only those of this endpoint.
    pub fn endpoint(self, name: impl Into<String>) -> Self {
        Self { endpoint: Some(name.into()), ..self }
    }

    /// Only those in this state.
    pub fn state(self, state: State) -> Self {
        Self { state: Some(state), ..self }
    }

    /// Only those that arrived before this one. Give the last of a page to get the next page.
    pub fn before(self, entry: &Entry) -> Self {
        self.before_seq(entry.seq)
    }

    pub(crate) fn before_seq(self, seq: i64) -> Self {
        Self { before: seq, ..self }
    }

    /// Only those with this [`id`](Entry::id) or [`sender_id`](Entry::sender_id). Where the sender's
    /// id has several words, the first ones are enough.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Only those that were received at `from` or later, and before `until`.
    pub fn received(self, from: Option<SystemTime>, until: Option<SystemTime>) -> Self {
        Self { received: [from, until], ..self }
    }

    /// At most this many.
    pub fn limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }
}
