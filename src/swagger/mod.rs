//! Swagger UI with a "Try it out" that signs its calls.
//!
//! [`router`] serves the page, and [`add_security`] describes the scheme in an OpenAPI document.
//! [The manual](crate::manual::swagger) has a full example and the limits.

mod call;
mod compatibility;
mod document;
mod message;
mod routes;
mod signing;

pub use document::{add_security, describe_route};
pub use routes::router;
