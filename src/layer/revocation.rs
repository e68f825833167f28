//! Ends what a request has opened, once its key is revoked.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body as _, Frame, SizeHint};

use super::shared::Shared;
use crate::verify::{Policy, RouteRules};
use crate::{Refusal, Verified};

/// With a lookup's timeout, this keeps a revoked key's connection under ten seconds.
const RECHECK_EVERY: Duration = Duration::from_secs(3);

pub(super) async fn revoked(policy: &Policy, route: &RouteRules, caller: &Verified) -> Refusal {
    loop {
        tokio::time::sleep(RECHECK_EVERY).await;
        if let Err(refusal) = caller.recheck(policy, route).await {
            return refusal;
        }
    }
}

/// Makes a body of unknown length fail once the caller's key is revoked.
pub(super) fn watch(
    body: Body,
    shared: &Arc<Shared>,
    route: &RouteRules,
    caller: Option<&Verified>,
) -> Body {
    let is_streamed =
        |caller: &&Verified| caller.may_end(&shared.policy) && body.size_hint().exact().is_none();
    let Some(caller) = caller.filter(is_streamed).cloned() else { return body };
    let (shared, route) = (shared.clone(), route.clone());
    let revoked = async move {
        // Without tokio there is no timer.
        if tokio::runtime::Handle::try_current().is_err() {
            return std::future::pending().await;
        }
        let refusal = revoked(&shared.policy, &route, &caller).await;
        tracing::info!(key_id = caller.key_id(), code = refusal.code(), "a response was cut off");
        refusal
    };
    Body::new(Watched(Some((body, Box::pin(revoked)))))
}

/// It is empty once the key is revoked.
struct Watched(Option<(Body, BoxFuture<'static, Refusal>)>);

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = axum_core::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let Some((body, revoked)) = &mut self.0 else { return Poll::Ready(None) };
        let Poll::Ready(refusal) = revoked.as_mut().poll(cx) else {
            return Pin::new(body).poll_frame(cx);
        };
        self.0 = None;
        Poll::Ready(Some(Err(axum_core::Error::new(refusal))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}
