//! Decodes the script's replies.

use std::time::{Duration, SystemTime};

use super::witness::Learned;
use crate::clock;
use crate::store::{Decision, Grant, Id};

pub(super) const UNREADABLE: &str = "Redis gave a reply that the script cannot have made";

const YES: i64 = 1;
pub(super) const NO: i64 = 2;
const LEASED: i64 = 3;
const OTHER_BODY: i64 = 4;
const LIMITED: i64 = 5;
const FULL: i64 = 6;
const OUT_OF_MEMORY: i64 = 7;
const OVER_QUOTA: i64 = 8;
const MAY_BE_COPY: i64 = 9;
const OTHER_VARIANT: i64 = 10;
const UNKNOWN: i64 = 11;

const SOME_FORGOTTEN: i64 = 1;
const FORBIDDEN: i64 = 2;

/// The script's reply to a whole call.
pub(super) struct Replies {
    jobs: Vec<[i64; 3]>,
    labels: Vec<[i64; 4]>,
    /// The most records that an owner in the call holds.
    pub(super) most_held: u64,
    old_deliveries: i64,
    pub(super) learned: Learned,
    /// An earlier run of the same call may have taken effect.
    pub(super) is_resent: bool,
}

impl Replies {
    pub(super) fn read(numbers: &[i64], jobs: usize, is_resent: bool) -> Option<Self> {
        let (jobs, rest) = numbers.split_at_checked(3 * jobs)?;
        let (&[most_held, old_deliveries, server, flushes, empty_since], labels) =
            rest.split_first_chunk()?;
        Some(Self {
            jobs: jobs.as_chunks().0.to_vec(),
            labels: labels.as_chunks().0.to_vec(),
            most_held: most_held.try_into().ok()?,
            old_deliveries,
            learned: Learned { server, flushes, empty_since },
            is_resent,
        })
    }

    pub(super) fn of_job(&self, index: usize) -> Reply {
        let [code, value, count] = self.jobs[index];
        let label = usize::try_from(value).ok().and_then(|place| self.labels.get(place));
        let join = |all: u128, part: &i64| all << 32 | u128::from(*part as u32);
        let label = label.map(|parts| Id::from_bytes(parts.iter().fold(0, join).to_be_bytes()));
        Reply { code, value, count, label }
    }

    pub(super) fn forgot_deliveries(&self) -> bool {
        self.old_deliveries == SOME_FORGOTTEN
    }

    /// Whether Redis's access rules kept the script from looking for deliveries to forget.
    pub(super) fn was_forbidden_to_forget(&self) -> bool {
        self.old_deliveries == FORBIDDEN
    }
}

/// The script's reply to one job. Each method returns `None` for a reply that does not fit its kind
/// of job.
#[derive(Clone, Copy)]
pub(super) struct Reply {
    pub(super) code: i64,
    value: i64,
    /// A quota's count. Like a budget's `value`, it is negative if there is none.
    count: i64,
    label: Option<Id>,
}

impl Reply {
    pub(super) fn is_full(self) -> bool {
        self.code == FULL || self.is_out_of_memory()
    }

    /// Whether Redis is at `maxmemory`, and the job could make no room by itself.
    pub(super) fn is_out_of_memory(self) -> bool {
        self.code == OUT_OF_MEMORY
    }

    pub(super) fn decision(self) -> Option<Decision> {
        let wait = self.value.try_into().ok().map(Duration::from_micros);
        let used = self.count.try_into().ok();
        Some(match self.code {
            YES | MAY_BE_COPY => Decision::Granted(Grant {
                remaining: self.value.try_into().ok(),
                used,
                may_be_copy: self.code == MAY_BE_COPY,
            }),
            NO => Decision::Seen,
            LEASED => Decision::Leased { wait: wait? },
            OTHER_BODY => Decision::OtherBody,
            OTHER_VARIANT => Decision::OtherVariant,
            UNKNOWN => Decision::Unknown,
            FULL => Decision::Full,
            LIMITED => Decision::Limited { wait: wait? },
            OVER_QUOTA => Decision::OverQuota { used: used? },
            _ => return None,
        })
    }

    pub(super) fn number(self) -> Option<u64> {
        self.value.try_into().ok().filter(|_| self.code == YES)
    }

    pub(super) fn time(self) -> Option<Option<SystemTime>> {
        self.number().map(clock::from_unix_millis).map(Some)
    }

    pub(super) fn settled(self) -> Option<bool> {
        matches!(self.code, YES | NO).then_some(self.code == YES)
    }

    pub(super) fn label(self) -> Option<Option<Id>> {
        if self.settled()? { self.label.map(Some) } else { Some(None) }
    }
}
