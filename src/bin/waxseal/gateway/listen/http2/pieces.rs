//! Cuts a response's body into small pieces, so that a slow reader's progress can be seen.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};

/// It is the usual size of a frame.
const PIECE_BYTES: usize = 16 << 10;

pub struct Pieces {
    body: Body,
    /// What is left of the body's last frame.
    rest: Bytes,
    unsent: Arc<()>,
}

struct Piece {
    bytes: Bytes,
    _unsent: Arc<()>,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Pieces {
    /// Each piece holds a clone of `unsent` for as long as it lives.
    pub fn new(body: Body, unsent: Arc<()>) -> Self {
        Self { body, rest: Bytes::new(), unsent }
    }
}

impl http_body::Body for Pieces {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Ok(frame)) if frame.is_data() => {
                    self.rest = frame.into_data().unwrap_or_default()
                }
                other => return Poll::Ready(other),
            }
        }
        let length = self.rest.len().min(PIECE_BYTES);
        let piece = Piece { bytes: self.rest.split_to(length), _unsent: self.unsent.clone() };
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_owner(piece)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map(|it| SizeHint::with_exact(it + self.rest.len() as u64)).unwrap_or_default()
    }
}
