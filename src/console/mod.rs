//! The console: pages that show an operator what happened, and why a signature failed.
//!
//! `router` guards and serves the pages. Each page has a file here and a template in `templates`.

mod access;
mod chart;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod deliveries;
mod handle;
mod keys;
mod overview;
mod page;
mod redact;
mod refusals;
mod router;
mod site;
mod summary;

pub use self::handle::Console;
