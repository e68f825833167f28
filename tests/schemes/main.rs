//! The built-in schemes and the format of definitions.

#[path = "../support/mod.rs"]
mod support;

mod ambiguity;
mod as_typed;
#[cfg(feature = "public-key")]
mod certificates;
mod challenges;
mod composing;
mod copies;
mod custom;
mod delivery_ids;
mod event_types;
mod events;
#[cfg(feature = "public-key")]
mod examples;
mod format;
mod handshakes;
mod lossy_filters;
mod primitives;
mod properties;
#[cfg(feature = "public-key")]
mod receivers;
#[cfg(feature = "testing")]
mod samples;
mod senders;
mod standards;
#[cfg(feature = "public-key")]
mod table;
#[cfg(feature = "public-key")]
mod tokens;
mod vectors;
