//! The limit on unverified bytes that are buffered across all requests.
//!
//! When it is reached, the upload that began first is dropped. Speed would be a worse measure: an
//! attacker who sends a megabyte and then stalls has a better speed than a small honest request.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::task::Waker;

use crate::sync::lock;

pub(super) struct BufferLimit {
    max_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    used: usize,
    next_ticket: u64,
    /// The unfinished uploads by their tickets, so oldest first, each with its bytes and its waker.
    uploads: BTreeMap<u64, (usize, Waker)>,
}

impl BufferLimit {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, state: Mutex::default() }
    }

    /// A reservation of no bytes yet.
    pub(super) fn reservation(&self) -> Reservation<'_> {
        Reservation { limit: self, held: None }
    }
}

/// The bytes that one request has buffered. They are given back when it is dropped.
pub(super) struct Reservation<'l> {
    limit: &'l BufferLimit,
    held: Option<Held>,
}

#[derive(Clone, Copy)]
enum Held {
    /// An unfinished upload, which a younger one may push out.
    Upload { ticket: u64 },
    /// A finished body, which nothing pushes out.
    Finished { bytes: usize },
}

impl State {
    /// Gives the bytes back. It gives `false` for an upload that was already pushed out.
    fn give_back(&mut self, held: Held) -> bool {
        let bytes = match held {
            Held::Upload { ticket } => self.uploads.remove(&ticket).map(|(bytes, _)| bytes),
            Held::Finished { bytes } => Some(bytes),
        };
        self.used -= bytes.unwrap_or(0);
        bytes.is_some()
    }
}

impl Reservation<'_> {
    /// Reserves `bytes` in all, and pushes out older uploads if that is needed to make room.
    ///
    /// An unfinished upload passes the waker with which to tell it that it was pushed out. The
    /// answer is `false` if it was, or if there is no room and it is itself the oldest.
    pub(super) fn resize(&mut self, bytes: usize, waker: Option<&Waker>) -> bool {
        let mut state = lock(&self.limit.state);
        let before = self.held.take();
        if before.is_some_and(|held| !state.give_back(held)) {
            return false;
        }
        let ticket = match before {
            Some(Held::Upload { ticket }) => ticket,
            _ => state.next_ticket,
        };
        state.next_ticket += 1;
        let fits = |state: &State| bytes <= self.limit.max_bytes - state.used;
        let mut pushed_out = Vec::new();
        while !fits(&state)
            && let Some(oldest) = state.uploads.first_entry().filter(|it| *it.key() < ticket)
        {
            let (freed, waker) = oldest.remove();
            state.used -= freed;
            pushed_out.push(waker);
        }
        if fits(&state) {
            state.used += bytes;
            state.uploads.extend(waker.map(|waker| (ticket, (bytes, waker.clone()))));
            self.held = Some(waker.map_or(Held::Finished { bytes }, |_| Held::Upload { ticket }));
        }
        drop(state);
        pushed_out.into_iter().for_each(Waker::wake);
        self.held.is_some()
    }

    /// Moves the bytes to a new reservation.
    pub(super) fn take(&mut self) -> Self {
        Self { limit: self.limit, held: self.held.take() }
    }

    pub(super) fn release(&mut self) {
        if let Some(held) = self.held.take() {
            lock(&self.limit.state).give_back(held);
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_counted_while_held_and_given_back() {
        let (limit, upload) = (BufferLimit::new(100), Some(Waker::noop()));
        let used = || lock(&limit.state).used;
        let [mut old, mut young, mut whole] = [(); 3].map(|()| limit.reservation());
        assert!(old.resize(10, upload) && young.resize(20, upload) && old.resize(30, upload));
        assert!(whole.resize(5, None) && whole.resize(50, None));
        assert_eq!(used(), 100);
        // Only older uploads make room, and a finished body never does.
        assert!(young.resize(50, upload) && !old.resize(1, upload));
        assert!(!young.resize(51, upload));
        assert_eq!(used(), 50);
        assert!(young.resize(7, upload));
        drop(whole);
        assert_eq!(used(), 7);
        drop(young);
        assert_eq!(used(), 0);
    }
}
