//! A request's body on its way to the upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::time::Instant;

use super::header_names::{is_forbidden_trailer, matching, remove};
use crate::gateway::listen::client::Client;

/// Removes forbidden trailers from a body, and records its progress for the upstream's timeout.
pub struct Upload {
    pub body: Body,
    pub client: Arc<Client>,
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        let mut activity = self.client.activity();
        activity.awaits_upload = polled.is_pending();
        if let Poll::Ready(Some(Ok(frame))) = &mut polled {
            activity.since = Instant::now();
            if let Some(trailers) = frame.trailers_mut() {
                let forbidden = matching(trailers, is_forbidden_trailer);
                remove(trailers, forbidden);
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
