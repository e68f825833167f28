//! What a monitor tells a person.

use std::fmt;

use serde::Serialize;

/// A route has begun to need a person, or no longer does. It displays as its text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Notice {
    /// The name of the route or the endpoint. It is empty if the notice is about the whole inbox.
    pub route: String,
    /// What it is about.
    pub kind: NoticeKind,
    /// Whether that is over.
    pub is_recovery: bool,
    /// A sentence for a person. It has names that you gave, numbers, times and this crate's codes, and
    /// no text from a request, an answer or an error.
    pub text: String,
}

/// What a [`Notice`] is about. It serialises in kebab case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NoticeKind {
    /// The route's requests fail.
    RequestsFailing,
    /// The attempts at the endpoint's deliveries fail.
    AttemptsFailing,
    /// The route refuses senders that it used to accept.
    Refusing,
    /// The endpoint has dead letters.
    DeadLetters,
    /// The endpoint's pending deliveries are near its `max_size`.
    InboxNearlyFull,
    /// The route's store is near its capacity.
    StoreNearlyFull,
    /// The disk of the SQLite file is nearly full.
    DiskNearlyFull,
    /// The route's store gives no answer.
    StoreDown,
    /// The inbox's database gives no answer.
    InboxDown,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
