//! The built-in schemes and the format of definitions.

#[path = "../support/mod.rs"]
mod support;

mod ambiguity;
mod custom;
mod format;
mod handshakes;
mod properties;
mod sample;
mod standards;
#[cfg(feature = "public-key")]
mod table;
mod vectors;
