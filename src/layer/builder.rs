//! Builds a layer or a verifier from its settings.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use super::body::buffer_limit::BufferLimit;
use super::body::limits::{BodyLimits, BodySettings};
use super::long_work::WorkQueue;
use super::respond::{CustomResponse, Responder};
use super::shared::{InFlight, Shared};
use super::telemetry::Telemetry;
use super::verifier::Verifier;
use super::verify_layer::VerifyLayer;
use crate::diagnose::limit::DiagnosisLimit;
use crate::request::PublicUrl;
use crate::store::{MemoryStore, Store};
use crate::verify::{Policy, RestartFence, RouteRules, Settings, warnings};
use crate::{Allow, Clock, ConfigError, Keys, Quota, Rate, Refusal, Scheme, text};

impl VerifyLayer {
    /// A layer with the default settings.
    ///
    /// # Panics
    /// If they cannot work, because the secret is not in the scheme's encoding or the scheme
    /// needs a public URL. [`builder`](Self::builder) gives the same [`ConfigError`] as a value.
    #[track_caller]
    pub fn new(scheme: Scheme, keys: impl Into<Keys>) -> Self {
        match Self::builder(scheme).keys(keys).build() {
            Ok(layer) => layer,
            Err(error) => panic!("{error}"),
        }
    }

    /// Starts a layer, or a [`Verifier`], with settings of your own.
    pub fn builder(scheme: Scheme) -> VerifyLayerBuilder {
        VerifyLayerBuilder {
            settings: Settings { schemes: vec![scheme], ..Settings::default() },
            limits: BodySettings::default(),
            custom_response: None,
            diagnosis_rate: None,
            report_only: false,
            first_error: None,
        }
    }
}

impl Verifier {
    /// A verifier with the default settings.
    ///
    /// # Errors
    /// If they cannot work, because the secret is not in the scheme's encoding or the scheme
    /// needs a public URL.
    pub fn new(scheme: Scheme, keys: impl Into<Keys>) -> Result<Self, ConfigError> {
        VerifyLayer::builder(scheme).keys(keys).build_verifier()
    }
}

/// Collects a [`VerifyLayer`]'s settings. [`build`](Self::build) reports any error in them.
///
/// ```
/// use waxseal::{Key, KeyMap, Rate, Secret, VerifyLayer, schemes};
///
/// let partner = Key::new("app-1", Secret::new("an-example-secret")?).with_tier("partner");
/// let layer = VerifyLayer::builder(schemes::recommended())
///     .keys(KeyMap::from_iter([partner]))
///     .tier("partner", Rate::per_second(500))
///     .allow_unsigned(Rate::per_minute(10))
///     .build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct VerifyLayerBuilder {
    pub(crate) settings: Settings,
    limits: BodySettings,
    custom_response: Option<Arc<CustomResponse>>,
    diagnosis_rate: Option<Rate>,
    pub(crate) report_only: bool,
    first_error: Option<ConfigError>,
}

impl VerifyLayerBuilder {
    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    fn try_set(mut self, change: impl FnOnce(&mut Settings) -> Result<(), ConfigError>) -> Self {
        let error = change(&mut self.settings).err();
        Self { first_error: self.first_error.or(error), ..self }
    }

    /// Checks the settings and makes the layer. It logs any [`warnings`](VerifyLayer::warnings).
    ///
    /// # Errors
    /// For a setting that could never work, such as a zero window, a bad public URL, or a key
    /// that the scheme cannot decode.
    pub fn build(self) -> Result<VerifyLayer, ConfigError> {
        self.build_shared().map(|shared| VerifyLayer(shared, RouteRules::default()))
    }

    /// Checks the settings and makes a [`Verifier`], for use without a tower service.
    ///
    /// # Errors
    /// As [`build`](Self::build). A verifier's handler runs for verified requests only, so
    /// [`allow_unsigned`](Self::allow_unsigned) and [`report_only`](Self::report_only) are errors too.
    pub fn build_verifier(self) -> Result<Verifier, ConfigError> {
        let lets_unverified_in = [
            ("allow_unsigned", self.settings.unsigned_rate.is_some()),
            ("report_only", self.report_only),
        ];
        if let Some((setting, _)) = lets_unverified_in.into_iter().find(|(_, is_set)| *is_set) {
            let message = format!(
                "a Verifier's handler takes verified requests only: `{setting}` needs the layer"
            );
            return Err(ConfigError::conflict(setting, message));
        }
        self.build_shared().map(|shared| Verifier(shared, RouteRules::default()))
    }

