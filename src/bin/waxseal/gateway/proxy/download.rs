//! A response's body on its way from the upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::pool::Sender;
use super::upstream::Upstream;

/// Returns the body's connection to the pool on drop, if the body was read to its end.
pub struct Download {
    body: Incoming,
    has_ended: bool,
    sender: Option<Sender>,
    upstream: Arc<Upstream>,
}

impl Download {
    pub fn new(body: Incoming, sender: Option<Sender>, upstream: Arc<Upstream>) -> Self {
        Self { body, has_ended: false, sender, upstream }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.has_ended = frame.as_ref().is_none_or(|it| it.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(sender) = self.sender.take().filter(|sender| !sender.is_closed())
            && (self.has_ended || self.body.is_end_stream())
        {
            self.upstream.pool.put(sender);
        }
    }
}
