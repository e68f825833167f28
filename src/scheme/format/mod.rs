//! The TOML format of a scheme, version 1.

mod analysis;
mod compile;
mod delivery_id;
mod derived_key;
mod document;
mod event;
mod fields;
mod file;
mod filters;
mod guards;
mod handshakes;
mod inputs;
mod keys;
mod losses;
mod params;
mod publication;
mod rules;
mod safety;
mod sender;
mod substitution;
mod syntax;
mod templated;
mod templates;
mod token;
mod top_level;

pub(super) use compile::compile;
pub(super) use event::at_place as event_type_at;
pub(super) use file::read_file;
