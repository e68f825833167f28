//! Making a verifier, and refusing settings that could never work.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::jumps::JumpWatch;
use super::{Accepted, OwnStore, Settings, Verifier};
use crate::crypto::{self, Hash, KeyMaterial, Method};
use crate::keys::PreparedSecret;
use crate::rate::{Tier, Tiers};
use crate::scheme::{Components, Definition, Window};
use crate::store::{Id, MemoryStore};
use crate::sync::lock;
use crate::{ConfigError, Key, Scheme, clock};

pub(super) const ONE_KEY_ONLY: &str = "the scheme's requests name no key, so there can be one only: give it several secrets with `add_secret`";

fn ensure(holds: bool, error: impl FnOnce() -> ConfigError) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(error()) }
}

impl Verifier {
    pub(crate) fn new(mut settings: Settings) -> Result<Self, ConfigError> {
        check_lengths(&settings)?;
        // A request with a signature and a bare secret must not fall back to the secret.
        settings.schemes.sort_by_key(|scheme| scheme.0.sends_secret());
        for (index, scheme) in settings.schemes.iter().enumerate() {
            check_scheme(&scheme.0, &settings)?;
            settings.schemes[..index]
                .iter()
                .try_for_each(|earlier| check_pair(&earlier.0, &scheme.0))?;
        }
        ensure(settings.unsigned_total.is_none() || settings.unsigned_rate.is_some(), || {
            ConfigError::conflict(
                "unsigned_total",
                "a cap on all unsigned traffic needs `allow_unsigned`",
            )
        })?;
        let schemes = settings
            .schemes
            .iter()
            .map(|scheme| Accepted::new(scheme, &settings))
            .collect::<Result<_, _>>()?;
        let jumps =
            if settings.clock.is_some() { Arc::default() } else { JumpWatch::of_system_clock() };
        let clock = settings.clock.unwrap_or_else(clock::system);
        let new_store = || MemoryStore::with_shared_clock(clock.clone());
        let tier = |setting, name, rate: Option<_>| {
            rate.map(|rate| Tier::new(setting, name, rate)).transpose()
        };
        let total = tier("unsigned_total", "all unsigned", settings.unsigned_total)?;
        let keys = settings
            .keys
            .ok_or_else(|| ConfigError::missing("keys", "the layer has no keys: call `keys`"))?;
        let (store, own_store) = match settings.store {
            Some(store) => (store, None),
            None => {
                let own =
                    OwnStore { store: new_store(), has_one_secret: keys.is_one_fixed_secret() };
                (Arc::new(own.store.clone()) as _, Some(own))
            }
        };
        let is_plain = !settings.options.answers_handshakes
            && keys.lookup().is_none()
            && matches!(&*settings.schemes, [only] if only.0.is_plain_template());
        let verifier = Self {
            is_plain,
            endpoint: Id::of(&[b"w", settings.options.endpoint.as_bytes()]),
            schemes,
            local_store: settings.local_store.or(own_store.as_ref().map(|own| own.store.clone())),
            own_store,
            keys,
            store,
            public_url: settings.public_url,
            options: settings.options,
            tiers: Tiers {
                named: settings
                    .tiers
                    .iter()
                    .map(|(name, rate)| Tier::new("tier", name, *rate))
                    .collect::<Result<_, _>>()?,
                default: tier("signed_rate", "signed", settings.signed_rate)?,
            },
            clients: settings.clients,
            unsigned: tier("allow_unsigned", "unsigned", settings.unsigned_rate)?
                .map(|each| (each, total)),
            failures: tier("failure_budget", "failures", settings.failure_rate)?
                .map(|tier| (tier, new_store())),
            jumps,
            started: clock::unix_millis(settings.fence_start.unwrap_or_else(|| clock.now())),
            common_partition: Id::of(&[b"common"]),
            clock,
        };
        verifier.check_keys().map(|()| verifier)
    }

    fn check_keys(&self) -> Result<(), ConfigError> {
        let named = self
            .schemes
            .iter()
            .all(|accepted| accepted.definition().carried.has(Components::KEY_ID));
        self.keys.lookup().map_or(Ok(()), |lookup| lookup.check(named))?;
        let keys = self.keys.known();
        ensure(named || keys.len() < 2, || ConfigError::conflict("keys", ONE_KEY_ONLY))?;
        keys.iter().try_for_each(|key| self.check_key(key).map_err(|error| error.in_key(key.id())))
    }

    /// A key must serve in at least one of the schemes.
    fn check_key(&self, key: &Key) -> Result<(), ConfigError> {
        self.tiers.of(key)?;
        let serves = |scheme: &Definition| {
            let needs_token = self.options.answers_handshakes
                && scheme.handshakes.iter().any(|shake| shake.token.is_some());
            if needs_token && key.passphrase().is_empty() {
                return Err(ConfigError::missing(
                    "passphrase",
                    format!(
                        "the handshake of {} needs its verify token as the key's passphrase",
                        scheme.name
                    ),
                ));
            }
            key.prepared(scheme).map(drop)
        };
        let results = self.schemes.iter().map(|accepted| serves(accepted.definition()));
        results
            .reduce(|first, next| first.or_else(|fault| next.map_err(|_| fault)))
            .unwrap_or(Ok(()))
    }
}