    fn build_shared(self) -> Result<Arc<Shared>, ConfigError> {
        let Self { settings, limits, custom_response, diagnosis_rate, report_only, first_error } =
            self;
        first_error.map_or(Ok(()), Err)?;
        diagnosis_rate.iter().try_for_each(|rate| rate.validate("log_diagnoses"))?;
        let policy = Policy::new(settings)?;
        let body_limits = BodyLimits::new(limits, &policy)?;
        let warnings = warnings(&policy, body_limits.max_body);
        for warning in warnings.iter().filter(|_| !policy.options.checks_the_past) {
            tracing::warn!(setting = warning.setting(), "{warning}");
        }
        let schemes = policy.schemes.iter().map(|accepted| accepted.definition());
        let secret_headers = schemes
            .filter(|scheme| scheme.sends_secret() || scheme.needs_passphrase())
            .flat_map(|scheme| scheme.engine.sensitive_headers());
        Ok(Arc::new(Shared {
            body_limits,
            in_flight: InFlight::default(),
            work_queue: WorkQueue::new(),
            warnings,
            #[cfg(feature = "console")]
            activity: Default::default(),
            responder: Responder::new(&policy, custom_response),
            telemetry: Telemetry::new(&policy, report_only),
            diagnosis_limit: diagnosis_rate.map(DiagnosisLimit::new),
            report_only,
            secret_headers: secret_headers.collect(),
            policy,
        }))
    }

    /// Sets where keys come from. Required.
    pub fn keys(self, keys: impl Into<Keys>) -> Self {
        self.set(|settings| settings.keys = Some(keys.into()))
    }

    /// Accepts one more scheme, with the same keys. A request is checked in the scheme whose
    /// credentials it has. If it fails there, no other scheme is tried.
    pub fn add_scheme(self, scheme: Scheme) -> Self {
        self.set(|settings| settings.schemes.push(scheme))
    }

    /// Sets the origin that senders address, with a path prefix if a proxy strips one:
    /// `https://shop.example` or `https://shop.example/edge`.
    pub fn public_url(self, url: impl AsRef<str>) -> Self {
        self.try_set(|settings| {
            PublicUrl::parse(url.as_ref()).map(|url| settings.public_url = Some(url))
        })
    }

    /// Sets how far a timestamp may lie from the clock on either side, in place of the scheme's
    /// own window. It also caps a window that the sender chooses.
    pub fn window(self, window: Duration) -> Self {
        self.set(|settings| settings.window = Some(window))
    }

    /// Opts into accepting what is refused by default.
    pub fn allow(self, allow: Allow) -> Self {
        self.set(|settings| settings.options.allowed.push(allow))
    }

    /// Takes the time from this clock.
    pub fn clock(self, clock: impl Clock) -> Self {
        self.set(|settings| settings.clock = Some(Arc::new(clock)))
    }

    /// Sets how long a key lookup may take. The default is 5 s.
    pub fn lookup_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.options.lookup_timeout = timeout)
    }

    /// Sets the limit on one body, in bytes. The default is 2 MiB, or the most that the scheme's
    /// sender is known to send.
    pub fn max_body(self, bytes: usize) -> Self {
        Self { limits: BodySettings { max_body: Some(bytes), ..self.limits }, ..self }
    }

    /// Sets how long a body may take to arrive. The default is 30 s.
    pub fn body_timeout(self, timeout: Duration) -> Self {
        Self { limits: BodySettings { timeout: Some(timeout), ..self.limits }, ..self }
    }

    /// Sets the cap on the memory that all this layer's bodies take, until handlers drop them. When
    /// it is reached, the most stalled upload is dropped. The default is 256 MiB, or four
    /// fifths of the [`buffer_limit`](Self::buffer_limit) if you set one.
    pub fn max_buffered(self, bytes: usize) -> Self {
        Self { limits: BodySettings { max_buffered: Some(bytes), ..self.limits }, ..self }
    }

    /// Counts this layer's bodies against `limit`, in place of the one that all layers share.
    pub fn buffer_limit(self, limit: BufferLimit) -> Self {
        Self { limits: BodySettings { shared_limit: Some(limit), ..self.limits }, ..self }
    }

    /// Writes the response to a refusal, in place of problem+json. [`envelopes`](crate::envelopes)
    /// has some vendors' own forms.
    ///
    /// The layer still adds `Retry-After`, `WWW-Authenticate` and the rate fields. For a copy of a
    /// delivery that is done, it uses your response only if that is a success.
    pub fn respond_with(
        self,
        respond: impl Fn(&Refusal) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        Self { custom_response: Some(Arc::new(respond)), ..self }
    }

    /// Logs why signatures fail, for refusals up to this rate. Requests with no credentials may be
    /// signed in another scheme, so they are diagnosed too, under a second budget of the same rate.
    ///
    /// The work is done in the background and changes no response. The log then quotes parts of
    /// refused requests.
    pub fn log_diagnoses(self, rate: Rate) -> Self {
        Self { diagnosis_rate: Some(rate), ..self }
    }

    /// Records what would be refused and lets it through, for a rollout on live traffic. **This
    /// protects nothing.** Such a request has the [`Refusal`] in its extensions, and no
    /// [`Verified`](crate::Verified).
    pub fn report_only(self) -> Self {
        Self { report_only: true, ..self }
    }
}

