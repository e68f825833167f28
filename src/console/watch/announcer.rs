//! Turns what is wrong at each look into few notices.

use std::collections::BTreeMap;
use std::time::Duration;

use super::notice::{Notice, NoticeKind};
use super::problems::{Problem, recovery};

/// A problem is announced once it has lasted this long, and so is its first recovery.
const SETTLED: Duration = Duration::from_secs(2);
/// Each time that it comes back, it must stay away four times as long to count as over, up to this.
const LONGEST_CALM: Duration = Duration::from_secs(1800);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);
/// A problem that has grown is announced again after this long.
const REMINDER: Duration = Duration::from_secs(900);

#[derive(Default)]
pub(super) struct Announcer(BTreeMap<(NoticeKind, String), Known>);

#[derive(Default)]
struct Known {
    /// Whether it was there at the last look, and since when that is so.
    is_present: bool,
    changed_at: Duration,
    /// When it was announced and at what size, unless its recovery was since.
    told: Option<(Duration, u64)>,
    recoveries: u32,
}

impl Announcer {
    /// `is_watched` says whether a route is still there. One that was removed has not recovered.
    pub(super) fn notices(
        &mut self,
        problems: Vec<Problem>,
        now: Duration,
        is_watched: impl Fn(&str) -> bool,
    ) -> Vec<Notice> {
        let mut present: BTreeMap<_, _> = problems
            .into_iter()
            .filter_map(|it| Some(((it.kind?, it.route.clone()), it)))
            .collect();
        present.keys().for_each(|key| _ = self.0.entry(key.clone()).or_default());
        let mut notices = Vec::new();
        self.0.retain(|key @ (kind, route), known| {
            let problem = present.remove(key);
            if known.is_present != problem.is_some() {
                (known.is_present, known.changed_at) = (problem.is_some(), now);
            }
            let lasted = now.saturating_sub(known.changed_at);
            let mut tell = |is_recovery, text| {
                notices.push(Notice { route: route.clone(), kind: *kind, is_recovery, text });
            };
            match problem {
                Some(Problem { text, size, .. }) => {
                    let has_grown =
                        |(at, told): (Duration, u64)| size > told && now >= at + REMINDER;
                    if known.told.map_or(lasted >= SETTLED, has_grown) {
                        known.told = Some((now, size));
                        tell(false, text);
                    }
                    known.told.iter_mut().for_each(|(_, told)| *told = size.min(*told));
                }
                None if !route.is_empty() && !is_watched(route) => return false,
                None => {
                    let calm = (SETTLED * 4_u32.pow(known.recoveries.min(8))).min(LONGEST_CALM);
                    if known.told.take_if(|_| lasted >= calm).is_some() {
                        known.recoveries += 1;
                        tell(true, recovery(*kind, route));
                    }
                }
            }
            known.is_present || known.told.is_some() || lasted < FORGOTTEN_AFTER
        });
        notices
    }
}
