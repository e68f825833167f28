//! Aevo's WebSocket authentication, through a real upgrade.

mod authentication;
#[allow(dead_code, reason = "its `main` is not run")]
#[path = "../../examples/aevo_ws.rs"]
mod example;
mod frames;
mod lifetime;
#[path = "../clients/web/run.rs"]
mod run;
mod sharing;
#[path = "../support/mod.rs"]
mod support;
mod vectors;
mod wire;
