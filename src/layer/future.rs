//! The response future. It hands a leased delivery to a task if its client hangs up.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use axum_core::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;

use super::in_flight::Unsettled;
use super::long_work::{self, Placement};

type Exchange<E> = BoxFuture<'static, Result<Response<Body>, E>>;

/// What an exchange tells the future that polls it.
#[derive(Default)]
pub(super) struct Signals {
    /// It is set just before a lease is asked for. From then on the exchange must run to its end,
    /// so that the lease is settled.
    pub(super) unsettled: OnceLock<Unsettled>,
    pub(super) placement: Placement,
}

/// The future of a [`Verify`](crate::Verify) service.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<E: Send + 'static> {
    /// It is `None` once the exchange has ended or panicked.
    running: Option<(Exchange<E>, Arc<Signals>)>,
}

impl<E: Send + 'static> ResponseFuture<E> {
    pub(super) fn new(exchange: Exchange<E>, signals: Arc<Signals>) -> Self {
        Self { running: Some((exchange, signals)) }
    }
}

impl<E: Send + 'static> Future for ResponseFuture<E> {
    type Output = Result<Response<Body>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // It is taken out while it runs, so that one that panics is not handed to a task.
        let Some((mut exchange, signals)) = self.running.take() else { return Poll::Pending };
        let mut polled = exchange.poll_unpin(cx);
        if polled.is_pending()
            && let Some(turn) = signals.placement.take_turn()
        {
            let signals = signals.clone();
            exchange =
                Box::pin(
                    async move { long_work::follow(exchange, turn, &signals.placement).await },
                );
            polled = exchange.poll_unpin(cx);
        }
        if polled.is_pending() {
            self.running = Some((exchange, signals));
        }
        polled
    }
}

impl<E: Send + 'static> Drop for ResponseFuture<E> {
    fn drop(&mut self) {
        if let Some((exchange, signals)) = self.running.take()
            && let Some(unsettled) = signals.unsettled.get()
        {
            unsettled.finish_in_background(exchange.map(drop));
        }
    }
}

impl<E: Send + 'static> fmt::Debug for ResponseFuture<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
