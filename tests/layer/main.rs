//! The layer, through real routers.

#[path = "../support/mod.rs"]
mod support;

mod bodies;
mod clock_jumps;
mod composing;
mod envelopes;
mod field_cases;
mod keys;
mod leases;
mod limits;
mod properties;
mod rates;
mod refusals;
mod replays;
mod report_only;
mod settings;
mod stored_names;
mod telemetry;
mod transport;
mod unsigned_callers;
mod verifier;
mod webhooks;
mod window;
