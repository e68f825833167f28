//! The limits on the memory that bodies take, from their first byte until the handler drops them.
//!
//! When a limit is reached, the upload that has gone longest without real progress is dropped.
//! Average speed would be a worse measure: an attacker who sends a megabyte and then stalls has a
//! better speed than a small honest request.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Mutex};
use std::task::Waker;

use tokio::time::Instant;

use crate::sync::lock;

/// The bodies of unknown keys may take this part of a limit, beside the limit itself.
const STRANGERS_DIVISOR: usize = 8;

/// A limit on the memory that several layers' bodies take together. Clones share it.
///
/// All layers in a process share one by default, of 320 MiB, or a quarter more than the largest
/// [`max_buffered`](crate::VerifyLayerBuilder::max_buffered). Make your own for another size.
///
/// ```
/// use waxseal::{BufferLimit, Secret, VerifyLayer, schemes};
///
/// let limit = BufferLimit::new(64 << 20);
/// for scheme in [schemes::github(), schemes::stripe()] {
///     let builder = VerifyLayer::builder(scheme).keys(Secret::new("an-example-secret")?);
///     let layer = builder.buffer_limit(limit.clone()).build()?;
/// }
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct BufferLimit(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    max_bytes: usize,
    /// The bytes of bodies that are complete, which nothing pushes out.
    finished: usize,
    uploading: usize,
    /// The bytes of bodies whose key is unknown.
    strangers: usize,
    next_ticket: u64,
    /// The unfinished uploads by their tickets. Each takes a new one when it makes progress.
    uploads: BTreeMap<u64, Upload>,
}

struct Upload {
    bytes: usize,
    progressed: Instant,
    waker: Waker,
}

impl BufferLimit {
    /// A limit of this many bytes.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(State { max_bytes: bytes, ..State::default() })))
    }

    /// The limit that layers share by default, raised if need be to fit a layer that may hold this
    /// many bytes.
    pub(super) fn of_process(max_buffered: usize) -> Self {
        static SHARED: LazyLock<BufferLimit> = LazyLock::new(|| BufferLimit::new(0));
        let mut state = lock(&SHARED.0);
        state.max_bytes = state.max_bytes.max(max_buffered.saturating_add(max_buffered / 4));
        SHARED.clone()
    }

    pub(super) fn max_bytes(&self) -> usize {
        lock(&self.0).max_bytes
    }

    /// What one layer may take of this limit by default. It leaves the rest to the others.
    pub(crate) fn share_of_one_layer(&self) -> usize {
        self.max_bytes() / 5 * 4
    }

    pub(crate) fn finished_bytes(&self) -> usize {
        lock(&self.0).finished
    }

    /// A reservation of no bytes yet.
    pub(super) fn reservation(&self) -> Reservation {
        Reservation { limit: self.clone(), held: Held::Finished { bytes: 0 }, as_stranger: 0 }
    }

    /// Counts memory that is already in use, even if that passes the limit.
    pub(crate) fn charge(&self, bytes: usize) -> Reservation {
        lock(&self.0).finished += bytes;
        Reservation { limit: self.clone(), held: Held::Finished { bytes }, as_stranger: 0 }
    }
}

impl fmt::Debug for BufferLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BufferLimit").field(&self.max_bytes()).finish()
    }
}

/// The bytes that one request has buffered. They are given back when it is dropped.
pub(crate) struct Reservation {
    limit: BufferLimit,
    held: Held,
    as_stranger: usize,
}

#[derive(Clone, Copy)]
enum Held {
    /// An unfinished upload, which another may push out.
    Upload {
        ticket: u64,
    },
    Finished {
        bytes: usize,
    },
}

/// What a body asks of a limit.
#[derive(Clone, Copy)]
pub(super) struct Need<'a> {
    /// The bytes that it takes in all.
    pub(super) bytes: usize,
    /// An unfinished upload passes the waker with which to tell it that it was pushed out.
    pub(super) waker: Option<&'a Waker>,
    /// When it last made progress.
    pub(super) progressed: Instant,
    /// Uploads whose last progress was no later than this are dropped to make room.
    pub(super) pushes_out_until: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Denied {
    /// Complete bodies have the room. The reservation is as it was.
    HeldByHandlers,
    /// Uploads that are making progress have it. The reservation is as it was.
    HeldByUploads,
    /// Another upload has taken this one's room.
    PushedOut,
}

impl State {
    /// Gives the bytes back, unless they had been pushed out. It says how many they were, and when
    /// they last grew if they were an upload's.
    fn give_back(&mut self, held: Held) -> Option<(usize, Option<Instant>)> {
        match held {
            Held::Upload { ticket } => {
                let upload = self.uploads.remove(&ticket)?;
                self.uploading -= upload.bytes;
                Some((upload.bytes, Some(upload.progressed)))
            }
            Held::Finished { bytes } => {
                self.finished -= bytes;
                Some((bytes, None))
            }
        }
    }

