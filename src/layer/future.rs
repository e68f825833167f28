//! The response future. It hands a leased delivery to a task if its client hangs up.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use axum_core::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;
use tracing::Instrument;

/// A flag that an exchange sets just before it asks for a lease. From then on it must run to its
/// end, so that the lease is settled.
#[derive(Clone, Default)]
pub(super) struct MustFinish(Arc<AtomicBool>);

impl MustFinish {
    pub(super) fn set(&self) {
        self.0.store(true, Relaxed);
    }
}

/// The future of a [`Verify`](crate::Verify) service.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<E: Send + 'static> {
    /// It is `None` once the exchange has ended or panicked.
    exchange: Option<BoxFuture<'static, Result<Response<Body>, E>>>,
    must_finish: MustFinish,
}

impl<E: Send + 'static> ResponseFuture<E> {
    pub(super) fn new(
        exchange: BoxFuture<'static, Result<Response<Body>, E>>,
        must_finish: MustFinish,
    ) -> Self {
        Self { exchange: Some(exchange), must_finish }
    }

    pub(super) fn ready(response: Response<Body>) -> Self {
        Self::new(Box::pin(async { Ok(response) }), MustFinish::default())
    }
}

impl<E: Send + 'static> Future for ResponseFuture<E> {
    type Output = Result<Response<Body>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // It is taken out while it runs, so that one that panics is not handed to a task.
        let Some(mut exchange) = self.exchange.take() else { return Poll::Pending };
        let polled = exchange.poll_unpin(cx);
        if polled.is_pending() {
            self.exchange = Some(exchange);
        }
        polled
    }
}

impl<E: Send + 'static> Drop for ResponseFuture<E> {
    fn drop(&mut self) {
        // With no runtime left, the handler's outcome is unknown, and the lease runs out by itself.
        if let Some(exchange) = self.exchange.take()
            && self.must_finish.0.load(Relaxed)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(exchange.map(drop).in_current_span());
        }
    }
}

impl<E: Send + 'static> fmt::Debug for ResponseFuture<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