/// Replays and webhooks.
impl VerifyLayerBuilder {
    /// Keeps records and budgets in this store. Layers that accept the same keys must share one.
    pub fn store(self, store: impl Store) -> Self {
        let in_memory = (&store as &dyn Any).downcast_ref::<MemoryStore>();
        let (capacity, clock_jumps) = in_memory.map(|it| (it.capacity(), it.clock_jumps())).unzip();
        self.try_set(|settings| {
            settings.clock_jumps = clock_jumps;
            settings.store = Some(Arc::new(store));
            match capacity {
                Some(0) => Err(ConfigError::invalid(
                    "store",
                    "a store with no room would refuse every request",
                )),
                _ => Ok(()),
            }
        })
    }

    /// Sets how long the store may take to answer. The default is 5 s.
    pub fn store_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.options.store_timeout = timeout)
    }

    /// Names this layer in its store. Deliveries and unsigned callers' budgets belong to the name,
    /// so it must be the same on every replica. A webhook with a [`store`](Self::store) needs one.
    pub fn endpoint(self, name: impl Into<String>) -> Self {
        self.set(|settings| settings.options.endpoint = name.into())
    }

    /// Says where a webhook's deliveries go, such as the service's name. The store then keeps the
    /// [`endpoint`](Self::endpoint) for layers that have this destination or one of their secrets
    /// in common, and any other fails to [`register`](VerifyLayer::register). It also keeps a key's
    /// deliveries when the key's id is changed.
    pub fn destination(self, destination: impl Into<String>) -> Self {
        self.set(|settings| settings.options.destination = Some(destination.into()))
    }

    /// Takes the endpoint even if the store has it from a layer with other secrets and another
    /// [`destination`](Self::destination), as when both were changed at once.
    pub fn share_endpoint(self) -> Self {
        self.set(|settings| settings.options.shares_endpoint = true)
    }

    /// Sets how long to remember a delivery's id, or a request that has no timestamp, in place
    /// of the scheme's own retention.
    pub fn retention(self, retention: Duration) -> Self {
        self.set(|settings| settings.options.retention = Some(retention))
    }

    /// Refuses every timestamp from before the layer was built, whatever the store and the clock.
    ///
    /// A store does that by itself for records that it knows it has lost. This is for those that it
    /// cannot know of, as after a change of store. It refuses deliveries too.
    pub fn restart_fence(self) -> Self {
        self.set(|settings| settings.restart_fence = Some(RestartFence::WhenBuilt))
    }

    /// As [`restart_fence`](Self::restart_fence), but refuses timestamps from before `start`.
    ///
    /// Use it when a layer is rebuilt over a store that lives on, and pass the time at which the
    /// store was made. The fence then does not move past requests that are on their way.
    pub fn restart_fence_at(self, start: SystemTime) -> Self {
        self.set(|settings| settings.restart_fence = Some(RestartFence::At(start)))
    }

    /// Keeps no records, so **a captured request passes again** until its timestamp is stale.
    pub fn insecure_allow_replays(self) -> Self {
        self.set(|settings| settings.options.keeps_records = false)
    }

    /// For a sender whose events may have equal bodies: answers a body that was already handled
    /// with 200, though it may be a second event. By default it reaches the handler, flagged by
    /// [`Verified::seen_before`](crate::Verified::seen_before). One with another topic still does.
    pub fn drop_equal_events(self) -> Self {
        self.set(|settings| settings.options.drops_equal_events = true)
    }

    /// Answers the provider's checks of the endpoint, such as Slack's `url_verification`.
    pub fn answer_handshakes(self) -> Self {
        self.set(|settings| settings.options.answers_handshakes = true)
    }

    /// Answers handshakes, and calls `take` with a secret that one offers, as Notion's and Asana's do.
    ///
    /// Anyone can send such an offer. Use one only while you are setting the webhook up.
    pub fn on_offered_secret(self, take: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.answer_handshakes().set(|it| it.options.on_offered_secret = Some(Arc::new(take)))
    }

    /// Sets both [`lease_term`](Self::lease_term) and [`longest_lease`](Self::longest_lease).
    pub fn lease(self, term: Duration, longest: Duration) -> Self {
        self.lease_term(term).longest_lease(longest)
    }

    /// Sets how long a delivery's lease holds between renewals, and so how long a dead replica
    /// blocks the delivery. The default is 30 s, or less for a sender that gives up sooner.
    pub fn lease_term(self, term: Duration) -> Self {
        self.set(|settings| settings.options.lease_term = Some(term))
    }

    /// Sets how long a delivery's handler may run, and keep the sender's retries out.
    ///
    /// By default a handler is stopped after 10 minutes. If the sender gives up sooner, the lease
    /// ends before its last retry, which then runs beside the handler.
    pub fn longest_lease(self, longest: Duration) -> Self {
        self.set(|settings| settings.options.longest_lease = Some(longest))
    }
}

