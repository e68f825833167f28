//! Takes a request through its route's layer to the upstream, and brings the response back.

pub mod cors;
pub mod destinations;
pub mod dispatch;
pub mod download;
pub mod forward;
pub mod header_names;
pub mod headers;
pub mod new_path;
pub mod outcome;
pub mod pool;
pub mod problem;
pub mod proxies;
pub mod redeliver;
pub mod revocation;
pub mod route;
pub mod upload;
pub mod upstream;
