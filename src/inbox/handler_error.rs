//! Why an attempt failed.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use crate::diagnose::Redactor;
use crate::error::BoxError;
use crate::store::sql::{Database, has_code, sqlx_error};

const MAX_TEXT: usize = 1000;

/// Why a handler failed. `?` makes one from any error or message, and the delivery is then retried.
///
/// Its text is logged, and its first 1,000 bytes are kept with the attempt. Since every error
/// converts into it, it cannot be an [`Error`] itself, so call [`Delivery::json`](super::Delivery::json)
/// in the handler and not in a function that returns `anyhow::Result`.
#[derive(Debug)]
pub struct HandlerError {
    cause: BoxError,
    kind: Kind,
    answer: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Failed,
    Never,
    RetryAfter(Duration),
    Unknown,
    /// No handler is for its type of event.
    Unhandled,
    /// The handler is not to blame, so it uses up no wait.
    Interrupted,
    /// Its transaction met another, so it runs again at once.
    Conflict,
}

impl HandlerError {
    /// An error that makes the delivery a dead letter at once.
    pub fn never_retry(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::from(cause).with_kind(Kind::Never)
    }

    /// An error after which the delivery is left alone for `wait`, or an hour at most, as a
    /// `Retry-After` asks. If a second delivery asks so before any succeeds, all of them wait.
    pub fn retry_after(wait: Duration, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::from(cause).with_kind(Kind::RetryAfter(wait))
    }

    /// An error that says the work may still be going on, as after another service's timeout.
    ///
    /// A delivery with an ordering key then holds that key for as long as a layer would
    /// [hold its lease](crate::OutcomeUnknown), so that the next cannot be passed by its late effect.
    pub fn outcome_unknown(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::from(cause).with_kind(Kind::Unknown)
    }

    /// Says that nothing handles this type of event. The delivery is then kept as
    /// [unhandled](super::State::Unhandled), and not tried again.
    pub fn unhandled() -> Self {
        Self::from("no handler is for this type of event").with_kind(Kind::Unhandled)
    }

    /// Keeps the first 1,000 bytes of what another service answered with the attempt. Unlike the
    /// error's text, they are not logged, and what looks like a credential in them is hidden.
    #[must_use]
    pub fn with_answer(self, answer: impl AsRef<[u8]>) -> Self {
        let answer = answer.as_ref();
        // A credential is recognised only while it is whole, so the cut comes after the redaction.
        let (start, mut redactor) =
            (&answer[..answer.len().min(16 * MAX_TEXT)], Redactor::default());
        redactor.add_named(start, false);
        let mut text = String::from_utf8_lossy(&redactor.body(start)).into_owned();
        text.truncate(text.floor_char_boundary(MAX_TEXT));
        Self { answer: Some(text).filter(|text| !text.is_empty()), ..self }
    }

    pub(super) fn answer(&self) -> Option<String> {
        self.answer.clone()
    }

    pub(super) fn interrupted(cause: impl Into<BoxError>) -> Self {
        Self::from(cause).with_kind(Kind::Interrupted)
    }

    pub(super) fn with_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    pub(super) fn cause(&self) -> &(dyn Error + 'static) {
        &*self.cause
    }

    /// An error of sqlx that the handler has passed on may be the database's doing.
    pub(super) fn kind(&self, database: &Database) -> Kind {
        use sqlx::Error::{Io, PoolClosed, PoolTimedOut};
        let (dialect, cause) = (database.dialect(), self.cause());
        let is_unreachable = matches!(sqlx_error(cause), Some(Io(_) | PoolClosed | PoolTimedOut));
        match self.kind {
            Kind::Failed if has_code(cause, dialect.conflicts) => Kind::Conflict,
            Kind::Failed if is_unreachable || has_code(cause, dialect.trouble) => Kind::Interrupted,
            kind => kind,
        }
    }

    /// The error and its sources, as far as they add anything.
    pub(super) fn text(&self) -> String {
        let mut text = self.cause.to_string();
        for source in std::iter::successors(self.cause.source(), |it| (*it).source()).take(16) {
            let source = source.to_string();
            if !text.contains(&source) {
                text = format!("{text}: {source}");
            }
        }
        text.truncate(text.floor_char_boundary(MAX_TEXT));
        text
    }
}

impl<E: Into<Box<dyn Error + Send + Sync>>> From<E> for HandlerError {
    fn from(cause: E) -> Self {
        Self { cause: cause.into(), kind: Kind::Failed, answer: None }
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}
