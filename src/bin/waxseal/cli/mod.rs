//! The command line: its arguments, and every command except `serve`.

pub mod args;
pub mod backup;
mod capture;
mod credentials;
mod database;
pub mod inbox;
pub mod keys;
mod raw_output;
pub mod schemes;
pub mod send;
pub mod sign;
mod table;
pub mod verify;
