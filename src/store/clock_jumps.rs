//! Notices when the calendar clock was set back.
//!
//! Records age by monotonic time, so a jump forward forgets nothing. A jump back is different: it
//! makes timestamps fresh again whose records have rightly expired.
//!
//! An era is a stretch in which the calendar clock did not jump. For each era and partition we keep
//! the seconds in which its admitted requests turn stale. A later request could be a replay only if
//! it has such a second, and it is refused if it would be stale by that era's clock. Times are in
//! milliseconds unless they are called seconds.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use crate::clock::{self, Clock};
use crate::crypto::Id;
use crate::sync::lock;

/// A smaller change of the clock is not a jump. Records outlive their window by more than this.
const TOLERANCE: u64 = 1000;
/// These three bound the memory. Past them, partitions share a history, the nearest eras are merged,
/// and so are the nearest spans. That refuses more after a jump, and never less.
const HISTORIES: usize = 1024;
const MAX_ERAS: usize = 16;
const MAX_SPANS: usize = 256;

/// The first and last of some consecutive Unix seconds.
type Span = (u32, u32);

struct Era {
    /// The calendar time less the monotonic time.
    offset: i64,
    /// In order, and with gaps between them.
    spans: Vec<Span>,
}

impl Era {
    fn covers(&self, second: u32) -> bool {
        let next = self.spans.get(self.spans.partition_point(|(_, last)| *last < second));
        next.is_some_and(|(first, _)| *first <= second)
    }

    /// Adds the second, and gives a span around it that the era covers.
    fn add(&mut self, second: u32) -> Span {
        let at = self.spans.partition_point(|(_, last)| last.saturating_add(1) < second);
        let span = match self.spans.get_mut(at) {
            Some(span) if span.0.saturating_sub(1) <= second => {
                *span = (span.0.min(second), span.1.max(second));
                *span
            }
            _ => *self.spans.insert_mut(at, (second, second)),
        };
        let gap = |at: &usize| self.spans[at + 1].0 - self.spans[*at].1;
        let last = self.spans.len() - 1;
        let merged = match last < MAX_SPANS {
            true => Some(at).filter(|at| *at < last && gap(at) == 1),
            false => (0..last).min_by_key(gap),
        };
        if let Some(at) = merged {
            self.spans[at].1 = self.spans.remove(at + 1).1;
        }
        span
    }
}

#[derive(Default)]
struct History {
    eras: Mutex<Vec<Era>>,
    /// While there is one era, these are its offset and one of its spans. Most requests need only
    /// them, and so do not contend for the lock.
    only_offset: AtomicI64,
    noted_span: AtomicU64,
}

impl History {
    fn is_already_noted(&self, second: u32, offset: i64) -> bool {
        let span = self.noted_span.load(SeqCst);
        span != 0
            && ((span >> 32) as u32..=span as u32).contains(&second)
            && self.only_offset.load(SeqCst).abs_diff(offset) <= TOLERANCE
    }

    fn check_and_note(&self, stale_at: i64, now: i64, elapsed: i64) -> bool {
        let (offset, second) = (now.saturating_sub(elapsed), second_of(stale_at));
        let is_present = |era: &Era| era.offset.abs_diff(offset) <= TOLERANCE;
        let has_expired_in =
            |era: &Era| era.covers(second) && stale_at < elapsed.saturating_add(era.offset);
        let mut eras = lock(&self.eras);
        if eras.iter().any(|era| !is_present(era) && has_expired_in(era)) {
            return false;
        }
        if eras.len() < MAX_ERAS && !eras.iter().any(is_present) {
            eras.push(Era { offset, spans: Vec::new() });
        }
        let is_only = eras.len() == 1;
        let Some(era) = eras.iter_mut().min_by_key(|era| era.offset.abs_diff(offset)) else {
            return false;
        };
        // Merged eras take the later clock.
        if !is_present(era) {
            era.offset = era.offset.max(offset);
        }
        let (first, last) = era.add(second);
        self.noted_span.store(0, SeqCst);
        if is_only {
            self.only_offset.store(era.offset, SeqCst);
            self.noted_span.store(u64::from(first) << 32 | u64::from(last), SeqCst);
        }
        true
    }
}