/// Rates and quotas.
impl VerifyLayerBuilder {
    /// Limits each key of this tier to `rate`.
    pub fn tier(self, name: impl Into<String>, rate: Rate) -> Self {
        self.set(|settings| settings.tiers.push((name.into(), rate)))
    }

    /// Limits each key that has no tier. By default such keys are not limited.
    pub fn signed_rate(self, rate: Rate) -> Self {
        self.set(|settings| settings.signed_rate = Some(rate))
    }

    /// Gives each key of this tier a quota, beside any rate. A route's cost counts against both.
    pub fn tier_quota(self, name: impl Into<String>, quota: Quota) -> Self {
        self.set(|settings| settings.quotas.push((name.into(), quota)))
    }

    /// Gives a quota to each key that has no tier.
    pub fn signed_quota(self, quota: Quota) -> Self {
        self.set(|settings| settings.signed_quota = Some(quota))
    }

    /// Serves requests with no credentials at all, at this rate for each client address.
    pub fn allow_unsigned(self, rate: Rate) -> Self {
        self.set(|settings| settings.unsigned_rate = Some(rate))
    }

    /// Caps all unsigned requests together.
    pub fn unsigned_total(self, rate: Rate) -> Self {
        self.set(|settings| settings.unsigned_total = Some(rate))
    }

    /// Turns an address away, before reading any body, once its refusals exceed this rate.
    pub fn failure_budget(self, rate: Rate) -> Self {
        self.set(|settings| settings.failure_rate = Some(rate))
    }

    /// Believes the forwarding header from these addresses or ranges, such as `10.0.0.0/8`.
    pub fn trusted_proxies(self, ranges: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.try_set(|settings| {
            ranges.into_iter().try_for_each(|range| settings.clients.trust(range.as_ref()))
        })
    }

    /// Names the one header that trusted proxies write the client's address to: `X-Forwarded-For`
    /// (the default), `Forwarded`, or any that holds a list of addresses.
    pub fn forwarding_header(self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        let bad = |_| {
            ConfigError::invalid(
                "forwarding_header",
                format!("{} is not a header name", text::quoted(name)),
            )
        };
        self.try_set(|settings| {
            name.parse().map(|name| settings.clients.header = name).map_err(bad)
        })
    }

    /// Counts IPv6 addresses with this many leading bits in common as one client. The default is 64.
    pub fn ipv6_prefix(self, bits: u8) -> Self {
        self.try_set(|settings| {
            settings.clients.ipv6_prefix = bits;
            (1..=128).contains(&bits).then_some(()).ok_or_else(|| {
                ConfigError::invalid("ipv6_prefix", "an IPv6 prefix has 1 to 128 bits")
            })
        })
    }

    /// Counts unsigned requests and failures under a name of your own. `None` means the address.
    /// The name must not be one that clients can choose, or they can escape the limit.
    pub fn client_key(
        self,
        key: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.set(|settings| settings.clients.custom = Some(Arc::new(key)))
    }

    /// While the store is down, serves the requests that need it for their limits alone. Those that
    /// need a replay record still get 503.
    pub fn rate_limit_fails_open(self) -> Self {
        self.set(|settings| settings.options.rate_fails_open = true)
    }
}

crate::text::debug_only!(VerifyLayerBuilder, |it| schemes: it.settings.schemes);
