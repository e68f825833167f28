//! The TOML format of a scheme, version 1.

mod analysis;
mod compile;
mod delivery_id;
mod fields;
mod file;
mod guards;
mod handshakes;
mod quantities;
mod reader;
mod safety;
mod sender;
mod syntax;
mod templated;
mod templates;
mod top_level;

pub(super) use compile::compile;
pub(super) use file::read_file;
