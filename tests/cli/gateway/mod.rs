//! `waxseal serve`.

mod config;
mod forwarding;
mod lifecycle;
mod neighbours;
mod paths;
mod released;
mod routes;
mod webhooks;
