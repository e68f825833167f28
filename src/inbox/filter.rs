//! `Filter`, which selects deliveries for every call of an operator.

use std::time::SystemTime;

use super::entry::{Entry, State};

/// Which deliveries to list, count, retry, replay or delete. The default selects all, and a list of
/// them has the latest 100.
#[derive(Debug, Clone)]
#[must_use]
pub struct Filter {
    pub(super) endpoint: Option<String>,
    pub(super) state: Option<State>,
    pub(super) key_id: Option<String>,
    pub(super) event: Option<String>,
    pub(super) id: Option<(String, IdPart)>,
    pub(super) received: [Option<SystemTime>; 2],
    pub(super) text: Option<String>,
    pub(super) before: i64,
    pub(super) cursor: Option<String>,
    pub(super) limit: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum IdPart {
    /// All of the id that the inbox gave it.
    Own,
    Whole,
    Start,
}

impl Default for Filter {
    fn default() -> Self {
        let (endpoint, state, key_id, event, id, received, text, cursor) = Default::default();
        Self {
            endpoint,
            state,
            key_id,
            event,
            id,
            received,
            text,
            before: i64::MAX,
            cursor,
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

    /// Only those that the key with this id has signed.
    pub fn key_id(self, id: impl Into<String>) -> Self {
        Self { key_id: Some(id.into()), ..self }
    }

    /// Only those with this type of event. A `*` in it stands for any text.
    pub fn event(self, pattern: impl Into<String>) -> Self {
        Self { event: Some(pattern.into()), ..self }
    }

    /// Only those with this [`id`](Entry::id) or [`sender_id`](Entry::sender_id). Where the sender's
    /// id has several words, the first ones are enough.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some((id.into(), IdPart::Whole)), ..self }
    }

    /// Only those of which either id begins so.
    pub fn id_start(self, start: impl Into<String>) -> Self {
        Self { id: Some((start.into(), IdPart::Start)), ..self }
    }

    pub(super) fn own_id(id: &str) -> Self {
        Self { id: Some((id.into(), IdPart::Own)), ..Self::default() }
    }

    /// Only those that were received at `from` or later, and before `until`.
    pub fn received(self, from: Option<SystemTime>, until: Option<SystemTime>) -> Self {
        Self { received: [from, until], ..self }
    }

    /// Only those whose body has this text, letter for letter. That [scans](Self::scans).
    pub fn contains(self, text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// Only those that arrived before this one. Give the last of a page to get the next page.
    pub fn before(self, entry: &Entry) -> Self {
        Self { before: entry.seq, ..self }
    }

    /// Only those that arrived no later than this one. With `None`, there are none.
    #[cfg(feature = "console")]
    pub(crate) fn up_to(self, entry: Option<&Entry>) -> Self {
        Self { before: entry.map_or(0, |it| it.seq + 1), ..self }
    }

    /// Only those after the page whose [`next`](super::Page::next) this is. `None` is the first page.
    pub fn cursor(self, cursor: Option<impl Into<String>>) -> Self {
        Self { cursor: cursor.map(Into::into), ..self }
    }

    /// At most this many in a list or a page. Other calls take all that match.
    pub fn limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }

    /// Whether no index serves it, so that it takes longer the more deliveries are kept. It reads them
    /// a few at a time on a connection of its own, and delays no delivery.
    pub fn scans(&self) -> bool {
        self.text.is_some() || self.event.as_ref().is_some_and(|event| event.starts_with('*'))
    }

    /// Its conditions, for the log. The text is left out, since it may be what is to be erased.
    pub(super) fn describe(&self) -> String {
        let time = |time: SystemTime| Some(jiff::Timestamp::try_from(time).ok()?.to_string());
        let conditions = [
            ("id", self.id.clone().map(|(id, _)| id)),
            ("route", self.endpoint.clone()),
            ("state", self.state.map(|state| state.to_string())),
            ("key", self.key_id.clone()),
            ("event", self.event.clone()),
            ("since", self.received[0].and_then(time)),
            ("until", self.received[1].and_then(time)),
            ("contains", self.text.as_ref().map(|_| "[hidden]".into())),
        ];
        let given =
            conditions.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
        given.reduce(|all, next| format!("{all} {next}")).unwrap_or("all".into())
    }
}
