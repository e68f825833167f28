//! Buffers a body within its limits, and hands the same body on.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Body as _, Frame};
use tokio::time::Sleep;

use super::buffer_limit::{BufferLimit, Reservation};
use crate::verify::BodySource;
use crate::{Reason, Refusal};

#[derive(Clone, Copy)]
pub(super) struct BodyLimits {
    pub(super) max_body: usize,
    pub(super) timeout: Duration,
    pub(super) max_buffered: usize,
}

impl Default for BodyLimits {
    fn default() -> Self {
        Self { max_body: 2 << 20, timeout: Duration::from_secs(30), max_buffered: 256 << 20 }
    }
}

/// The trailers, or the error that ended a body.
type LastFrame = Box<Result<Frame<Bytes>, axum_core::Error>>;

pub(super) struct BodyBuffer<'l> {
    limits: &'l BodyLimits,
    reservation: Reservation<'l>,
    declared_length: u64,
    /// What has not been read yet.
    rest: Option<Body>,
    /// The bytes so far are in one of these two. A body of one chunk is never copied.
    single: Bytes,
    joined: Vec<u8>,
    last: Option<LastFrame>,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl<'l> BodyBuffer<'l> {
    pub(super) fn new(
        body: Body,
        headers: &HeaderMap,
        limits: &'l BodyLimits,
        buffer_limit: &'l BufferLimit,
    ) -> Self {
        let content_length =
            || headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        Self {
            limits,
            reservation: buffer_limit.reservation(),
            declared_length: body.size_hint().exact().or_else(content_length).unwrap_or(0),
            rest: Some(body),
            single: Bytes::new(),
            joined: Vec::new(),
            last: None,
            deadline: None,
        }
    }

    fn len(&self) -> usize {
        self.single.len() + self.joined.len()
    }

    fn too_large(&self) -> Refusal {
        Reason::BodyTooLarge
            .because(format!("The body is over the limit of {} bytes.", self.limits.max_body))
    }

    fn push(&mut self, chunk: Bytes) {
        if self.len() == 0 {
            self.single = chunk;
        } else if !chunk.is_empty() {
            self.join(&chunk);
        }
    }

    /// Copies the bytes so far, and then `chunk`, into the buffer's own allocation.
    fn join(&mut self, chunk: &[u8]) {
        let needed = self.len() + chunk.len();
        if needed > self.joined.capacity() {
            // A stranger can declare any length, so all of it is reserved only once an eighth has
            // arrived. The last growth then copies little, which keeps the peak of memory low.
            let capacity = match usize::try_from(self.declared_length) {
                Ok(declared) if declared / 8 >= needed => (declared / 8).min(2 * needed),
                Ok(declared) if declared >= needed => declared,
                _ => needed + needed / 6,
            };
            self.joined.reserve_exact(capacity - self.joined.len());
        }
        self.joined.extend_from_slice(&std::mem::take(&mut self.single));
        self.joined.extend_from_slice(chunk);
    }

    /// Once it is ready, the whole body is in `single`.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        match self.poll_frames(cx) {
            Poll::Pending => self.poll_limits(cx),
            ready => ready.map_ok(|()| self.single = self.take()),
        }
    }

    fn poll_frames(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        while let Some(rest) = &mut self.rest {
            let frame = ready!(Pin::new(&mut *rest).poll_frame(cx));
            match frame.map(|frame| frame.map(Frame::into_data)) {
                None => self.rest = None,
                Some(Ok(Ok(chunk))) => {
                    if rest.is_end_stream() {
                        self.rest = None;
                    }
                    self.push(chunk);
                    if self.len() > self.limits.max_body {
                        return Poll::Ready(Err(self.too_large()));
                    }
                }
                Some(Ok(Err(trailers))) => {
                    (self.rest, self.last) = (None, Some(Box::new(Ok(trailers))))
                }
                Some(Err(error)) => {
                    let refusal = Reason::MalformedRequest
                        .because("The body broke off or is wrongly framed or encoded.");
                    let refusal = refusal.caused_by(&error);
                    (self.rest, self.last) = (None, Some(Box::new(Err(error))));
                    return Poll::Ready(Err(refusal));
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Applies the timeout and the limit on buffered bytes, while more of the body is awaited.
    fn poll_limits(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        // A small chunk is copied, because it could keep the connection's whole read buffer alive,
        // and the limit would not count that.
        if (1..4096).contains(&self.single.len()) {
            self.join(&[]);
        }
        if self.len() > 0 && !self.reservation.resize(self.len(), Some(cx.waker())) {
            return Poll::Ready(Err(buffer_full()));
        }
        let timeout = self.limits.timeout;
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        deadline.as_mut().poll(cx).map(|()| {
            Err(Reason::BodyTimeout.because(format!("The body did not arrive within {timeout:?}.")))
        })
    }

    fn take(&mut self) -> Bytes {
        if self.joined.is_empty() {
            std::mem::take(&mut self.single)
        } else {
            std::mem::take(&mut self.joined).into()
        }
    }

    /// The body, if all of it was read.
    pub(super) fn if_complete(&self) -> Option<Bytes> {
        (self.rest.is_none() && self.joined.is_empty()).then(|| self.single.clone())
    }

    /// The body as it came, however much of it was read.
    pub(super) fn into_body(mut self) -> Body {
        match (self.take(), self.last, self.rest) {
            (read, None, None) => Body::from(read),
            (read, None, Some(rest)) if read.is_empty() => rest,
            (read, last, rest) => {
                Body::new(Resumed { read: Some(read).filter(|read| !read.is_empty()), last, rest })
            }
        }
    }
}

fn buffer_full() -> Refusal {
    let detail =
        "The server is buffering too many uploads, and this was the slowest. Send it again.";
    Reason::BufferFull.because(detail).retry_in(Duration::from_secs(1))
}

impl<'l> BodySource for BodyBuffer<'l> {
    type Hold = Reservation<'l>;

    fn declared_length(&self) -> Result<u64, Refusal> {
        if self.declared_length > self.limits.max_body as u64 {
            return Err(self.too_large());
        }
        Ok(self.declared_length)
    }

    async fn read(&mut self) -> Result<&[u8], Refusal> {
        poll_fn(|cx| self.poll_read(cx)).await?;
        self.reservation.release();
        Ok(&self.single)
    }

    async fn read_and_hold(&mut self) -> Result<(&[u8], Reservation<'l>), Refusal> {
        poll_fn(|cx| self.poll_read(cx)).await?;
        if !self.reservation.resize(self.len(), None) {
            return Err(buffer_full());
        }
        Ok((&self.single, self.reservation.take()))
    }
}

/// What was read, followed by what was not.
struct Resumed {
    read: Option<Bytes>,
    last: Option<LastFrame>,
    rest: Option<Body>,
}

impl http_body::Body for Resumed {
    type Data = Bytes;
    type Error = axum_core::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some(read) = self.read.take() {
            return Poll::Ready(Some(Ok(Frame::data(read))));
        }
        match &mut self.rest {
            Some(rest) => Pin::new(rest).poll_frame(cx),
            None => Poll::Ready(self.last.take().map(|last| *last)),
        }
    }
}