fn check_lengths(settings: &Settings) -> Result<(), ConfigError> {
    let options = &settings.options;
    let lengths = [
        ("window", settings.window),
        ("retention", options.retention),
        ("lookup_timeout", Some(options.lookup_timeout)),
        ("store_timeout", Some(options.store_timeout)),
        ("lease", Some(options.lease_term)),
        ("longest_lease", Some(options.longest_lease)),
    ];
    let sensible = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
    for (setting, length) in lengths {
        ensure(length.is_none_or(|length| sensible.contains(&length)), || {
            let name = setting.replace('_', " ");
            ConfigError::invalid(
                setting,
                format!("the {name} must be above zero and at most a year"),
            )
        })?;
    }
    ensure(options.lease_term <= options.longest_lease, || {
        ConfigError::conflict("lease", "the longest lease is shorter than one term of it")
    })
}

fn check_scheme(scheme: &Definition, settings: &Settings) -> Result<(), ConfigError> {
    let (name, options) = (&scheme.name, &settings.options);
    scheme.check_complete()?;
    ensure(
        settings.public_url.is_some() || !scheme.sometimes_signed.has(Components::PROTOCOL),
        || {
            ConfigError::missing(
                "public_url",
                format!("the scheme {name} signs the full URL, so it needs the public URL"),
            )
        },
    )?;
    ensure(
        !(scheme.is_webhook && settings.store.is_some() && options.endpoint.is_empty()),
        || {
            ConfigError::missing(
                "endpoint",
                "a webhook on a store that others may share needs a name for its records: call `endpoint`",
            )
        },
    )?;
    let is_dated = scheme.carried.has(Components::TIMESTAMP) && !scheme.window.is_deadline;
    ensure(!options.restart_fence || is_dated || scheme.sends_secret(), || {
        ConfigError::conflict(
            "restart_fence",
            format!("the restart fence needs the time of signing, which {name} does not send"),
        )
    })
}

fn check_pair(first: &Definition, second: &Definition) -> Result<(), ConfigError> {
    let names = || format!("the schemes {} and {}", first.name, second.name);
    ensure(first.is_webhook == second.is_webhook, || {
        ConfigError::conflict(
            "scheme",
            format!("{} are an API and a webhook: give each a layer of its own", names()),
        )
    })?;
    ensure(first.engine.signature_place() != second.engine.signature_place(), || {
        ConfigError::conflict(
            "scheme",
            format!(
                "{} both use {}, so a request cannot choose between them",
                names(),
                first.engine.signature_place()
            ),
        )
    })
}

impl Accepted {
    fn new(scheme: &Scheme, settings: &Settings) -> Result<Self, ConfigError> {
        let definition = &*scheme.0;
        let window =
            match settings.window.map(|size| definition.window.resized(clock::millis(size))) {
                // A presigned link's lifetime is not a matter of slow clocks.
                Some(window) if definition.is_standard => {
                    Window { longest: window.longest.max(definition.window.longest), ..window }
                }
                window => window.unwrap_or(definition.window),
            };
        let (name, shared_widest) = known_as(&definition.name);
        let widest = if settings.store.is_some() { shared_widest } else { Arc::default() };
        // In a template, digits might move into a window that the sender chose.
        widest.fetch_max(
            if definition.is_standard { window.past } else { window.longest },
            Ordering::Relaxed,
        );
        let method = definition.key_spec.method;
        let method = if method.is_asymmetric() { Method::Hmac(Hash::Sha256) } else { method };
        let decoy = KeyMaterial::new(method, crypto::random::<32>()?.to_vec().into())
            .map_err(|message| ConfigError::invalid("scheme", message))?;
        let may_be_unsigned = settings
            .options
            .allowed
            .iter()
            .fold(definition.may_be_unsigned, |all, allow| all | allow.excuses());
        Ok(Self {
            scheme: scheme.clone(),
            name,
            window,
            widest,
            retention: settings.options.retention.unwrap_or(clock::duration(definition.retention)),
            may_be_unsigned,
            signs_whole: definition.engine.signs_whole(),
            decoy: [PreparedSecret::new(decoy)],
        })
    }
}

/// What all layers share about the scheme of this name: the name, and its widest window. Layers
/// on one store may have different windows, and a record must outlast them all.
fn known_as(scheme: &str) -> (&'static str, Arc<AtomicI64>) {
    static KNOWN: Mutex<BTreeMap<&str, Arc<AtomicI64>>> = Mutex::new(BTreeMap::new());
    let mut known = lock(&KNOWN);
    let name =
        known.get_key_value(scheme).map_or_else(|| &*scheme.to_owned().leak(), |(name, _)| *name);
    (name, known.entry(name).or_default().clone())
}
