//! `waxseal inbox`: an operator's view of a gateway's inbox. It goes straight to the database.

pub mod args;
mod command;
mod output;
mod selection;

pub use self::command::run;
