//! Schemes, each of which describes how one sender signs its requests.
//!
//! A `Scheme` is a handle to a `Definition`, whose `Engine` reads credentials and writes the signed
//! bytes. There are three kinds of engine: a `plan` that `format` compiles from a TOML template,
//! one of the `standards`, or a user's `custom` scheme.

pub mod builtin;
mod coverage;
mod custom;
mod custom_engine;
mod definition;
mod delivery_id;
mod engine;
mod event;
mod format;
mod handle;
mod label;
mod plan;
mod report;
mod sender;
mod sender_report;
mod standards;
mod time;

pub use coverage::Allow;
pub(crate) use coverage::Components;
pub use custom::{CustomCredentials, CustomScheme, PublicKeyScheme};
pub(crate) use definition::{Definition, Need, Probes};
pub(crate) use delivery_id::DeliveryId;
pub(crate) use engine::{Credentials, Engine, MessageInput, Presence, SigningContext, Sink};
pub use handle::Scheme;
pub(crate) use label::Label;
#[cfg(feature = "published-keys")]
pub(crate) use plan::{Answer, Publication, Sealed};
pub(crate) use plan::{Handshake, Place};
pub use report::Coverage;
pub(crate) use sender::{EqualBodies, Sender};
pub(crate) use standards::check_method;
pub(crate) use time::{Timestamp, Unit, Window, plain_number};
