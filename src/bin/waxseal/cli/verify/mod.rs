//! `waxseal verify`.

mod command;
mod report;

pub use self::command::run;
