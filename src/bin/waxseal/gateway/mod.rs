//! `waxseal serve`: a reverse proxy that forwards only verified requests.
//!
//! `listener` accepts a connection, and `http1` or `http2` reads requests from it. For each request,
//! `dispatch` chooses the route and calls that route's `VerifyLayer`. If the layer accepts the
//! request, `forward` rewrites its headers and sends it to the route's `upstream`. On a route with an
//! inbox, the layer stores the request instead, and `redeliver` takes it to `forward` later.

mod admin;
mod config;
mod database_thread;
mod forget;
mod inbox_workers;
mod listen;
mod log;
mod notify;
mod offered_secret;
mod proxy;
mod registration;
mod reload;
mod routing;
mod secret_watch;
mod server;
mod shutdown;
mod signals;
mod state;
mod stranded;
mod watching;

pub use self::config::{Database, KeyAccess, database, parse_duration};
pub use self::forget::run as forget;
pub use self::listen::workers::runtime;
pub use self::server::{check, run};
