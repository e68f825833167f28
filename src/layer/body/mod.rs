//! Buffers a body within its limits, and hands the same body on.

pub(super) mod buffer_limit;
pub(super) mod limits;
pub(super) mod room;

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum_core::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Body as _, Frame};
use tokio::time::Sleep;

use self::limits::BodyLimits;
use self::room::{Room, SMALL_BODY, buffer_full};
use crate::verify::{BodySoFar, too_large};
use crate::{Reason, Refusal};

/// The trailers, or the error that ended a body.
type LastFrame = Box<Result<Frame<Bytes>, axum_core::Error>>;

pub(super) struct BodyBuffer<'l> {
    limits: &'l BodyLimits,
    max_body: usize,
    room: Option<Box<Room>>,
    declared_length: u64,
    /// What has not been read yet.
    rest: Option<Body>,
    /// The bytes so far are in one of these two. A body of one chunk is never copied.
    single: Bytes,
    joined: Vec<u8>,
    /// The latest chunk, until there is room to add it.
    chunk: Bytes,
    last: Option<LastFrame>,
    deadline: Option<Pin<Box<Sleep>>>,
    /// The handler gets the body whoever sent it, as on a report-only route.
    is_always_needed: bool,
    is_stranger: bool,
    is_crowded: bool,
    /// The bytes that were read and not kept.
    dropped: usize,
}

impl<'l> BodyBuffer<'l> {
    pub(super) fn new(body: Body, headers: &HeaderMap, limits: &'l BodyLimits) -> Self {
        let content_length =
            || headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        Self {
            limits,
            max_body: limits.max_body,
            room: None,
            declared_length: body.size_hint().exact().or_else(content_length).unwrap_or(0),
            rest: Some(body),
            single: Bytes::new(),
            joined: Vec::new(),
            chunk: Bytes::new(),
            last: None,
            deadline: None,
            is_always_needed: false,
            is_stranger: false,
            is_crowded: false,
            dropped: 0,
        }
    }

    /// `max_body` is a route's own limit, if it has one.
    pub(super) fn limited_to(self, max_body: Option<usize>) -> Self {
        Self { max_body: max_body.unwrap_or(self.max_body), ..self }
    }

    pub(super) fn always_needed_if(self, is_always_needed: bool) -> Self {
        Self { is_always_needed, ..self }
    }

    /// Call it before anything is read.
    pub(super) fn count_as_stranger(&mut self, is_stranger: bool) {
        self.is_stranger = is_stranger && !self.is_always_needed;
    }

    fn drops_bytes(&self) -> bool {
        self.is_stranger && self.is_crowded
    }

    fn len(&self) -> usize {
        self.single.len() + self.joined.len()
    }

    /// The memory that the bytes so far take.
    fn allocated(&self) -> usize {
        self.single.len() + self.joined.capacity()
    }

    /// The memory that they take once `more` have been added.
    fn allocated_with(&self, more: usize) -> usize {
        let needed = self.len() + more;
        // A stranger can declare any length, so all of it is reserved only once an eighth has
        // arrived. The last growth then copies little, which keeps the peak of memory low.
        match usize::try_from(self.declared_length) {
            _ if self.len() == 0 || more == 0 || needed <= self.joined.capacity() => {
                needed.max(self.joined.capacity())
            }
            Ok(declared) if declared / 8 >= needed => (declared / 8).min(2 * needed),
            Ok(declared) if declared >= needed => declared,
            _ => (needed + needed / 6).min(self.max_body),
        }
    }

    /// Copies the bytes so far, and then `chunk`, into the buffer's own allocation.
    fn join(&mut self, chunk: &[u8]) {
        self.joined.reserve_exact(self.allocated_with(chunk.len()) - self.joined.len());
        self.joined.extend_from_slice(&std::mem::take(&mut self.single));
        self.joined.extend_from_slice(chunk);
    }

    /// As [`Room::poll_resize`]. A stranger's bytes are dropped once they no longer fit.
    fn poll_room(
        &mut self,
        cx: &mut Context<'_>,
        bytes: usize,
        received: Option<usize>,
    ) -> Poll<Result<(), Refusal>> {
        let room = self.room.get_or_insert_with(|| Room::new(self.limits, self.is_stranger));
        ready!(room.poll_resize(cx, bytes, received))?;
        self.is_crowded = room.is_crowded;
        if self.drops_bytes() {
            self.dropped += self.take().len() + std::mem::take(&mut self.chunk).len();
        }
        Poll::Ready(Ok(()))
    }

