//! The console.

#[path = "../clients/web/run.rs"]
mod run;
#[path = "../support/mod.rs"]
mod support;

mod access;
mod browser;
mod deliveries;
mod logins;
mod pages;
mod redaction;
mod secrets;
mod site;
