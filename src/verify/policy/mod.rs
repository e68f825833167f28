//! The checked settings and the shared state that all stages read.

pub(super) mod accepted;
pub(super) mod failures;
#[allow(dead_code, reason = "only the inbox uses it, and that is behind features")]
pub(super) mod intake;
pub(super) mod registration;
pub(super) mod route;
pub(super) mod settings;
pub(super) mod tiers;
pub(super) mod validate;
pub(super) mod warnings;

use std::sync::Arc;

use http::request::Parts;

use self::accepted::AcceptedScheme;
use self::failures::FailureBudget;
use self::intake::Intake;
use self::registration::Registration;
use self::settings::{Options, RestartFence, Settings};
use self::tiers::Tiers;
use crate::crypto::Id;
use crate::keys::LookupContext;
use crate::rate::NamedRate;
use crate::request::{ClientResolver, PublicUrl, RequestView};
use crate::scheme::{Credentials, Definition, MessageInput};
use crate::store::{ClockJumps, MemoryStore, Store};
use crate::{Clock, ConfigError, Key, Keys, Refusal, clock};

pub(crate) struct Policy {
    /// In the order in which they are tried.
    pub(crate) schemes: Vec<AcceptedScheme>,
    pub(crate) keys: Keys,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) store: Arc<dyn Store>,
    /// If it is set, it records deliveries in place of the store.
    pub(crate) intake: Option<Arc<dyn Intake>>,
    pub(crate) public_url: Option<PublicUrl>,
    pub(crate) options: Options,
    pub(crate) failures: Option<FailureBudget>,
    pub(super) tiers: Tiers,
    pub(crate) clients: ClientResolver,
    /// Unsigned requests are refused if this is `None`.
    pub(super) unsigned: Option<UnsignedRates>,
    pub(super) clock_jumps: Arc<ClockJumps>,
    /// Timestamps before this many Unix milliseconds are refused.
    pub(super) restart_fence: Option<i64>,
    /// The scope of a webhook's records.
    pub(super) endpoint: Id,
    /// The store's partition for all keys whose requests could be resent under another key's id.
    pub(super) common_partition: Id,
    pub(super) registration: Option<Registration>,
    /// The store may hold records from an earlier release.
    pub(super) store_outlives_releases: bool,
    pub(super) has_system_clock: bool,
    is_for_webhooks: bool,
}

pub(super) struct UnsignedRates {
    pub(super) each_client: NamedRate,
    pub(super) all_together: Option<NamedRate>,
}

impl Policy {
    pub(crate) fn new(mut settings: Settings) -> Result<Self, ConfigError> {
        // A request with both a signature and a bare secret must not fall back to the secret.
        settings.schemes.sort_by_key(|scheme| scheme.0.sends_secret());
        validate::check_settings(&settings)?;
        let keys = settings.keys.take();
        let keys =
            keys.ok_or_else(|| ConfigError::missing("keys", "the layer has no keys: call `keys`"))?;

        let tier = |setting, name, rate: Option<_>| {
            rate.map(|rate| NamedRate::new(setting, name, rate)).transpose()
        };
        let all_together = tier("unsigned_total", "all unsigned", settings.unsigned_total)?;
        let tiers = Tiers::new(&settings)?;
        let each_client = tier("allow_unsigned", "unsigned", settings.unsigned_rate)?;
        let failures = tier("failure_budget", "failures", settings.failure_rate)?;
        validate::check_keys(&keys, &tiers, &settings)?;

        let schemes =
            (0..settings.schemes.len()).map(|index| AcceptedScheme::new(index, &settings));
        let schemes = schemes.collect::<Result<_, _>>()?;
        let registration = Registration::new(&settings, &keys);
        let is_for_webhooks = settings.schemes.iter().all(crate::Scheme::is_webhook);
        let Settings {
            clock: injected_clock,
            store,
            intake,
            public_url,
            clients,
            options,
            clock_jumps,
            ..
        } = settings;
        let own_store =
            || MemoryStore::build(MemoryStore::DEFAULT_CAPACITY, injected_clock.clone());
        let clock = injected_clock.clone().unwrap_or_else(clock::system);
        Ok(Self {
            schemes,
            registration,
            is_for_webhooks,
            store_outlives_releases: store.is_some() && clock_jumps.is_none(),
            has_system_clock: injected_clock.is_none(),
            keys,
            store: store.unwrap_or_else(|| Arc::new(own_store())),
            intake,
            public_url,
            failures: failures.map(|tier| {
                FailureBudget::new(tier, clients.clone(), injected_clock.clone(), is_for_webhooks)
            }),
            tiers,
            clients,
            unsigned: each_client.map(|each_client| UnsignedRates { each_client, all_together }),
            clock_jumps: match injected_clock {
                Some(clock) => clock_jumps.unwrap_or_else(|| ClockJumps::new(clock)),
                None => ClockJumps::of_system_clock(),
            },
            restart_fence: settings.restart_fence.map(|fence| match fence {
                RestartFence::WhenBuilt => clock::unix_millis(clock.now()),
                RestartFence::At(start) => clock::unix_millis(start),
            }),
            endpoint: Id::of(&[b"w", options.endpoint.as_bytes()]),
            common_partition: Id::of(&[b"common"]),
            options,
            clock,
        })
    }

    #[cfg(feature = "swagger-ui")]
    pub(crate) fn serves_unsigned(&self) -> bool {
        self.unsigned.is_some()
    }

    pub(crate) fn must_register(&self) -> bool {
        self.registration.as_ref().is_some_and(|it| !it.is_done())
    }

    /// The calendar time, in Unix milliseconds.
    pub(crate) fn now(&self) -> i64 {
        clock::unix_millis(self.clock.now())
    }

    /// The key with this id, or the only key if the request names none.
    pub(crate) async fn key(&self, id: Option<&str>, head: &Parts) -> Result<Option<Key>, Refusal> {
        self.keys.find(id, self.lookup_context(head)).await
    }

    /// What has become of the key that signed a stored delivery.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) async fn key_again(&self, key: &Key, head: &Parts) -> Result<Option<Key>, Refusal> {
        self.keys.find_again(key, self.lookup_context(head)).await
    }

    /// The key for a request's credentials, which may have to be fetched from its sender.
    pub(crate) async fn key_for(
        &self,
        scheme: &Definition,
        view: &RequestView<'_>,
        credentials: &Credentials<'_>,
        head: &Parts,
    ) -> Result<Option<Key>, Refusal> {
        let context = self.lookup_context(head);
        match self.keys.published() {
            Some(it) => it.find(scheme, MessageInput::redacted(view, credentials), context).await,
            None => self.keys.find(credentials.key_id.as_deref(), context).await,
        }
    }

    /// Whether this client's new key ids are turned away without a lookup.
    pub(super) fn is_shedding(&self, head: &Parts) -> bool {
        self.keys.lookup().is_some_and(|lookup| lookup.is_shedding(self.lookup_context(head)))
    }

    pub(super) fn lookup_context<'a>(&'a self, head: &'a Parts) -> LookupContext<'a> {
        let (clock, timeout) = (&*self.clock, self.options.lookup_timeout);
        LookupContext {
            head,
            clock,
            clients: &self.clients,
            timeout,
            is_for_webhooks: self.is_for_webhooks,
        }
    }
}
