//! How a store replies: at once, later, or with an error.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::error::BoxError;

/// A store could not answer. The request gets 503, and the cause goes to the log only.
#[derive(Debug)]
pub struct StoreError(BoxError);

impl StoreError {
    /// Wraps an error or a message.
    pub fn new(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for StoreError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}

/// A store's reply, as a future. One that is known at once costs no allocation and no timer.
#[must_use = "an answer does nothing until it is awaited"]
pub struct Answer<'a, T>(State<'a, T>);

enum State<'a, T> {
    Ready(T),
    Later(BoxFuture<'a, Result<T, StoreError>>),
}

impl<'a, T: Copy + Unpin + Send + 'a> Answer<'a, T> {
    /// A reply that is already known.
    pub fn ready(value: T) -> Self {
        Self(State::Ready(value))
    }

    /// A reply that has to be waited for, or can fail.
    pub fn later(future: impl Future<Output = Result<T, StoreError>> + Send + 'a) -> Self {
        Self(State::Later(Box::pin(future)))
    }

    pub(crate) fn is_ready(&self) -> bool {
        matches!(self.0, State::Ready(_))
    }

    pub(crate) fn within(self, deadline: Duration) -> Self {
        match self.0 {
            State::Ready(_) => self,
            State::Later(future) => Self::later(async move {
                let late = |_| Err(StoreError::new(format!("no answer in {deadline:?}")));
                tokio::time::timeout(deadline, future).await.unwrap_or_else(late)
            }),
        }
    }
}

impl<T: Copy + Unpin> Future for Answer<'_, T> {
    type Output = Result<T, StoreError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.get_mut().0 {
            State::Ready(value) => Poll::Ready(Ok(*value)),
            State::Later(future) => future.as_mut().poll(cx),
        }
    }
}

impl<T> fmt::Debug for Answer<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answer").finish_non_exhaustive()
    }
}
