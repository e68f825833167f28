//! Watches routes and an inbox: `problems` says what is wrong, `announcer` says when to tell someone,
//! and `history` shares the counts through a database.

mod announcer;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod history;
mod monitor;
mod notice;
mod problems;
mod readings;
mod route;

pub use self::monitor::Monitor;
pub(super) use self::monitor::{Counted, SAVE_EVERY};
pub use self::notice::{Notice, NoticeKind};
pub(super) use self::problems::{Problem, lately, problems};
pub(super) use self::readings::{BacklogRow, Readings};
pub(super) use self::route::{Route, Source};
