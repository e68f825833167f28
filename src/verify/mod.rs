//! The decision whether a request is authentic, fresh, new and within its rate.
//!
//! Start with `pipeline`, which lists the stages in order. This module works on `http` types, and
//! knows nothing of tower, axum or sockets.

mod accepted;
mod admit;
mod authenticate;
mod authorize;
mod body;
mod claim;
mod cost;
mod credentials;
mod delivery;
mod failures;
mod find_key;
mod handshake;
mod incoming;
mod inspect;
#[allow(dead_code, reason = "only the inbox uses it, and that is behind features")]
mod intake;
mod lease_lengths;
#[allow(dead_code, reason = "only long-lived connections use it, and those are behind features")]
mod login;
mod meter;
mod naming;
mod not_admitted;
mod pipeline;
mod policy;
mod public_key;
mod read_body;
mod record;
mod registration;
mod route;
mod settings;
mod signature;
mod signed_url;
mod tiers;
mod unsigned;
mod usage;
mod validate;
mod verified;
mod warnings;
mod window;

pub(crate) use self::admit::{Delivery, PendingAdmission};
pub(crate) use self::authorize::Authorized;
pub(crate) use self::body::{BodySource, Reading};
pub(crate) use self::claim::register;
pub(crate) use self::incoming::Incoming;
pub(crate) use self::inspect::{SchemeChoice, select_scheme};
#[allow(unused_imports, reason = "as for the module")]
pub(crate) use self::intake::{Arrival, Intake, Received};
pub(crate) use self::lease_lengths::LeaseLengths;
#[allow(unused_imports, reason = "as for the module")]
pub(crate) use self::login::Login;
pub(crate) use self::pipeline::{Hooks, Outcome, verify};
pub(crate) use self::policy::Policy;
pub use self::registration::RegisterError;
pub(crate) use self::route::RouteRules;
pub(crate) use self::settings::{RestartFence, Settings};
pub(crate) use self::usage::usage;
pub use self::verified::Verified;
pub(crate) use self::warnings::warnings;
