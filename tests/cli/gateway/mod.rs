//! `waxseal serve`.

mod config;
mod connections;
mod forwarding;
mod lifecycle;
mod log;
mod paths;
mod real_servers;
mod released;
mod routes;
mod webhooks;
