//! Records a stream's progress, which on HTTP/1.1 the socket does.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::gateway::listen::client::Client;

pub struct Watched<B> {
    body: B,
    client: Arc<Client>,
    is_upload: bool,
}

impl<B> Watched<B> {
    pub fn upload(body: B, client: Arc<Client>) -> Self {
        Self { body, client, is_upload: true }
    }

    pub fn download(body: B, client: Arc<Client>) -> Self {
        Self { body, client, is_upload: false }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Watched<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        let moved = match &polled {
            Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        let mut activity = self.client.activity();
        match (self.is_upload, polled.is_pending()) {
            (true, true) => activity.record_blocked(true),
            (true, false) => activity.record_read(moved),
            (false, true) => activity.record_blocked(false),
            // The next piece is asked for as soon as the client has room for this one.
            (false, false) => {
                activity.record_write(moved);
                activity.record_blocked(true);
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.body.is_end_stream() { SizeHint::with_exact(0) } else { self.body.size_hint() }
    }
}
