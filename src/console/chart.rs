//! Lays a route's outcomes out as stacked bars, for an SVG.

use super::words::{count, time};
use crate::layer::Counts;

/// The names of the counts, which are also their classes in the style sheet.
pub(super) const ENDINGS: [&str; 4] = ["served", "duplicate", "refused", "failed"];
/// What they are called for an inbox's attempts, none of which is refused.
pub(super) const OF_ATTEMPTS: [&str; 4] = ["succeeded", "unhandled", "", "failed"];
const HEIGHT: u64 = 100;
/// One failure among a million requests must still show.
const LEAST_HEIGHT: u64 = 4;

pub(super) struct Chart {
    pub(super) bars: Vec<Bar>,
    pub(super) totals: Counts,
    pub(super) tallest: u64,
    names: [&'static str; 4],
}

pub(super) struct Bar {
    pub(super) title: String,
    /// The class, the top and the height of each.
    pub(super) blocks: Vec<(&'static str, i64, u64)>,
}

impl Chart {
    pub(super) fn of(bars: &[(i64, Counts)], names: [&'static str; 4]) -> Self {
        let tallest = bars.iter().map(|(_, counts)| counts.iter().sum()).max().unwrap_or(0);
        let bar = |(start, counts): &(i64, Counts)| {
            let present = || ENDINGS.into_iter().zip(*counts).filter(|(_, count)| *count > 0);
            let room = HEIGHT - LEAST_HEIGHT * ENDINGS.len() as u64;
            let blocks = present().scan(HEIGHT as i64, |top, (ending, count)| {
                let height = (count * room / tallest).max(LEAST_HEIGHT);
                *top -= height as i64;
                Some((ending, *top, height))
            });
            let named = names.into_iter().zip(*counts).filter(|(_, count)| *count > 0);
            let parts: Vec<_> = named.map(|(name, it)| format!("{} {name}", count(it))).collect();
            Bar {
                title: format!("{}: {}", time(*start), parts.join(", ")),
                blocks: blocks.collect(),
            }
        };
        Self { bars: bars.iter().map(bar).collect(), totals: totals(bars), tallest, names }
    }

    pub(super) fn legend(&self) -> impl Iterator<Item = (&'static str, String)> {
        let named = (0..ENDINGS.len()).filter(|at| !self.names[*at].is_empty());
        named.map(|at| (ENDINGS[at], format!("{} {}", count(self.totals[at]), self.names[at])))
    }
}

fn totals(bars: &[(i64, Counts)]) -> Counts {
    std::array::from_fn(|ending| bars.iter().map(|(_, counts)| counts[ending]).sum())
}
