//! The layer's settings.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use super::body::Limits;
use super::budget::Budget;
use super::diagnoser::Diagnoser;
use super::respond::{Custom, Responder};
use super::telemetry::Telemetry;
use super::{Shared, VerifyLayer};
use crate::request::PublicUrl;
use crate::store::{MemoryStore, ReplayStore};
use crate::verify::{Settings, Verifier};
use crate::{Allow, Clock, ConfigError, Keys, Rate, Refusal, Scheme, text};

/// Collects a [`VerifyLayer`]'s settings. Every mistake in them comes out of [`build`](Self::build).
#[derive(Clone)]
#[must_use]
pub struct VerifyLayerBuilder {
    settings: Settings,
    limits: Limits,
    custom: Option<Arc<Custom>>,
    diagnosis_rate: Option<Rate>,
    report_only: bool,
    mistake: Option<ConfigError>,
}

impl VerifyLayerBuilder {
    pub(super) fn new(scheme: Scheme) -> Self {
        let settings = Settings { schemes: vec![scheme], ..Settings::default() };
        Self {
            settings,
            limits: Limits::default(),
            custom: None,
            diagnosis_rate: None,
            report_only: false,
            mistake: None,
        }
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    fn try_set(mut self, change: impl FnOnce(&mut Settings) -> Result<(), ConfigError>) -> Self {
        let mistake = change(&mut self.settings).err();
        Self { mistake: self.mistake.or(mistake), ..self }
    }

    /// Checks the settings and makes the layer.
    ///
    /// # Errors
    /// For a setting that could never work, such as a zero window, a bad public URL, or a key
    /// that the scheme cannot decode.
    pub fn build(self) -> Result<VerifyLayer, ConfigError> {
        let Self { settings, limits, custom, diagnosis_rate, report_only, mistake } = self;
        mistake.map_or(Ok(()), Err)?;
        if limits.time.is_zero() {
            return Err(ConfigError::invalid(
                "body_timeout",
                "the body timeout must be above zero",
            ));
        }
        if limits.total < limits.size {
            return Err(ConfigError::conflict(
                "max_buffered",
                "the cap on all buffered bytes is below the limit of one body: raise `max_buffered`",
            ));
        }
        diagnosis_rate.iter().try_for_each(|rate| rate.validate("log_diagnoses"))?;
        let verifier = Verifier::new(settings)?;
        let schemes = verifier.schemes.iter().map(|accepted| accepted.definition());
        let in_the_clear =
            schemes.filter(|scheme| scheme.sends_secret() || scheme.needs_passphrase());
        Ok(VerifyLayer(Ok(Arc::new(Shared {
            limits,
            budget: Budget::new(limits.total),
            responder: Responder::new(&verifier, custom),
            telemetry: Telemetry::new(&verifier),
            diagnoser: diagnosis_rate.map(Diagnoser::new),
            report_only,
            secret_headers: in_the_clear
                .flat_map(|scheme| scheme.engine.sensitive_headers())
                .collect(),
            verifier,
        }))))
    }

    /// Sets where keys come from. Required.
    pub fn keys(self, keys: impl Into<Keys>) -> Self {
        self.set(|settings| settings.keys = Some(keys.into()))
    }

    /// Accepts one more scheme, with the same keys. The credentials that a request has choose its
    /// scheme, and a failure there is final.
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

    /// Sets the limit on one body, in bytes. The default is 2 MiB.
    pub fn max_body(self, bytes: usize) -> Self {
        Self { limits: Limits { size: bytes, ..self.limits }, ..self }
    }

    /// Sets how long a body may take to arrive. The default is 30 s.
    pub fn body_timeout(self, timeout: Duration) -> Self {
        Self { limits: Limits { time: timeout, ..self.limits }, ..self }
    }

    /// Sets the cap on unverified bytes buffered across all requests. When it is reached, the
    /// upload that has taken longest is dropped. The default is 256 MiB.
    pub fn max_buffered(self, bytes: usize) -> Self {
        Self { limits: Limits { total: bytes, ..self.limits }, ..self }
    }

    /// Writes the response to a refusal in place of problem+json. The layer still adds
    /// `Retry-After`, `WWW-Authenticate` and the rate fields, and for a finished delivery's
    /// copy it uses your response only if that is a success. See [`envelopes`](crate::envelopes) for vendors' own forms.
    pub fn respond_with(
        self,
        respond: impl Fn(&Refusal) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        Self { custom: Some(Arc::new(respond)), ..self }
    }

    /// Logs why signatures fail, for at most this many refusals, and as many again of requests
    /// with no credentials, which may be another scheme's. The work is done after the
    /// response and changes no verdict. The log then quotes parts of refused requests.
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
    pub fn store(self, store: impl ReplayStore) -> Self {
        let local = (&store as &dyn Any).downcast_ref::<MemoryStore>().cloned();
        let capacity = local.as_ref().map(MemoryStore::capacity);
        self.try_set(|settings| {
            (settings.store, settings.local_store) = (Some(Arc::new(store) as _), local);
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

    /// Sets how long to remember a delivery's id, or a request that has no timestamp, in place
    /// of the scheme's own retention.
    pub fn retention(self, retention: Duration) -> Self {
        self.set(|settings| settings.options.retention = Some(retention))
    }

    /// Refuses timestamps from before the layer was built, which a memory store has no record of.
    pub fn restart_fence(self) -> Self {
        self.set(|settings| settings.options.restart_fence = true)
    }

    /// As [`restart_fence`](Self::restart_fence), but refuses timestamps from before `start`.
    ///
    /// Use it when a layer is rebuilt over a store that lives on, and pass the time at which the
    /// store was made. The fence then does not move past requests that are on their way.
    pub fn restart_fence_at(self, start: SystemTime) -> Self {
        self.restart_fence().set(|settings| settings.fence_start = Some(start))
    }

    /// Keeps no records, so **a captured request passes again** until its timestamp is stale.
    pub fn insecure_allow_replays(self) -> Self {
        self.set(|settings| settings.options.records = false)
    }

    /// For a webhook that signs only its body: answers a body that was already handled with 200,
    /// though it may be a second, equal event. By default it reaches the handler, flagged by
    /// [`Verified::seen_before`](crate::Verified::seen_before).
    pub fn drop_equal_events(self) -> Self {
        self.set(|settings| settings.options.drops_equal_events = true)
    }

    /// Answers the provider's checks of the endpoint, such as Slack's `url_verification`.
    pub fn answer_handshakes(self) -> Self {
        self.set(|settings| settings.options.answers_handshakes = true)
    }

    /// Sets how long a delivery's lease holds between renewals, which is how long a dead replica
    /// blocks it, and how long a handler may run before it is stopped. The defaults are 30 s and
    /// 10 minutes.
    pub fn lease(self, term: Duration, longest: Duration) -> Self {
        self.set(|settings| {
            (settings.options.lease_term, settings.options.longest_lease) = (term, longest)
        })
    }
}

/// Rates.
impl VerifyLayerBuilder {
    /// Limits each key of this tier to `rate`.
    pub fn tier(self, name: impl Into<String>, rate: Rate) -> Self {
        self.set(|settings| settings.tiers.push((name.into(), rate)))
    }

    /// Limits each key that has no tier. By default such keys are not limited.
    pub fn signed_rate(self, rate: Rate) -> Self {
        self.set(|settings| settings.signed_rate = Some(rate))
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
    /// A name that clients can choose freely limits nobody.
    pub fn client_key(
        self,
        key: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.set(|settings| settings.clients.custom = Some(Arc::new(key)))
    }

    /// While the store is down, serves the requests that need it for their rate alone. Those that
    /// need a replay record still get 503.
    pub fn rate_limit_fails_open(self) -> Self {
        self.set(|settings| settings.options.rate_fails_open = true)
    }
}

impl fmt::Debug for VerifyLayerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyLayerBuilder")
            .field("schemes", &self.settings.schemes)
            .finish_non_exhaustive()
    }
}
