//! The `waxseal` program, run as its users run it. Every server here is the test's own, on loopback.
#![cfg(unix)]

mod captures;
mod commands;
mod curl;
mod formats;
mod gateway;
mod send;
mod support;
mod vectors;
