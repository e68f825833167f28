//! Serves HTTP/2 on a connection, under the limits of HTTP/1.1.
//!
//! Each stream is treated as a connection that carries one request. It has its own `Client`, counts
//! against `limits.connections`, and can time out or be evicted. Its head is rewritten as HTTP/1.1
//! before anything looks at it, so every later rule is the same for both versions.

mod body;
mod connection;
mod frames;
mod head;
mod permits;
mod pieces;
mod socket;
mod stream;

pub use self::connection::serve;
