//! Counts of outcomes over the last hour and the last day.

use std::collections::VecDeque;

/// How a request or an attempt ended, as far as a chart tells them apart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Served,
    /// Nothing had to be done: a copy of a delivery, or an attempt that no handler was for.
    Skipped,
    /// The sender is at fault.
    Refused,
    /// The server or the handler is.
    Failed,
}

/// A count for each [`Ending`].
pub(crate) type Counts = [u64; 4];

/// A stretch of time, as bars of a chart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Span {
    Hour,
    Day,
}

impl Span {
    pub(crate) const ALL: [Self; 2] = [Self::Hour, Self::Day];

    pub(crate) fn name(self) -> &'static str {
        ["hour", "day"][self as usize]
    }

    pub(crate) fn bar_millis(self) -> i64 {
        [60_000, 1_800_000][self as usize]
    }

    /// The numbers of its bars, counted from 1970.
    pub(crate) fn bars(self, now: i64) -> std::ops::Range<i64> {
        let end = now / self.bar_millis() + 1;
        end - [60, 48][self as usize]..end
    }
}

struct Bar {
    number: i64,
    counts: Counts,
    /// The part of them that no database has yet.
    unsaved: Counts,
}

/// For each [`Span`], the bars that are not empty.
#[derive(Default)]
pub(crate) struct Bars([VecDeque<Bar>; 2]);

impl Bars {
    pub(super) fn add(&mut self, now: i64, ending: Ending) {
        for (bars, span) in self.0.iter_mut().zip(Span::ALL) {
            let number = now / span.bar_millis();
            if bars.back().is_none_or(|last| last.number < number) {
                bars.retain(|old| span.bars(now).contains(&old.number));
                bars.push_back(Bar { number, counts: [0; 4], unsaved: [0; 4] });
            }
            if let Some(bar) = bars.back_mut() {
                bar.counts[ending as usize] += 1;
                bar.unsaved[ending as usize] += 1;
            }
        }
    }

    pub(crate) fn of(&self, span: Span) -> Vec<(i64, Counts)> {
        self.0[span as usize].iter().map(|bar| (bar.number, bar.counts)).collect()
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
impl Bars {
    pub(crate) fn unsaved(&self) -> Vec<(Span, i64, Counts)> {
        let all = Span::ALL.map(|span| self.0[span as usize].iter().map(move |bar| (span, bar)));
        let unsaved = all.into_iter().flatten().filter(|(_, bar)| bar.unsaved != [0; 4]);
        unsaved.map(|(span, bar)| (span, bar.number, bar.unsaved)).collect()
    }

    pub(crate) fn note_saved(&mut self, (span, number, saved): (Span, i64, Counts)) {
        if let Some(bar) = self.0[span as usize].iter_mut().find(|bar| bar.number == number) {
            bar.unsaved = std::array::from_fn(|at| bar.unsaved[at].saturating_sub(saved[at]));
        }
    }
}
