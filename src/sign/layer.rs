//! The layer that signs a client's requests.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Request;
use http_body_util::{BodyExt, Full};

use super::whole;
use crate::Signer;
use crate::error::BoxError;

/// Signs each request that a client sends. It buffers the body to do so.
///
/// Put it inside any retrying layer, so that each attempt is signed afresh.
///
/// ```
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use waxseal::{Key, Secret, SignLayer, Signer, schemes};
///
/// let key = Key::new("app-1", Secret::new("an-example-secret")?);
/// let http = Client::builder(TokioExecutor::new()).build_http::<http_body_util::Full<bytes::Bytes>>();
/// let client = tower::ServiceBuilder::new()
///     .layer(SignLayer::new(Signer::new(schemes::recommended(), key)?))
///     .service(http);
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
///
/// A webhook's id must be set outside the retries, as
/// [the manual shows](crate::manual::signing#retrying-a-webhook). Otherwise each attempt gets its own.
#[derive(Debug, Clone)]
pub struct SignLayer(Signer);

impl SignLayer {
    /// A layer that signs with `signer`.
    pub fn new(signer: Signer) -> Self {
        Self(signer)
    }
}

impl<S> tower::Layer<S> for SignLayer {
    type Service = Sign<S>;

    fn layer(&self, inner: S) -> Sign<S> {
        Sign { signer: self.0.clone(), inner }
    }
}

/// A client behind a [`SignLayer`]. Its error is the client's, the body's or a [`SignError`](crate::SignError).
#[derive(Debug, Clone)]
pub struct Sign<S> {
    signer: Signer,
    inner: S,
}

impl<S, B> tower::Service<Request<B>> for Sign<S>
where
    S: tower::Service<Request<Full<Bytes>>, Future: Send, Error: Into<BoxError>>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<S::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // Only the service that `poll_ready` was called on is ready, so the clone stays behind.
        let clone = self.clone();
        let Self { signer, mut inner } = std::mem::replace(self, clone);
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let body = whole(body.collect().await.map_err(Into::into)?)?;
            let request = signer.sign(Request::from_parts(head, body))?;
            inner.call(request.map(Full::new)).await.map_err(Into::into)
        })
    }
}
