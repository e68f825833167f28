//! Layers on a real Redis.

#[path = "../support/mod.rs"]
mod support;

mod losses;
mod processes;