    fn hold(&mut self, bytes: usize, ticket: u64, need: Need<'_>) -> Held {
        let Some(waker) = need.waker.cloned() else {
            self.finished += bytes;
            return Held::Finished { bytes };
        };
        self.uploading += bytes;
        self.uploads.insert(ticket, Upload { bytes, progressed: need.progressed, waker });
        Held::Upload { ticket }
    }

    /// Drops the most stalled uploads until the need fits, and gives their wakers. It drops none if
    /// that would not be enough.
    fn make_room(&mut self, need: Need<'_>) -> Result<Vec<Waker>, Denied> {
        let (uploading, count) = self.plan_room(need)?;
        self.uploading = uploading;
        Ok((0..count).filter_map(|_| Some(self.uploads.pop_first()?.1.waker)).collect())
    }

    /// The bytes of the uploads that could stay, and the number of those that would have to go.
    fn plan_room(&self, need: Need<'_>) -> Result<(usize, usize), Denied> {
        let for_uploads = self.max_bytes.checked_sub(self.finished.saturating_add(need.bytes));
        let for_uploads = for_uploads.ok_or(Denied::HeldByHandlers)?;
        let mut stalled =
            self.uploads.values().take_while(|it| Some(it.progressed) <= need.pushes_out_until);
        let (mut uploading, mut count) = (self.uploading, 0);
        while uploading > for_uploads {
            uploading -= stalled.next().ok_or(Denied::HeldByUploads)?.bytes;
            count += 1;
        }
        Ok((uploading, count))
    }
}

impl Reservation {
    /// Answers as `resize` would, but takes nothing and pushes nobody out.
    pub(super) fn pretend_to_resize(&self, need: Need<'_>) -> Result<(), Denied> {
        lock(&self.limit.0).plan_room(need).map(drop)
    }

    /// Says whether this many bytes fit among those of unknown keys. If they do and `takes` is set,
    /// they are held there, and otherwise none are.
    pub(super) fn fit_among_strangers(&mut self, bytes: usize, takes: bool) -> bool {
        let mut state = lock(&self.limit.0);
        let others = state.strangers - self.as_stranger;
        let fits = others.saturating_add(bytes) <= state.max_bytes / STRANGERS_DIVISOR;
        self.as_stranger = if fits && takes { bytes } else { 0 };
        state.strangers = others + self.as_stranger;
        fits
    }

    pub(super) fn resize(&mut self, need: Need<'_>) -> Result<(), Denied> {
        let mut state = lock(&self.limit.0);
        let (before, progressed) = state.give_back(self.held).ok_or(Denied::PushedOut)?;
        state.next_ticket += 1;
        let ticket = match self.held {
            Held::Upload { ticket } if progressed == Some(need.progressed) => ticket,
            _ => state.next_ticket,
        };
        // What it holds already, it may keep, even if charges have since passed the limit.
        let pushed_out = if need.bytes <= before { Ok(Vec::new()) } else { state.make_room(need) };
        self.held = state.hold(if pushed_out.is_ok() { need.bytes } else { before }, ticket, need);
        drop(state);
        pushed_out.map(|wakers| wakers.into_iter().for_each(Waker::wake))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = lock(&self.limit.0);
        state.give_back(self.held);
        state.strangers -= self.as_stranger;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_counted_while_held_and_given_back() {
        let limit = BufferLimit::new(100);
        let used = || Some(lock(&limit.0)).map_or(0, |state| state.finished + state.uploading);
        let start = Instant::now();
        let at = |second| start + std::time::Duration::from_secs(second);
        let whole =
            |bytes| Need { bytes, waker: None, progressed: at(0), pushes_out_until: Some(at(1)) };
        let upload = |bytes, second| Need {
            waker: Some(Waker::noop()),
            progressed: at(second),
            ..whole(bytes)
        };
        let [mut old, mut young, mut done] = [(); 3].map(|()| limit.reservation());
        let steps =
            [old.resize(upload(10, 0)), young.resize(upload(20, 1)), old.resize(upload(30, 2))];
        assert!(steps.iter().all(Result::is_ok) && done.resize(whole(50)).is_ok());
        assert_eq!(used(), 100);
        // Only stalled uploads make room, however old the others are, and only if that is enough.
        assert_eq!(young.resize(upload(21, 1)), Err(Denied::HeldByUploads));
        assert_eq!((old.resize(upload(51, 2)), used()), (Err(Denied::HeldByHandlers), 100));
        assert_eq!(old.resize(upload(50, 2)), Ok(()));
        assert_eq!(young.resize(upload(1, 3)), Err(Denied::PushedOut));
        drop((done, young));
        assert_eq!(used(), 50);
        drop(old);
        assert_eq!(used(), 0);
    }
}
