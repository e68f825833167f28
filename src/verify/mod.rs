//! The decision whether a request is authentic, fresh, new and within its rate.
//!
//! The stages are [`inspect()`], [`find_key()`], reading the body, [`decide()`], which authenticates
//! and authorizes, and [`Admission::admit`]. Each takes the proof that the one before returned, so
//! code that skips a stage does not compile. This module works on `http` types, and knows nothing
//! of tower, axum or sockets.

mod accepted;
mod admit;
mod authenticate;
mod authorize;
mod claim;
mod cost;
mod credentials;
mod decide;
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
mod policy;
mod public_key;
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

pub(crate) use self::admit::{Admission, Admitted, Delivery};
pub(crate) use self::authenticate::{authenticate_head, signs_digest_only};
pub(crate) use self::claim::register;
pub(crate) use self::cost::{checking_is_long, reading_is_long};
pub(crate) use self::decide::{BodyRead, Decided, decide};
pub(crate) use self::find_key::find_key;
pub(crate) use self::handshake::{Answer, answer_unsigned, visit};
pub(crate) use self::incoming::Incoming;
pub(crate) use self::inspect::{
    BodySoFar, Inspected, Inspection, SchemeChoice, inspect, select_scheme, too_large,
};
#[allow(unused_imports, reason = "as for the module")]
pub(crate) use self::intake::{Arrival, Intake, Received};
pub(crate) use self::lease_lengths::LeaseLengths;
#[allow(unused_imports, reason = "as for the module")]
pub(crate) use self::login::Login;
pub(crate) use self::policy::Policy;
pub use self::registration::RegisterError;
pub(crate) use self::route::RouteRules;
pub(crate) use self::settings::{RestartFence, Settings};
pub(crate) use self::unsigned::admit_unsigned;
pub(crate) use self::usage::usage;
pub use self::verified::Verified;
pub(crate) use self::warnings::warnings;
