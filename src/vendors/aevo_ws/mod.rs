//! Aevo's WebSocket authentication, for axum.
//!
//! An [`Endpoint`] accepts the upgrade, and gives your handler a [`Connection`] that yields only
//! authentic messages. [The manual](crate::manual::websocket) has an example and the protocol.

mod config;
mod connection;
mod driver;
mod endpoint;
mod frame;
mod reply;
mod session;

pub use connection::{Closed, Connection, Message};
pub use endpoint::{Endpoint, EndpointBuilder};
