//! Keeps the end of a connection from hyper, which would drop the requests that came just before it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

use crate::gateway::listen::socket::Stream;

/// Once the client has left, this has nothing more to read, and drops what is written to it.
pub struct HeldOpen<S> {
    stream: S,
    is_open: Option<oneshot::Sender<()>>,
}

impl<S: Stream> HeldOpen<S> {
    /// The receiver is woken when all that the client sent has been read.
    pub fn new(stream: S) -> (Self, oneshot::Receiver<()>) {
        let (is_open, ended) = oneshot::channel();
        (Self { stream, is_open: Some(is_open) }, ended)
    }
}

impl<S: Stream> AsyncRead for HeldOpen<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        if self.is_open.is_some()
            && ready!(Pin::new(&mut self.stream).poll_read(cx, buffer)).is_ok()
            && (buffer.remaining() < room || room == 0)
        {
            return Poll::Ready(Ok(()));
        }
        self.is_open = None;
        Poll::Pending
    }
}

impl<S: Stream> AsyncWrite for HeldOpen<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes).map(|it| it.or(Ok(bytes.len())))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx).map(|_| Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
