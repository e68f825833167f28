//! Accepts connections, ends TLS and reads requests, within the limits on connections and time.

pub mod certificate;
pub mod client;
pub mod connection_limit;
pub mod descriptors;
pub mod eviction;
pub mod http1;
pub mod http2;
pub mod listener;
pub mod socket;
pub mod tls;
pub mod workers;
