//! Bodies that arrive in unusual ways.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use futures_util::stream;
use tokio::sync::mpsc;

/// A body of undeclared length that yields these chunks, and is pending before each one.
pub fn chunked(chunks: Vec<Bytes>) -> Body {
    Body::from_stream(stream::unfold(chunks.into_iter(), |mut chunks| async {
        tokio::task::yield_now().await;
        chunks.next().map(|chunk| (Ok::<_, Infallible>(chunk), chunks))
    }))
}

/// A body that yields what is sent on the channel, and ends when the sender is dropped.
pub fn piped() -> (mpsc::UnboundedSender<Bytes>, Body) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let chunks = stream::poll_fn(move |cx| {
        receiver.poll_recv(cx).map(|chunk| chunk.map(Ok::<_, Infallible>))
    });
    (sender, Body::from_stream(chunks))
}

/// A body that fails the test if it is read.
pub fn must_not_be_read() -> Body {
    Body::from_stream(stream::poll_fn(|_| -> std::task::Poll<Option<Result<Bytes, Infallible>>> {
        panic!("the body was read")
    }))
}