    /// Once it is ready, the whole body is in `single`.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let read = self.poll_frames(cx);
        if read.is_ready() {
            return read;
        }
        let timeout = self.limits.timeout;
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        deadline.as_mut().poll(cx).map(|()| {
            Err(Reason::BodyTimeout.because(format!("The body did not arrive within {timeout:?}.")))
        })
    }

    fn poll_frames(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        loop {
            ready!(self.poll_keep_chunk(cx))?;
            let Some(rest) = &mut self.rest else { return self.poll_finish(cx) };
            let Poll::Ready(frame) = Pin::new(&mut *rest).poll_frame(cx) else {
                return self.poll_pause(cx);
            };
            match frame.map(|frame| frame.map(Frame::into_data)) {
                None => self.rest = None,
                Some(Ok(Ok(chunk))) => {
                    if rest.is_end_stream() {
                        self.rest = None;
                    }
                    self.chunk = chunk;
                    if self.dropped + self.len() + self.chunk.len() > self.max_body {
                        return Poll::Ready(Err(too_large(self.max_body)));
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
    }

    /// Adds the chunk that was just read, once there is room for the memory that this takes.
    fn poll_keep_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if self.chunk.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let allocated = self.allocated_with(self.chunk.len());
        if allocated > SMALL_BODY.max(self.allocated()) || self.drops_bytes() {
            ready!(self.poll_room(cx, self.dropped + allocated, Some(self.dropped + self.len())))?;
            if self.drops_bytes() {
                return Poll::Ready(Ok(()));
            }
        }
        // The system may allow less than the limits do, and a failed allocation would abort.
        if self.len() > 0 && self.joined.try_reserve_exact(allocated - self.joined.len()).is_err() {
            return Poll::Ready(Err(buffer_full()));
        }
        match std::mem::take(&mut self.chunk) {
            first if self.len() == 0 => self.single = first,
            chunk => self.join(&chunk),
        }
        Poll::Ready(Ok(()))
    }

    /// Counts the bytes so far, however few, while more are awaited.
    fn poll_pause(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        // A small chunk is copied, because it could keep the connection's whole read buffer alive,
        // and the limit would not count that.
        if (1..4096).contains(&self.single.len()) {
            self.join(&[]);
        }
        if let allocated @ 1.. = self.allocated() {
            ready!(self.poll_room(cx, allocated, Some(self.len())))?;
        }
        Poll::Pending
    }

    /// Makes a large body count against the limits for as long as anyone holds its bytes.
    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let allocated = self.allocated();
        if allocated > SMALL_BODY {
            ready!(self.poll_room(cx, allocated, None))?;
        }
        let bytes = self.take();
        self.single = match self.room.take() {
            Some(room) if allocated > SMALL_BODY => room.attach_to(bytes),
            _ => bytes,
        };
        Poll::Ready(Ok(()))
    }

    fn take(&mut self) -> Bytes {
        if self.joined.is_empty() {
            std::mem::take(&mut self.single)
        } else {
            std::mem::take(&mut self.joined).into()
        }
    }

    /// Stops reading.
    pub(super) fn finish(mut self) -> Buffered {
        let has_ended = self.rest.as_ref().is_none_or(Body::is_end_stream);
        let is_whole = self.joined.is_empty() && self.chunk.is_empty() && self.dropped == 0;
        if self.dropped > 0 {
            let error = axum_core::Error::new("the body of an unknown key was not kept");
            (self.rest, self.last) = (None, Some(Box::new(Err(error))));
        }
        let read = [self.take(), self.chunk];
        Buffered { read, last: self.last, rest: self.rest, is_complete: has_ended && is_whole }
    }

    pub(super) fn unread(&self) -> BodySoFar {
        BodySoFar::Unread { declared_length: self.declared_length, limit: self.max_body }
    }

    /// The whole body once it has been read. It is empty before reading begins.
    pub(super) fn bytes(&self) -> &Bytes {
        &self.single
    }

    /// Whether not all of it had arrived when it was first asked for.
    pub(super) fn has_waited(&self) -> bool {
        self.deadline.is_some()
    }

    /// Whether it did not fit among the bodies of unknown keys.
    pub(super) fn is_crowded(&self) -> bool {
        self.is_crowded
    }

    pub(super) fn read(&mut self) -> impl Future<Output = Result<(), Refusal>> {
        poll_fn(|cx| self.poll_read(cx))
    }

    /// Reads a body that has to wait for something else before it can be verified. However small,
    /// it counts against the limits until the result is dropped.
    pub(super) async fn read_and_hold(&mut self) -> Result<Option<Box<Room>>, Refusal> {
        self.read().await?;
        // A larger body is counted already.
        if let bytes @ ..=SMALL_BODY = self.len() {
            poll_fn(|cx| self.poll_room(cx, bytes, None)).await?;
        }
        Ok(self.room.take())
    }
}

/// What was read, followed by what was not.
#[derive(Default)]
pub(super) struct Buffered {
    read: [Bytes; 2],
    last: Option<LastFrame>,
    rest: Option<Body>,
    is_complete: bool,
}

impl Buffered {
    /// What was read, which for an authentic request is the whole body.
    pub(super) fn bytes(&self) -> &Bytes {
        &self.read[0]
    }

    /// The body, if all of it was read.
    pub(super) fn if_complete(&self) -> Option<Bytes> {
        self.is_complete.then(|| self.bytes().clone())
    }

    /// The body as it came, however much of it was read.
    pub(super) fn into_body(self) -> Body {
        match self {
            Self { read: [read, chunk], last: None, rest: None, .. } if chunk.is_empty() => {
                Body::from(read)
            }
            Self { read, last: None, rest: Some(rest), .. } if read.iter().all(Bytes::is_empty) => {
                rest
            }
            resumed => Body::new(resumed),
        }
    }
}

impl http_body::Body for Buffered {
    type Data = Bytes;
    type Error = axum_core::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some(read) = self.read.iter_mut().find(|read| !read.is_empty()) {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(read)))));
        }
        match &mut self.rest {
            Some(rest) => Pin::new(rest).poll_frame(cx),
            None => Poll::Ready(self.last.take().map(|last| *last)),
        }
    }
}
