//! The tower glue: the body, leases, responses and axum's extractors.
//!
//! `service` and `verifier` both hand each request to `exchange`, which has `check` run the stages
//! of [`crate::verify`], and then runs the handler.

#[cfg(feature = "console")]
mod activity;
mod body;
mod builder;
mod check;
mod diagnosis;
mod exchange;
#[cfg(feature = "axum")]
mod extract;
mod future;
mod handled;
mod in_flight;
mod lease;
mod long_work;
mod proof;
mod respond;
mod revocation;
#[cfg(any(feature = "console", feature = "postgres", feature = "sqlite"))]
pub(crate) mod sender_id;
mod service;
mod shared;
pub(crate) mod telemetry;
mod verifier;
mod verify_layer;

pub use self::body::buffer_limit::BufferLimit;
pub use self::builder::VerifyLayerBuilder;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use self::exchange::admit_quietly;
#[cfg(feature = "axum")]
pub use self::extract::{ClientAddress, WithEventType};
pub use self::future::ResponseFuture;
pub use self::lease::OutcomeUnknown;
pub use self::service::Verify;

#[cfg(feature = "console")]
pub(crate) use self::activity::{Activity, Counts, Ending, Incident, Run, Span};
#[cfg(feature = "console")]
pub(crate) use self::diagnosis::diagnose_in_turn;
#[allow(
    unused_imports,
    reason = "only long-lived connections and the console use it, and those are behind features"
)]
pub(crate) use self::shared::Shared;
pub use self::verifier::Verifier;
pub use self::verify_layer::VerifyLayer;
#[cfg(feature = "console")]
pub(crate) use crate::diagnose::limit::is_about_a_signature;
