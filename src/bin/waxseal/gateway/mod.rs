//! `waxseal serve`: a reverse proxy that forwards only verified requests.
//!
//! `listener` accepts a connection, and `http1` or `http2` reads requests from it. For each request,
//! `dispatch` chooses the route and calls that route's `VerifyLayer`. If the layer accepts the
//! request, `forward` rewrites its headers and sends it to the route's `upstream`. On a route with an
//! inbox, the layer stores the request instead, and `redeliver` takes it to `forward` later.

mod admin;
mod admin_token;
mod certificate;
mod client;
mod config;
mod database_thread;
mod descriptors;
mod dispatch;
mod download;
mod eviction;
mod forget;
mod forward;
mod header_names;
mod headers;
mod health;
mod http1;
mod http2;
mod inbox_workers;
mod listener;
mod log;
mod log_queue;
mod metrics;
mod offered_secret;
mod outcome;
mod pool;
mod problem;
mod proxies;
mod redeliver;
mod registration;
mod revocation;
mod room;
mod route;
mod route_metrics;
mod routing;
mod server;
mod shutdown;
mod signals;
mod socket;
mod state;
mod sync;
mod tls;
mod upload;
mod upstream;
mod workers;

pub use self::config::{KeyAccess, database, parse_duration, unknown_name};
pub use self::forget::run as forget;
pub use self::server::{check, run};
pub use self::workers::runtime;
