//! A client's socket, which enforces `limits.header_timeout` and `limits.idle_timeout`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use super::client::{Client, Phase};
use super::config::ProcessSettings;
use super::problem::Problem;

pub struct Socket {
    stream: TcpStream,
    client: Arc<Client>,
    header_timeout: Duration,
    idle_timeout: Duration,
    /// The timer fires no later than the earliest possible deadline, and the real deadline is
    /// checked then. A request therefore never has to reset it.
    timer: Pin<Box<Sleep>>,
    is_lingering: bool,
}

impl Socket {
    /// How long a refused client may go on sending before it is cut off.
    pub const LINGER: Duration = Duration::from_secs(2);

    pub fn new(stream: TcpStream, client: Arc<Client>, process: &ProcessSettings) -> Self {
        let ProcessSettings { header_timeout, idle_timeout, .. } = *process;
        let timer = Box::pin(sleep(header_timeout.min(idle_timeout)));
        Self { stream, client, header_timeout, idle_timeout, timer, is_lingering: false }
    }

    /// Becomes ready when the deadline of the connection's current phase has passed.
    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            let activity = self.client.activity();
            let next_check = now + self.header_timeout.min(self.idle_timeout);
            let deadline = match activity.phase {
                Phase::New | Phase::Head => activity.since + self.header_timeout,
                Phase::Handling => next_check,
                _ => activity.since + self.idle_timeout,
            };
            if deadline <= now {
                if activity.phase == Phase::Head {
                    Problem::HeaderTimeout.count();
                    // The 408 is best effort. The connection is closed even if it cannot be
                    // written.
                    let _ = self.stream.try_write(Problem::HeaderTimeout.raw_response().as_bytes());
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
        self.client.activity().record_blocked();
        self.poll_timeout(cx)
    }
}

/// An evicted client that is waiting for a response is told why there is none, if that is possible.
impl Drop for Socket {
    fn drop(&mut self) {
        let activity = self.client.activity();
        if activity.is_evicted
            && matches!(activity.phase, Phase::New | Phase::Head | Phase::Handling)
        {
            let _ = self.stream.try_write(Problem::TooManyConnections.raw_response().as_bytes());
        }
    }
}

impl AsyncRead for Socket {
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

impl AsyncWrite for Socket {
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

    /// TCP has nothing to flush. The timeout is checked here because this may be the only method
    /// that hyper calls while a response is stalled.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(match self.poll_timeout(cx) {
            Poll::Ready(error) => Err(error),
            Poll::Pending => Ok(()),
        })
    }

    /// After an error response, this discards input for up to [`Self::LINGER`]. Closing a socket
    /// with unread input resets the connection, and the client could then lose the response.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_lingering {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            if !self.client.activity().was_refused {
                return Poll::Ready(Ok(()));
            }
            self.is_lingering = true;
            self.timer.as_mut().reset(Instant::now() + Self::LINGER);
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
