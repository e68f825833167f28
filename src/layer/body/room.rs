//! One body's room within the layer's two limits on memory, and its wait for more.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, Sleep, sleep};

use super::buffer_limit::{Denied, Need, Reservation};
use super::limits::BodyLimits;
use crate::{Reason, Refusal};

/// A complete body up to this size is not counted, since its connection takes as much anyway.
pub(crate) const SMALL_BODY: usize = 16 << 10;

/// An upload is stalled if it has not received a 32nd of its room in this time. At that pace it
/// would not arrive within the default timeout.
const STALLED_AFTER: Duration = Duration::from_secs(1);
const PROGRESS_DIVISOR: usize = 32;
/// A larger body waits this long for handlers to drop theirs, and is then refused.
const PATIENCE_WITH_HANDLERS: Duration = Duration::from_secs(1);
/// It waits this long for uploads that are not stalled, and then pushes them out. In a burst of
/// honest uploads, that lets the earlier ones finish.
const PATIENCE_WITH_UPLOADS: Duration = Duration::from_secs(5);
const TRY_EVERY: Duration = Duration::from_millis(20);

pub(crate) struct Room {
    reservations: [Reservation; 2],
    bytes: usize,
    /// When the upload last made progress, and how much of it had arrived by then.
    progress: (Instant, usize),
    /// When the present wait for room began, and the timer for the next try.
    waiting: Option<(Instant, Pin<Box<Sleep>>)>,
    /// The last time at which it was uploads, and not handlers, that had the room.
    blocked_since: Instant,
    /// A body whose key is unknown takes no room from the others, but has a small one beside theirs.
    /// It still waits and is refused as they would be, so that it does not give itself away.
    is_stranger: bool,
    /// The body has not always fitted that smaller room, whether or not it needed to.
    pub(super) is_crowded: bool,
}

impl Room {
    pub(super) fn new(limits: &BodyLimits, is_stranger: bool) -> Box<Self> {
        let reservations = [limits.own.reservation(), limits.shared.reservation()];
        let now = Instant::now();
        Box::new(Self {
            reservations,
            bytes: 0,
            progress: (now, 0),
            waiting: None,
            blocked_since: now,
            is_stranger,
            is_crowded: false,
        })
    }

    /// Makes the room `bytes` large, for a body of which `received` bytes are here. That is `None`
    /// once it is complete, and nothing can push it out any more.
    pub(super) fn poll_resize(
        &mut self,
        cx: &mut Context<'_>,
        bytes: usize,
        received: Option<usize>,
    ) -> Poll<Result<(), Refusal>> {
        loop {
            let (now, arrived) = (Instant::now(), received.unwrap_or(bytes));
            // An upload that waits for more room is not to blame for standing still.
            if bytes > self.bytes || arrived > self.progress.1 + bytes / PROGRESS_DIVISOR {
                self.progress = (now, arrived);
            }
            let waited = self.waiting.as_ref().map_or(Duration::ZERO, |(since, _)| now - *since);
            let blocked = waited.min(now - self.blocked_since);
            let is_urgent = bytes <= SMALL_BODY || waited >= PATIENCE_WITH_UPLOADS;
            let need = Need {
                bytes,
                waker: received.map(|_| cx.waker()),
                progressed: self.progress.0,
                pushes_out_until: if is_urgent {
                    Some(now)
                } else {
                    now.checked_sub(STALLED_AFTER)
                },
            };
            let resize = |it: &mut Reservation| {
                if self.is_stranger { it.pretend_to_resize(need) } else { it.resize(need) }
            };
            match self.reservations.iter_mut().try_for_each(resize) {
                Ok(()) => break,
                Err(Denied::HeldByUploads) if !is_urgent => self.blocked_since = now,
                Err(Denied::HeldByHandlers) if !is_urgent && blocked < PATIENCE_WITH_HANDLERS => {}
                Err(_) => return Poll::Ready(Err(buffer_full())),
            }
            let (_, timer) = self.waiting.get_or_insert_with(|| (now, Box::pin(sleep(TRY_EVERY))));
            ready!(timer.as_mut().poll(cx));
            timer.set(sleep(TRY_EVERY));
        }
        if bytes != self.bytes && !self.is_crowded {
            let (takes, both) = (self.is_stranger, &mut self.reservations);
            if !both.iter_mut().all(|it| it.fit_among_strangers(bytes, takes)) {
                both.iter_mut().for_each(|it| _ = it.fit_among_strangers(0, false));
                self.is_crowded = true;
            }
        }
        (self.bytes, self.waiting) = (bytes, None);
        Poll::Ready(Ok(()))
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

pub(crate) fn buffer_full() -> Refusal {
    let detail =
        "The server holds too many bodies in memory, and has no room for this one. Send it again.";
    Reason::BufferFull.because(detail).retry_in(Duration::from_secs(1))
}
