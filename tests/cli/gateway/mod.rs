//! `waxseal serve`.

mod config;
mod forwarding;
mod lifecycle;
mod paths;
mod real_servers;
mod released;
mod routes;
mod webhooks;
