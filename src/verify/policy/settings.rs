//! The settings as a builder collects them, before they are checked.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::intake::Intake;
use crate::request::{ClientResolver, PublicUrl};
use crate::store::{ClockJumps, Store};
use crate::{Allow, Clock, Keys, Quota, Rate, Scheme};

#[derive(Clone, Default)]
pub(crate) struct Settings {
    pub(crate) schemes: Vec<Scheme>,
    pub(crate) keys: Option<Keys>,
    pub(crate) clock: Option<Arc<dyn Clock>>,
    pub(crate) store: Option<Arc<dyn Store>>,
    pub(crate) intake: Option<Arc<dyn Intake>>,
    /// What the store knows of the clock's jumps, if it is one in memory.
    pub(crate) clock_jumps: Option<Arc<ClockJumps>>,
    pub(crate) public_url: Option<PublicUrl>,
    pub(crate) window: Option<Duration>,
    pub(crate) restart_fence: Option<RestartFence>,
    pub(crate) tiers: Vec<(String, Rate)>,
    pub(crate) quotas: Vec<(String, Quota)>,
    pub(crate) signed_rate: Option<Rate>,
    pub(crate) signed_quota: Option<Quota>,
    pub(crate) unsigned_rate: Option<Rate>,
    pub(crate) unsigned_total: Option<Rate>,
    pub(crate) failure_rate: Option<Rate>,
    pub(crate) clients: ClientResolver,
    pub(crate) options: Options,
}

/// The time before which no timestamp is accepted.
#[derive(Clone, Copy)]
pub(crate) enum RestartFence {
    WhenBuilt,
    At(SystemTime),
}

type OnOfferedSecret = dyn Fn(&str) + Send + Sync;

/// The settings that a policy uses as they were given.
#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) allowed: Vec<Allow>,
    pub(crate) endpoint: String,
    pub(crate) destination: Option<String>,
    pub(crate) shares_endpoint: bool,
    pub(crate) retention: Option<Duration>,
    pub(crate) keeps_records: bool,
    /// Its clock is set to when each request arrived, for an inbox that checks it again.
    pub(crate) checks_the_past: bool,
    pub(crate) drops_equal_events: bool,
    pub(crate) answers_handshakes: bool,
    pub(crate) on_offered_secret: Option<Arc<OnOfferedSecret>>,
    pub(crate) rate_fails_open: bool,
    pub(crate) lookup_timeout: Duration,
    pub(crate) store_timeout: Duration,
    pub(crate) lease_term: Option<Duration>,
    pub(crate) longest_lease: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            allowed: Vec::new(),
            endpoint: String::new(),
            destination: None,
            shares_endpoint: false,
            retention: None,
            keeps_records: true,
            checks_the_past: false,
            drops_equal_events: false,
            answers_handshakes: false,
            on_offered_secret: None,
            rate_fails_open: false,
            lookup_timeout: Duration::from_secs(5),
            store_timeout: Duration::from_secs(5),
            lease_term: None,
            longest_lease: None,
        }
    }
}
