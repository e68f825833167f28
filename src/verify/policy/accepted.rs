//! A scheme together with the settings that one layer applies to it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::settings::{Options, Settings};
use crate::crypto::{self, Hash, KeyMaterial, Method};
use crate::keys::PreparedSecret;
use crate::scheme::{Components, Definition, Label, Sender, Window};
use crate::sync::lock;
use crate::text::intern;
use crate::{ConfigError, Scheme, clock};

pub(crate) struct AcceptedScheme {
    pub(crate) scheme: Scheme,
    /// Its place among the policy's schemes.
    pub(crate) index: usize,
    /// Interned, so that giving it to each request needs no reference count that cores contend for.
    pub(crate) name: &'static str,
    pub(crate) label: &'static Label,
    pub(crate) window: Window,
    /// The widest window of any layer that may share this scheme's records, in milliseconds.
    pub(crate) widest_window: Arc<AtomicI64>,
    /// How long a record lives when no timestamp bounds it.
    pub(crate) retention: Duration,
    pub(crate) lease: LeaseLengths,
    /// What a request may leave unsigned, by the scheme's definition or by the layer's opt-ins.
    pub(crate) may_be_unsigned: Components,
    /// A random secret that stands in for an unknown key, so that one costs the usual work.
    pub(crate) decoy: [PreparedSecret; 1],
}

impl AcceptedScheme {
    pub(super) fn new(index: usize, settings: &Settings) -> Result<Self, ConfigError> {
        let scheme = settings.schemes[index].clone();
        let (definition, options) = (&*scheme.0, &settings.options);
        let window =
            match settings.window.map(|size| definition.window.resized(clock::millis(size))) {
                // The setting is about slow clocks, so it does not shorten a presigned link's life.
                Some(window) if definition.is_standard => {
                    Window { longest: window.longest.max(definition.window.longest), ..window }
                }
                window => window.unwrap_or(definition.window),
            };
        let name = intern(&definition.name);
        let endpoint = if definition.is_webhook { &*options.endpoint } else { "" };
        let widest_window =
            if settings.store.is_some() { widest_window(name, endpoint) } else { Arc::default() };
        // In a template, a replay could move digits into the window that the sender asks for, so
        // the record must last for the longest window that may be asked for.
        let widest = if definition.is_standard { window.past } else { window.longest };
        widest_window.fetch_max(widest, Ordering::Relaxed);
        let opted_in = options.allowed.iter().map(|allow| allow.excuses());
        Ok(Self {
            index,
            name,
            label: Label::of(name, &definition.event),
            window,
            widest_window,
            retention: options.retention.unwrap_or(clock::duration(definition.retention)),
            lease: LeaseLengths::new(options, &definition.sender),
            may_be_unsigned: opted_in.fold(definition.may_be_unsigned, |all, more| all | more),
            decoy: [decoy(definition)?],
            scheme,
        })
    }

    pub(crate) fn definition(&self) -> &Definition {
        &self.scheme.0
    }
}

fn decoy(definition: &Definition) -> Result<PreparedSecret, ConfigError> {
    let method = definition.key_spec.method;
    let method = if method.is_asymmetric() { Method::Hmac(Hash::Sha256) } else { method };
    let material = KeyMaterial::new(method, crypto::random::<32>()?.to_vec().into());
    material
        .map(|material| PreparedSecret::new(material, 0))
        .map_err(|message| ConfigError::invalid("scheme", message))
}

/// Layers on one store may have different windows, and a record must outlast all that can find it.
/// A delivery's record is found by its own endpoint's layers only.
fn widest_window(scheme: &'static str, endpoint: &str) -> Arc<AtomicI64> {
    static KNOWN: Mutex<BTreeMap<(&str, String), Arc<AtomicI64>>> = Mutex::new(BTreeMap::new());
    lock(&KNOWN).entry((scheme, endpoint.to_owned())).or_default().clone()
}

const TERM: Duration = Duration::from_secs(30);
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// Even a sender that retries at once gets this much, so that a lease can be renewed in time.
const SHORTEST_HOLD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct LeaseLengths {
    /// How long the lease holds between renewals.
    pub(crate) term: Duration,
    /// How long a running handler keeps the lease. After that, a retry may run beside it.
    pub(crate) hold: Duration,
    /// How long an unknown outcome keeps the lease. If this is `None`, it does for the rest of `hold`.
    after_unknown: Option<Duration>,
    /// How long a handler may run before it is stopped.
    pub(crate) time_limit: Duration,
}

impl LeaseLengths {
    /// A length that the user did not set ends before the sender's last retry.
    pub(super) fn new(options: &Options, sender: &Sender) -> Self {
        let time_limit = options.longest_lease.unwrap_or(TIME_LIMIT);
        let before_last_retry = sender
            .earliest_last_retry()
            .map(|period| (period * 3 / 4).clamp(SHORTEST_HOLD, TIME_LIMIT));
        let hold = options.longest_lease.or(before_last_retry).unwrap_or(time_limit);
        let term = options.lease_term.unwrap_or(TERM.min(hold));
        let after_unknown = options.longest_lease.or(before_last_retry.is_none().then_some(term));
        Self { term, hold: hold.max(term), after_unknown, time_limit }
    }

    /// How much longer the lease holds when a handler has run for `spent` with an unknown outcome.
    pub(crate) fn after_unknown(&self, spent: Duration) -> Duration {
        self.after_unknown.unwrap_or(self.hold.saturating_sub(spent))
    }
}
