//! What an operator is told about the inbox.

use std::fmt;
use std::time::SystemTime;

use bytes::Bytes;
use http::{HeaderValue, Request};
use serde::{Deserialize, Serialize, Serializer};

use crate::diagnose::Redactor;
use crate::schemes;

/// How far a delivery has come. It displays and serialises as its name in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// It is being handled, or waits for its next attempt or its turn.
    Pending,
    /// A handler has succeeded.
    Done,
    /// Its attempts are used up. It stays until it is retried or deleted.
    Dead,
    /// No handler was for its type of event. It is kept as long as one that is done, and can be replayed.
    Unhandled,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Done => "done",
            Self::Dead => "dead",
            Self::Unhandled => "unhandled",
        })
    }
}

/// What a pending delivery waits for. It displays as words that follow "waits for".
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum WaitsFor {
    /// Its attempt is running.
    Handler,
    /// It is due, and the workers are busy, held off, at their rate or not running.
    Worker,
    /// The time of its [next attempt](Entry::next_attempt) has not come.
    Retry,
    /// Its last attempt may still be at work.
    UnknownOutcome,
    /// The delivery with this id has the same ordering key, and goes first.
    Delivery(String),
    /// Its endpoint is paused.
    Resume,
}

impl fmt::Display for WaitsFor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Handler => f.write_str("the attempt that is running"),
            Self::Worker => f.write_str("a worker"),
            Self::Retry => f.write_str("the time of its next attempt"),
            Self::UnknownOutcome => f.write_str("the end of an attempt that gave no answer"),
            Self::Delivery(id) => write!(f, "the delivery {id}, which has its ordering key"),
            Self::Resume => f.write_str("its route to be resumed"),
        }
    }
}

/// One delivery in a list. Its times serialise in RFC 3339.
#[derive(Debug, Clone, Serialize)]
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
    /// Its [type of event](super::Delivery::event_type).
    pub event_type: Option<String>,
    /// How far it has come.
    pub state: State,
    /// How many attempts have begun.
    pub attempts: u64,
    /// How often it was replayed.
    pub replays: u64,
    /// What it waits for, if it is pending.
    pub waits_for: Option<WaitsFor>,
    /// When it was stored.
    #[serde(serialize_with = "rfc3339")]
    pub received_at: SystemTime,
    /// When its next attempt is due, unless it is running, finished, held or behind another.
    #[serde(serialize_with = "rfc3339")]
    pub next_attempt: Option<SystemTime>,
    /// The error of the last attempt that has ended, if that failed.
    pub last_error: Option<String>,
    /// The start of the [answer](super::HandlerError::with_answer) that came with that error.
    pub last_answer: Option<String>,
    /// It is a dead letter that a later delivery with its ordering key has passed. Running it could
    /// undo that one, so only [`replay`](super::Inbox::replay) does.
    pub is_overtaken: bool,
    #[serde(skip)]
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
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Attempt {
    /// Its number, from 1.
    pub number: u64,
    /// When its outcome was recorded.
    #[serde(serialize_with = "rfc3339")]
    pub ended_at: SystemTime,
    /// Why it failed, if it did. A handler that fails after its commit still leaves its delivery done.
    pub error: Option<String>,
    /// The start of the [answer](super::HandlerError::with_answer) that came with the error.
    pub answer: Option<String>,
}

/// What one endpoint holds.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Backlog {
    /// The endpoint's name.
    pub endpoint: String,
    /// How many of its deliveries are pending.
    pub pending: u64,
    /// When the oldest of those was received.
    #[serde(serialize_with = "rfc3339")]
    pub oldest_pending: Option<SystemTime>,
    /// How many are dead letters.
    pub dead: u64,
    /// The bytes of all its deliveries.
    pub size: u64,
    /// How much of its [`max_size`](super::Endpoint::max_size) its pending deliveries take. At 1, new
    /// ones are refused. It is `None` if this `Inbox` has no receiver for the endpoint.
    pub fill: Option<f64>,
    /// Since when it is [paused](super::Inbox::pause), if it is.
    #[serde(serialize_with = "rfc3339")]
    pub paused_since: Option<SystemTime>,
    /// How many of its refused requests are [put aside](PutAside).
    pub put_aside: u64,
}

/// One page of a list.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Page {
    /// Its deliveries, newest first.
    pub entries: Vec<Entry>,
    /// The [cursor](super::Filter::cursor) of the next page, if there is one. It is 32 hex digits.
    pub next: Option<String>,
}

/// How many deliveries are in each [`State`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is named after its state")]
pub struct Counts {
    pub pending: u64,
    pub done: u64,
    pub dead: u64,
    pub unhandled: u64,
}

impl Counts {
    /// All of them together.
    pub fn total(self) -> u64 {
        self.pending + self.done + self.dead + self.unhandled
    }
}

/// What has become of the deliveries that an operator has selected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Changes {
    /// How many were retried, replayed or deleted.
    pub changed: u64,
    /// How many were left as they are, such as those that were running.
    pub left: u64,
}

/// A request whose signature did not match, and which is checked again when the keys change.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PutAside {
    /// The name of its endpoint.
    pub endpoint: String,
    /// The tenant that its path names. Nothing has proved this, or the next.
    pub key_id: Option<String>,
    /// What the sender calls it.
    pub sender_id: Option<String>,
    /// When it came.
    #[serde(serialize_with = "rfc3339")]
    pub received_at: SystemTime,
}

fn rfc3339<S: Serializer>(
    time: &(impl Into<Option<SystemTime>> + Copy),
    to: S,
) -> Result<S::Ok, S::Error> {
    let time = (*time).into().and_then(|time| jiff::Timestamp::try_from(time).ok());
    time.map(|time| format!("{time:.3}")).serialize(to)
}
