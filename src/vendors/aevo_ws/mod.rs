#![doc = include_str!("../../../docs/websocket.md")]

mod config;
mod connection;
mod driver;
mod endpoint;
mod frame;
mod reply;
mod session;

pub use connection::{Closed, Connection, Message};
pub use endpoint::{Endpoint, EndpointBuilder};
