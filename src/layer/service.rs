//! The service that the layer makes.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};

use super::exchange;
use super::future::ResponseFuture;
use super::shared::Shared;
use crate::error::BoxError;
use crate::verify::RouteRules;

/// A service behind a [`VerifyLayer`](crate::VerifyLayer). It is a tower service if the inner one
/// is, and a hyper service if the inner one is.
#[derive(Clone)]
pub struct Verify<S> {
    pub(super) shared: Arc<Shared>,
    pub(super) route: RouteRules,
    pub(super) inner: S,
}

impl<S> Verify<S> {
    fn start<B, F, R, E>(
        &self,
        request: Request<B>,
        handler: impl FnOnce(Request<Body>) -> F + Send + 'static,
    ) -> ResponseFuture<E>
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        F: Future<Output = Result<Response<R>, E>> + Send + 'static,
        R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        E: Send + 'static,
    {
        exchange::start(self.shared.clone(), self.route.clone(), request.map(Body::new), handler)
    }
}

impl<S, B, R> tower::Service<Request<B>> for Verify<S>
where
    S: tower::Service<Request<Body>, Response = Response<R>, Future: Send, Error: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Error>;

    /// It is always ready, and waits for the inner service only once a request is verified. An
    /// inner service reserves room when it is asked, which a stranger's upload must not hold.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let mut inner = self.inner.clone();
        self.start(request, async move |request| {
            poll_fn(|cx| inner.poll_ready(cx)).await?;
            inner.call(request).await
        })
    }
}

impl<S, B, R> hyper::service::Service<Request<B>> for Verify<S>
where
    S: hyper::service::Service<Request<Body>, Response = Response<R>, Future: Send, Error: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Error>;

    fn call(&self, request: Request<B>) -> Self::Future {
        let inner = self.inner.clone();
        self.start(request, move |request| inner.call(request))
    }
}

impl<S: fmt::Debug> fmt::Debug for Verify<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verify").field("inner", &self.inner).finish_non_exhaustive()
    }
}
