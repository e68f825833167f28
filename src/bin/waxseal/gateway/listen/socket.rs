//! An HTTP/1.1 client's socket, which enforces `limits.header_timeout` and `limits.idle_timeout`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, Sleep, sleep_until, timeout};

use super::client::{Client, Phase};
use crate::gateway::config::ProcessSettings;
use crate::gateway::proxy::problem::Problem;

/// How long a refused client may go on sending before it is cut off.
pub const LINGER: Duration = Duration::from_secs(2);

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

/// Answers a connection whose request is not going to be read.
pub async fn answer_and_close(mut stream: impl Stream, problem: Problem) -> io::Result<u64> {
    let answer = async {
        stream.write_all(problem.raw_response().as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with the request unread would reset the connection, and the client could lose
        // the answer.
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    timeout(LINGER, answer).await?
}

pub struct Socket<S: Stream> {
    stream: S,
    client: Arc<Client>,
    header_timeout: Duration,
    idle_timeout: Duration,
    /// The timer fires no later than the earliest possible deadline, and the real deadline is
    /// checked then. A request therefore never has to reset it.
    timer: Pin<Box<Sleep>>,
    is_lingering: bool,
}

impl<S: Stream> Socket<S> {
    pub fn new(stream: S, client: Arc<Client>, process: &ProcessSettings) -> Self {
        let ProcessSettings { header_timeout, idle_timeout, .. } = *process;
        let timer =
            Box::pin(sleep_until(client.activity().since + header_timeout.min(idle_timeout)));
        Self { stream, client, header_timeout, idle_timeout, timer, is_lingering: false }
    }

    /// Becomes ready when the deadline of the connection's current phase has passed.
    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            let activity = self.client.activity();
            let next_check = now + self.header_timeout.min(self.idle_timeout);
            let deadline =
                activity.deadline(self.header_timeout, self.idle_timeout).unwrap_or(next_check);
            if deadline <= now {
                if activity.phase == Phase::Head {
                    Problem::HeaderTimeout.count();
                    try_to_answer(&mut self.stream, Problem::HeaderTimeout);
                }
                return Poll::Ready(io::ErrorKind::TimedOut.into());
            }
            self.timer.as_mut().reset(deadline.min(next_check));
        }
    }

    fn after_write(
        &mut self,
        written: Poll<io::Result<usize>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        match written {
            Poll::Pending => return self.wait_for_client(cx).map(Err),
            Poll::Ready(Ok(bytes)) => self.client.activity().record_write(bytes),
            Poll::Ready(Err(_)) => {}
        }
        written
    }

    fn wait_for_client(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        self.client.activity().record_blocked(true);
        self.poll_timeout(cx)
    }
}

/// The connection is about to be closed, even if the answer cannot be written at once.
fn try_to_answer(stream: &mut impl Stream, problem: Problem) {
    let mut cx = Context::from_waker(Waker::noop());
    let _ = Pin::new(stream).poll_write(&mut cx, problem.raw_response().as_bytes());
}

/// An evicted client that is waiting for a response is told why there is none, if that is possible.
impl<S: Stream> Drop for Socket<S> {
    fn drop(&mut self) {
        let activity = self.client.activity();
        if activity.is_evicted
            && matches!(activity.phase, Phase::New | Phase::Head | Phase::Handling)
        {
            try_to_answer(&mut self.stream, Problem::TooManyConnections);
        }
    }
}

impl<S: Stream> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_pending() {
            return self.wait_for_client(cx).map(Err);
        }
        if buffer.filled().len() > before {
            self.client.activity().record_read(buffer.filled().len() - before);
        }
        read
    }
}

impl<S: Stream> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.after_write(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.after_write(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// The timeout is checked here because this may be the only method that hyper calls while a
    /// response is stalled.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(cx)? {
            Poll::Pending => self.wait_for_client(cx).map(Err),
            // The timer is then set to the end of the lingering, and a check would move it.
            Poll::Ready(()) if self.is_lingering => Poll::Ready(Ok(())),
            Poll::Ready(()) if let Poll::Ready(error) = self.poll_timeout(cx) => {
                Poll::Ready(Err(error))
            }
            Poll::Ready(()) => Poll::Ready(Ok(())),
        }
    }

    /// After an error response, this discards input for up to [`LINGER`]. Closing a socket
    /// with unread input resets the connection, and the client could then lose the response.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_lingering {
            if Pin::new(&mut self.stream).poll_shutdown(cx)?.is_pending() {
                return self.wait_for_client(cx).map(Err);
            }
            if !self.client.activity().was_refused {
                return Poll::Ready(Ok(()));
            }
            self.is_lingering = true;
            self.timer.as_mut().reset(Instant::now() + LINGER);
        }
        let mut discarded = [0; 8192];
        while self.timer.as_mut().poll(cx).is_pending() {
            let mut buffer = ReadBuf::new(&mut discarded);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
