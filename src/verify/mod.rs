//! The decision: whether a request is authentic, fresh, new and within its rate.
//!
//! It works on `http` types, and knows nothing of tower, axum or sockets.

mod admission;
mod authentication;
mod credentials;
mod decision;
mod freshness;
mod handshake;
mod jumps;
mod naming;
mod record;
mod settings;
mod setup;
pub(crate) mod signature;
mod verified;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Duration;

pub(crate) use self::admission::Admitted;
#[cfg(feature = "aevo-ws")]
pub(crate) use self::credentials::Sent;
pub(crate) use self::decision::{BodySource, Decision};
pub(crate) use self::record::{Authentic, Terms};
pub(crate) use self::settings::Settings;
pub use self::verified::Verified;
use crate::keys::PreparedSecret;
use crate::rate::{Tier, Tiers};
use crate::request::ClientResolver;
use crate::request::PublicUrl;
use crate::scheme::{Components, Definition, Window};
use crate::store::{Id, MemoryStore, ReplayStore};
use crate::{Clock, Keys, Scheme};

pub(crate) struct Verifier {
    pub(crate) schemes: Vec<Accepted>,
    pub(crate) keys: Keys,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) store: Arc<dyn ReplayStore>,
    /// The same store, if it is in this process and so answers at once.
    pub(crate) local_store: Option<MemoryStore>,
    pub(crate) public_url: Option<PublicUrl>,
    pub(crate) options: settings::Options,
    tiers: Tiers,
    clients: ClientResolver,
    /// The rate of each unsigned caller, and of all together.
    unsigned: Option<(Tier, Option<Tier>)>,
    /// Kept in this process, so that turning a flood away costs no round trip.
    failures: Option<(Tier, MemoryStore)>,
    jumps: Arc<jumps::JumpWatch>,
    /// Unix milliseconds.
    started: i64,
    /// The one partition of keys whose requests could be resent under another key's id.
    common_partition: Id,
    /// The scope of a webhook's records.
    endpoint: Id,
    /// There is one scheme, a template whose credentials are in the head, and the keys are at hand.
    pub(crate) is_plain: bool,
    own_store: Option<OwnStore>,
}

/// The store of a layer that was given none. Nobody else sees its records, which allows short cuts.
struct OwnStore {
    store: MemoryStore,
    /// There is one secret, and the records end with it, so a MAC names the signed bytes for good.
    has_one_secret: bool,
}

/// A scheme as one layer accepts it.
pub(crate) struct Accepted {
    pub(crate) scheme: Scheme,
    /// Shared with no count of its users, which cores would contend for.
    pub(crate) name: &'static str,
    window: Window,
    /// The widest window of any layer that may share this scheme's records.
    widest: Arc<AtomicI64>,
    /// How long a record lives that no timestamp bounds.
    retention: Duration,
    may_be_unsigned: Components,
    signs_whole: bool,
    /// Stands in for an unknown key, so that it costs the same work as a wrong signature.
    decoy: [PreparedSecret; 1],
}

impl Accepted {
    pub(crate) fn definition(&self) -> &Definition {
        &self.scheme.0
    }
}
