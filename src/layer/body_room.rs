//! One body's room within the layer's two limits on memory, and its wait for more.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, Sleep, sleep};

use super::body_limits::BodyLimits;
use super::buffer_limit::{Denied, Need, Reservation};
use crate::{Reason, Refusal};

/// A complete body up to this size is not counted, since its connection takes as much anyway.
pub(super) const SMALL_BODY: usize = 16 << 10;

/// A larger body waits this long for room before it pushes others out or is refused. In a burst of
/// honest uploads, that lets the earlier ones finish.
const PATIENCE: Duration = Duration::from_secs(1);
const TRY_EVERY: Duration = Duration::from_millis(20);

pub(super) struct Room {
    reservations: [Reservation; 2],
    /// When the wait for room ends, and the timer for the next try.
    waiting: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Room {
    pub(super) fn new(limits: &BodyLimits) -> Box<Self> {
        let reservations = [limits.own.reservation(), limits.shared.reservation()];
        Box::new(Self { reservations, waiting: None })
    }

    /// Makes the room `bytes` large. Until the body `is_complete`, a younger one may push it out.
    pub(super) fn poll_resize(
        &mut self,
        cx: &mut Context<'_>,
        bytes: usize,
        is_complete: bool,
    ) -> Poll<Result<(), Refusal>> {
        loop {
            let has_waited = self.waiting.as_ref().is_some_and(|(end, _)| Instant::now() >= *end);
            let pushes_out = has_waited || bytes <= SMALL_BODY;
            let need = Need { bytes, waker: (!is_complete).then(|| cx.waker()), pushes_out };
            match self.reservations.iter_mut().try_for_each(|it| it.resize(need)) {
                Err(Denied::NoRoom) if !pushes_out => {}
                result => return Poll::Ready(result.map_err(|_| buffer_full())),
            }
            let start = || (Instant::now() + PATIENCE, Box::pin(sleep(TRY_EVERY)));
            let (_, timer) = self.waiting.get_or_insert_with(start);
            ready!(timer.as_mut().poll(cx));
            timer.set(sleep(TRY_EVERY));
        }
    }

    /// The same bytes, which keep this room until their last clone is dropped.
    pub(super) fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { bytes, _reservations: self.reservations })
    }
}

struct Counted {
    bytes: Bytes,
    _reservations: [Reservation; 2],
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) fn buffer_full() -> Refusal {
    let detail =
        "The server holds too many bodies in memory, and has no room for this one. Send it again.";
    Reason::BufferFull.because(detail).retry_in(Duration::from_secs(1))
}
