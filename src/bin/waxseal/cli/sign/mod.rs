//! `waxseal sign`.

mod command;
mod curl;
mod exposure;
mod signer;
mod unsigned;

pub use self::command::run;
pub(super) use self::signer::sign;
pub(super) use self::unsigned::{assemble, headers, url};