fn second_of(millis: i64) -> u32 {
    (millis / 1000).clamp(0, u32::MAX.into()) as u32
}

pub(crate) struct ClockJumps {
    /// The clock by which the records age.
    clock: Arc<dyn Clock>,
    histories: OnceLock<Box<[History]>>,
}

impl ClockJumps {
    pub(crate) fn new(clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self { clock, histories: OnceLock::new() })
    }

    /// All layers on the system's clock share one, since they may share records too, and a gateway
    /// builds its layers again on a reload.
    pub(crate) fn of_system_clock() -> Arc<Self> {
        static SHARED: LazyLock<Arc<ClockJumps>> =
            LazyLock::new(|| ClockJumps::new(clock::system()));
        SHARED.clone()
    }

    /// Whether the record of an earlier copy of this request would still be in the store. If so,
    /// the request is noted as part of the present era.
    ///
    /// The request turns stale at `stale_at`. `now` is the calendar time, and `reread` gives it
    /// afresh.
    pub(crate) fn record_would_be_live(
        &self,
        partition: Id,
        stale_at: i64,
        now: i64,
        reread: impl FnOnce() -> i64,
    ) -> bool {
        let histories =
            self.histories.get_or_init(|| (0..HISTORIES).map(|_| History::default()).collect());
        let [.., high, low] = *partition.as_bytes();
        let history = &histories[usize::from(u16::from_be_bytes([high, low])) % HISTORIES];
        let elapsed = clock::millis(self.clock.elapsed());
        history.is_already_noted(second_of(stale_at), now.saturating_sub(elapsed))
            || history.check_and_note(stale_at, reread(), elapsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_is_spared_until_the_clock_jumps() {
        let history = History::default();
        assert!(!history.is_already_noted(0, 0) && !history.is_already_noted(5, 0));
        assert!(history.check_and_note(5000, 0, 0) && history.check_and_note(6000, 0, 0));
        assert!(history.is_already_noted(5, 1000) && history.is_already_noted(6, 0));
        assert!(!history.is_already_noted(7, 0) && !history.is_already_noted(5, 1001));
        assert!(history.check_and_note(60_000, 50_000, 0) && !history.is_already_noted(5, 0));
    }

    #[test]
    fn a_request_is_forgotten_only_once_it_is_stale_by_the_old_clock() {
        let history = History::default();
        assert!(history.check_and_note(5000, 0, 0) && history.check_and_note(5000, 0, 5000));
        assert!(
            !history.check_and_note(5000, 0, 7001) && !history.check_and_note(5000, 3000, 5001)
        );
    }

    #[test]
    fn any_number_of_jumps_takes_bounded_room_and_forgets_no_request() {
        let history = History::default();
        let note = |day: i64, elapsed| {
            history.check_and_note(day * 86_400_000 + 5000, day * 86_400_000, elapsed)
        };
        assert!((0..40).all(|day| note(day, 0)));
        assert_eq!(lock(&history.eras).len(), MAX_ERAS);
        assert!((0..40).all(|day| !note(day, 60_000)));
    }

    #[test]
    fn an_era_covers_just_its_own_seconds_until_it_has_too_many_spans() {
        let (mut era, mut random) = (Era { offset: 0, spans: vec![] }, fastrand::Rng::with_seed(1));
        let mut add = |era: &mut Era, count, below| -> Vec<u32> {
            (0..count).map(|_| random.u32(..below)).inspect(|it| _ = era.add(*it)).collect()
        };
        let few = add(&mut era, 200, 400);
        assert!((0..500).all(|second| era.covers(second) == few.contains(&second)));
        let many = add(&mut era, 5000, 100_000);
        assert!(few.iter().chain(&many).all(|second| era.covers(*second)));
        assert_eq!(era.spans.len(), MAX_SPANS);
    }

    #[test]
    fn layers_on_the_system_clock_share_their_eras() {
        assert!(Arc::ptr_eq(&ClockJumps::of_system_clock(), &ClockJumps::of_system_clock()));
    }
}
