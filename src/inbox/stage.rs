//! Where a delivery stands, as the tables store it.

use std::fmt;

use crate::store::sql::{Column, Value};

/// The column `state`. These numbers are stored, and those below 3 are pending in every release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Its last attempt may still be at work, so it holds its ordering key until it is `due`.
    Held = -2,
    /// No worker has looked at it yet. It is `due` since it arrived.
    New = -1,
    /// A `worker` has it, for as long as that worker's row says that it is alive.
    Running = 0,
    /// It may be tried again, or its turn has come, once it is `due`.
    Ready = 1,
    /// A worker found it behind another with its ordering key. [`release`] ends that.
    Waiting = 2,
    /// Only queries that also read `finished` give this, and the last.
    Done = 3,
    Dead = 4,
    Unhandled = 5,
}

impl Stage {
    pub(super) const IN_QUEUE: [Self; 6] = [Held, New, Running, Ready, Waiting, Dead];
    /// The SQL for the stage of a row of `finished`.
    pub(super) const OF_FINISHED: &str = "3 + 2 * unhandled";

    pub(super) fn is_finished(self) -> bool {
        matches!(self, Self::Done | Self::Unhandled)
    }
}

use Stage::{Dead, Held, New, Ready, Running, Waiting};

/// It displays as its number, for a statement's text.
impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as i64).fmt(f)
    }
}

impl From<Stage> for Value {
    fn from(stage: Stage) -> Self {
        (stage as i64).into()
    }
}

impl Column for Stage {
    fn read(value: Value) -> Option<Self> {
        let number = i64::read(value)?;
        Self::IN_QUEUE
            .into_iter()
            .chain([Self::Done, Self::Unhandled])
            .find(|it| *it as i64 == number)
    }
}
