//! `waxseal backup` and `waxseal restore`, for a database in SQLite.

pub mod args;
mod command;
mod ended_keys;
mod files;
mod restore;

pub use self::command::{back_up, restore};
