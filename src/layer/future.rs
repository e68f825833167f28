//! The response future. It hands a leased delivery to a task if its client hangs up.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;
use tracing::Span;

use super::in_flight::Unsettled;

/// The two halves of an exchange, cut where dropping one changes its meaning.
pub(super) enum Half<E> {
    /// It records and charges nothing, and gives the other half.
    Checking(BoxFuture<'static, Self>),
    /// If it is counted as unsettled, it must run to its end, so that its lease is settled.
    Serving(BoxFuture<'static, Result<Response<Body>, E>>, Option<Unsettled>),
}

/// The future of a [`Verify`](crate::Verify) service.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<E: Send + 'static> {
    /// It is `None` once the exchange has ended or panicked.
    running: Option<Half<E>>,
    span: Span,
}

impl<E: Send + 'static> ResponseFuture<E> {
    pub(super) fn new(first: Half<E>, span: Span) -> Self {
        Self { running: Some(first), span }
    }
}

impl<E: Send + 'static> Future for ResponseFuture<E> {
    type Output = Result<Response<Body>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { running, span } = self.get_mut();
        let _entered = span.enter();
        // It is taken out while it runs, so that one that panics is not handed to a task.
        let Some(mut half) = running.take() else { return Poll::Pending };
        if let Half::Checking(check) = &mut half
            && let Poll::Ready(next) = check.poll_unpin(cx)
        {
            half = next;
        }
        if let Half::Serving(serve, _) = &mut half
            && let Poll::Ready(response) = serve.poll_unpin(cx)
        {
            return Poll::Ready(response);
        }
        *running = Some(half);
        Poll::Pending
    }
}

impl<E: Send + 'static> Drop for ResponseFuture<E> {
    fn drop(&mut self) {
        let Some(half) = self.running.take() else { return };
        let _entered = self.span.enter();
        if let Half::Serving(serve, Some(unsettled)) = half {
            unsettled.finish_in_background(serve.map(drop));
        }
    }
}

impl<E: Send + 'static> fmt::Debug for ResponseFuture<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
