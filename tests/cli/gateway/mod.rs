//! `waxseal serve`.

mod config;
mod connections;
mod cors;
mod environment;
mod forget;
mod forwarding;
mod http2;
mod inbox;
mod lifecycle;
mod log;
mod partners;
mod paths;
mod privacy;
mod published;
mod real_servers;
mod released;
mod restarts;
mod revocation;
mod routes;
mod secret_files;
mod shutdown_notice;
mod signals;
mod steering;
mod tls;
mod warnings;
mod webhooks;
