//! `waxseal sign`.

mod command;
mod curl;
mod exposure;
mod signer;
mod unsigned;

pub use self::command::run;
