//! The decision whether a request is authentic, fresh, new and within its rate.
//!
//! The stages are [`inspect()`], [`find_key()`], reading the body, [`decide()`], which authenticates
//! and authorizes, and [`Admission::admit`]. Each takes the proof that the one before returned, so
//! code that skips a stage does not compile. This module works on `http` types, and knows nothing
//! of tower, axum or sockets.

mod admission;
mod decide;
mod policy;
mod recheck;
mod stages;
mod verified;

pub(crate) use self::admission::claim::register;
#[cfg(all(feature = "console", any(feature = "postgres", feature = "sqlite")))]
pub(crate) use self::admission::meter::other_usage;
pub(crate) use self::admission::meter::usage;
pub(crate) use self::admission::unsigned::admit_unsigned;
pub(crate) use self::admission::{Admission, Admitted, Delivery};
pub(crate) use self::decide::{BodyRead, Decided, decide};
pub(crate) use self::policy::Policy;
pub(crate) use self::policy::accepted::LeaseLengths;
pub(crate) use self::policy::intake::Mismatch;
#[allow(unused_imports, reason = "only the inbox uses them, and that is behind features")]
pub(crate) use self::policy::intake::{Arrival, Intake, Received};
pub use self::policy::registration::RegisterError;
pub(crate) use self::policy::route::RouteRules;
pub(crate) use self::policy::settings::{RestartFence, Settings};
pub(crate) use self::policy::warnings::warnings;
pub(crate) use self::stages::authenticate::{authenticate_head, signs_digest_only};
pub(crate) use self::stages::cost::{checking_is_long, reading_is_long};
pub(crate) use self::stages::find_key::find_key;
pub(crate) use self::stages::handshake::{HandshakeResponse, answer_unsigned, visit};
pub(crate) use self::stages::inspect::{
    BodySoFar, Incoming, Inspected, Inspection, SchemeChoice, inspect, select_scheme, too_large,
};
pub use self::verified::Verified;
