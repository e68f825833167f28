//! The console: pages that show an operator what happened, and why a signature failed.
//!
//! `router` guards and serves the pages. Each page has a file here and a template in `templates`.
//! `watch` decides what is wrong, for the first page and for notices alike.

mod access;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod actions;
mod chart;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod deliveries;
mod delivery_row;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod export;
mod handle;
mod keys;
mod overview;
mod page;
mod redact;
mod refusals;
mod router;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod search;
mod site;
mod watch;
mod words;

pub use self::handle::Console;
pub use self::watch::{Monitor, Notice, NoticeKind};
