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
use super::verify_layer::VerifyLayer;
use crate::verify::RouteRules;
use crate::{KeyMap, Refusal, Verified};

/// With a lookup's timeout, this keeps a revoked key's connection under ten seconds.
const RECHECK_EVERY: Duration = Duration::from_secs(3);

impl VerifyLayer {
    /// Checks that a caller whom this layer once let in would still be let in.
    ///
    /// # Errors
    /// If its key was revoked or has expired, has lost a scope or the secret that signed, no longer
    /// allows the caller's address, or cannot be looked up.
    pub async fn recheck(&self, caller: &Verified) -> Result<(), Refusal> {
        caller.recheck(&self.0.policy, &self.1).await
    }

    /// Waits until [`recheck`](Self::recheck) fails, which it tries every 3 s.
    ///
    /// The layer ends a streamed response by itself. An upgraded connection belongs to your
    /// handler alone, so let this end it:
    ///
    /// ```
    /// # use waxseal::{Verified, VerifyLayer};
    /// # async fn serve_socket() {}
    /// # async fn example(layer: VerifyLayer, caller: Verified) {
    /// tokio::select! {
    ///     () = serve_socket() => {}
    ///     refusal = layer.revoked(&caller) => println!("closed: {refusal}"),
    /// }
    /// # }
    /// ```
    pub async fn revoked(&self, caller: &Verified) -> Refusal {
        loop {
            tokio::time::sleep(RECHECK_EVERY).await;
            if let Err(refusal) = self.recheck(caller).await {
                return refusal;
            }
        }
    }

    /// Tells this layer that another has taken its place, or with `None` that its route is gone.
    ///
    /// Its uploads and streamed responses then go by the successor's keys, so that a key which
    /// was dropped stops at once. So do all layers that were given a clone of its `Keys`.
    pub fn retire(&self, successor: Option<&Self>) {
        let keys = successor.map_or_else(|| KeyMap::new().into(), |it| it.0.policy.keys.clone());
        self.0.policy.keys.replace_by(&keys);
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
    let layer = VerifyLayer(shared.clone(), route.clone());
    let revoked = async move {
        // Without tokio there is no timer.
        if tokio::runtime::Handle::try_current().is_err() {
            return std::future::pending().await;
        }
        let refusal = layer.revoked(&caller).await;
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
