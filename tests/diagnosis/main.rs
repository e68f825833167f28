//! Finding a sender's mistake.

#[path = "../support/mod.rs"]
mod support;

mod mistakes;
mod receivers;
mod sender;
mod server;
