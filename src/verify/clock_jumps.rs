//! Notices when the calendar clock was set back.
//!
//! Records age by monotonic time, so a jump forward forgets nothing. A jump back is different: it
//! makes timestamps fresh again whose records have rightly expired.
//!
//! An era is a stretch in which the calendar clock did not jump. For each era we keep the span of
//! the requests that were admitted in it. A request in that span is refused if it would be stale
//! by that era's clock. All times are in milliseconds.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use crate::sync::lock;

/// A smaller change of the clock is not a jump. Records outlive their window by more than this.
const TOLERANCE: u64 = 1000;
/// Past this many, the nearest eras are merged.
const MAX_ERAS: usize = 16;

#[derive(Clone, Copy)]
struct Era {
    /// The calendar time less the monotonic time.
    offset: i64,
    /// The first and last calendar times at which a request of this era turns stale.
    first: i64,
    last: i64,
}

pub(super) struct ClockJumps {
    eras: Mutex<Vec<Era>>,
    /// A copy of the first era's three fields. Until the clock jumps, most requests need only this,
    /// and so do not contend for the lock.
    first_era: [AtomicI64; 3],
    has_jumped: AtomicBool,
}

impl Default for ClockJumps {
    fn default() -> Self {
        Self {
            eras: Mutex::default(),
            first_era: [0, i64::MAX, i64::MIN].map(AtomicI64::new),
            has_jumped: false.into(),
        }
    }
}

impl ClockJumps {
    /// All layers on the system's clock share one, since they may share records too, and a gateway
    /// builds its layers again on a reload.
    pub(super) fn of_system_clock() -> Arc<Self> {
        static SHARED: LazyLock<Arc<ClockJumps>> = LazyLock::new(Arc::default);
        SHARED.clone()
    }

    /// Whether the record of an earlier copy of this request would still be in the store. If so,
    /// the request is noted as part of the present era.
    ///
    /// The request turns stale at `stale_at`. `now` is the calendar time, `elapsed` is the monotonic
    /// time, and `reread` gives the calendar time afresh.
    pub(super) fn record_would_be_live(
        &self,
        stale_at: i64,
        now: i64,
        elapsed: i64,
        reread: impl FnOnce() -> i64,
    ) -> bool {
        self.is_already_noted(stale_at, now, elapsed)
            || self.check_and_note(stale_at, reread(), elapsed)
    }

    /// Whether the clock has never jumped, and the first era's span already covers the request.
    fn is_already_noted(&self, stale_at: i64, now: i64, elapsed: i64) -> bool {
        let [offset, first, last] = [0, 1, 2].map(|index| self.first_era[index].load(SeqCst));
        offset.abs_diff(now.saturating_sub(elapsed)) <= TOLERANCE
            && (first..=last).contains(&stale_at)
            && !self.has_jumped.load(SeqCst)
    }

    fn check_and_note(&self, stale_at: i64, now: i64, elapsed: i64) -> bool {
        let offset = now.saturating_sub(elapsed);
        let is_present = |era: &Era| era.offset.abs_diff(offset) <= TOLERANCE;
        let has_expired_in = |era: &Era| {
            (era.first..=era.last).contains(&stale_at)
                && stale_at < elapsed.saturating_add(era.offset)
        };
        let mut eras = lock(&self.eras);
        if eras.iter().any(|era| !is_present(era) && has_expired_in(era)) {
            return false;
        }
        // The span gets a second to spare on each side, so that it seldom has to grow.
        let this = Era {
            offset,
            first: stale_at.saturating_sub(1000),
            last: stale_at.saturating_add(1000),
        };
        let is_full = eras.len() == MAX_ERAS;
        match eras.iter_mut().min_by_key(|era| era.offset.abs_diff(offset)) {
            Some(nearest) if is_present(nearest) || is_full => {
                // Merged eras take the later clock, which refuses more and never less.
                if !is_present(nearest) {
                    nearest.offset = nearest.offset.max(offset);
                }
                nearest.first = nearest.first.min(this.first);
                nearest.last = nearest.last.max(this.last);
            }
            _ => eras.push(this),
        }
        match eras.as_slice() {
            [only] => {
                let fields = self.first_era.iter().zip([only.offset, only.first, only.last]);
                fields.for_each(|(field, value)| field.store(value, SeqCst));
            }
            _ => self.has_jumped.store(true, SeqCst),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_is_spared_until_the_clock_jumps() {
        let jumps = ClockJumps::default();
        assert!(
            !jumps.is_already_noted(5000, 0, 0)
                && jumps.check_and_note(5000, 0, 0)
                && jumps.check_and_note(9000, 0, 0)
        );
        assert!([4000, 10_000].iter().all(|stale_at| jumps.is_already_noted(*stale_at, 1000, 0)));
        assert!(!jumps.is_already_noted(10_001, 0, 0) && !jumps.is_already_noted(5000, 1001, 0));
        assert!(jumps.check_and_note(60_000, 50_000, 0) && !jumps.is_already_noted(5000, 0, 0));
    }

    #[test]
    fn a_request_is_forgotten_only_once_it_is_stale_by_the_old_clock() {
        let jumps = ClockJumps::default();
        assert!(jumps.check_and_note(5000, 0, 0));
        assert!(jumps.check_and_note(5000, 0, 5000) && !jumps.check_and_note(5000, 0, 5001 + 2000));
        assert!(!jumps.check_and_note(5000, 3000, 5001));
    }

    #[test]
    fn any_number_of_jumps_takes_bounded_room_and_forgets_no_span() {
        let jumps = ClockJumps::default();
        assert!((0..40).all(|day| jumps.check_and_note(
            day * 86_400_000 + 5000,
            day * 86_400_000,
            0
        )));
        assert_eq!(lock(&jumps.eras).len(), MAX_ERAS);
        assert!((0..40).all(|day| !jumps.check_and_note(
            day * 86_400_000 + 5000,
            day * 86_400_000,
            60_000
        )));
    }

    #[test]
    fn layers_on_the_system_clock_share_their_eras() {
        assert!(Arc::ptr_eq(&ClockJumps::of_system_clock(), &ClockJumps::of_system_clock()));
    }
}
