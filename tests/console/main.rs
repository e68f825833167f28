//! The console.

#[path = "../clients/web/run.rs"]
mod run;
#[path = "../support/mod.rs"]
mod support;

mod access;
mod actions;
mod browser;
mod deliveries;
mod history;
mod logins;
mod notices;
mod pages;
mod redaction;
mod secrets;
mod shop;
mod site;
