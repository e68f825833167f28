//! The layer, through real routers.

#[path = "../support/mod.rs"]
mod support;

mod bodies;
mod clock_jumps;
mod composing;
mod envelopes;
mod field_cases;
mod full_store;
mod keys;
mod leases;
mod limits;
mod long_work;
mod memory;
mod properties;
mod rates;
mod refusals;
mod replays;
mod report_only;
mod settings;
mod store_trouble;
mod stored_names;
mod telemetry;
mod transport;
mod unsigned_callers;
mod verifier;
mod warnings;
mod webhooks;
mod window;
