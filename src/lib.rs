// One of the README's samples needs PostgreSQL's feature, so they are doctests only with that.
#![cfg_attr(
    any(not(doctest), feature = "postgres"),
    doc = concat!(include_str!("manual/links.md"), "\n", include_str!("../README.md"))
)]
#![forbid(unsafe_code)]
// What `internal` exports is `pub`, and cannot be reached without this feature.
#![cfg_attr(feature = "cli", warn(unreachable_pub))]

mod clock;
#[cfg(feature = "console")]
mod console;
mod crypto;
mod diagnose;
mod error;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub mod inbox;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internal;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub mod issued;
mod keys;
mod layer;
pub mod manual;
mod parse;
#[cfg(feature = "published-keys")]
mod published;
mod rate;
mod refusal;
mod request;
#[cfg(any(feature = "cli", feature = "testing"))]
pub mod samples;
mod scheme;
mod sign;
pub mod store;
#[cfg(feature = "swagger-ui")]
pub mod swagger;
mod sync;
#[cfg(feature = "testing")]
pub mod testing;
mod text;
mod vendors;
mod verify;

pub use clock::{Clock, ManualClock};
#[cfg(feature = "console")]
pub use console::{Console, Monitor, Notice, NoticeKind};
pub use crypto::{Algorithm, Secret};
pub use diagnose::{Diagnosis, Mistake};
pub use error::{ConfigError, ConfigErrorKind};
pub use keys::{Key, KeyLookup, KeyMap, Keys};
pub use layer::{
    BufferLimit, OutcomeUnknown, ResponseFuture, Verifier, Verify, VerifyLayer, VerifyLayerBuilder,
};
#[cfg(feature = "axum")]
pub use layer::{ClientAddress, WithEventType};
#[cfg(feature = "published-keys")]
pub use published::PublishedKeys;
pub use rate::{Quota, Rate, Usage};
pub use refusal::{Reason, Refusal};
pub use request::forwarded_chain;
pub use scheme::builtin as schemes;
pub use scheme::{Allow, Coverage, CustomCredentials, CustomScheme, PublicKeyScheme, Scheme};
pub use sign::{Sign, SignError, SignLayer, Signer};
#[cfg(feature = "aevo-ws")]
pub use vendors::aevo_ws;
#[cfg(feature = "zklink")]
pub use vendors::zklink;
pub use vendors::{envelopes, zeroxpay};
pub use verify::{RegisterError, Verified};
