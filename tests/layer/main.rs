//! The layer, through real routers.

#[path = "../support/mod.rs"]
mod support;

mod bodies;
mod clock_jumps;
mod composing;
mod copies;
mod digests;
mod envelopes;
mod field_cases;
mod full_store;
mod keys;
mod leases;
mod limits;
mod long_work;
mod lookups;
mod memory;
mod permissions;
mod properties;
mod quotas;
mod rates;
mod refusals;
mod replays;
mod report_only;
mod revocation;
mod rotation;
mod settings;
mod store_trouble;
mod stored_names;
mod strangers;
mod telemetry;
mod transport;
mod unsigned_callers;
mod verifier;
mod warnings;
mod webhooks;
mod window;
