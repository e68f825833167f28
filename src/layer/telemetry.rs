//! `tracing` spans and events, and `metrics` counters. Labels hold no text from a request.

use tracing::Span;
use tracing::field::Empty;

use crate::verify::Policy;
use crate::{Refusal, Verified};

#[derive(Clone, Copy)]
pub(crate) enum Passed {
    Accepted,
    Unsigned,
    Handshake,
}

const PASSED: [&str; 3] = ["accepted", "unsigned", "handshake"];

/// The span around a request's verification and its handler. The fields that OpenTelemetry has
/// names for go by those.
pub(super) fn span() -> Span {
    tracing::info_span!(
        "waxseal",
        waxseal.scheme = Empty,
        waxseal.outcome = Empty,
        waxseal.secret_id = Empty,
        enduser.id = Empty,
        error.type = Empty,
        otel.status_code = Empty,
    )
}

pub(crate) struct Telemetry {
    /// The names of the layer's schemes, followed by `none` for requests that match no scheme.
    schemes: Vec<String>,
    /// The counters' keys for each of those names.
    #[cfg(feature = "metrics")]
    keys: Vec<&'static CounterKeys>,
}

#[cfg(feature = "metrics")]
const OUTCOMES: usize = PASSED.len() + crate::Reason::ALL.len();

/// A counter's key for each outcome, enforced or not. Each is made when first needed.
#[cfg(feature = "metrics")]
type CounterKeys = [std::sync::OnceLock<metrics::Key>; OUTCOMES * 2];

/// All layers with a scheme of this name share its keys, which outweigh the rest of a layer.
#[cfg(feature = "metrics")]
fn counter_keys(scheme: &str) -> &'static CounterKeys {
    use std::collections::BTreeMap;
    use std::sync::{Mutex, OnceLock};
    static KNOWN: Mutex<BTreeMap<String, &CounterKeys>> = Mutex::new(BTreeMap::new());
    let new = || &*Box::leak(Box::new([const { OnceLock::new() }; OUTCOMES * 2]));
    crate::sync::lock(&KNOWN).entry(scheme.to_owned()).or_insert_with(new)
}

impl Telemetry {
    pub(super) fn new(policy: &Policy, report_only: bool) -> Self {
        let names = policy.schemes.iter().map(|accepted| accepted.scheme.name());
        let schemes: Vec<String> = names.chain(["none"]).map(str::to_owned).collect();
        let telemetry = Self {
            #[cfg(feature = "metrics")]
            keys: schemes.iter().map(|name| counter_keys(name)).collect(),
            schemes,
        };
        telemetry.start_counters(report_only);
        telemetry
    }

    /// Fills in the request's span.
    fn describe(&self, span: &Span, scheme: Option<usize>, outcome: &str, key_id: Option<&str>) {
        let scheme = &*self.schemes[scheme.unwrap_or(self.schemes.len() - 1)];
        span.record("waxseal.scheme", scheme).record("waxseal.outcome", outcome);
        if let Some(key_id) = key_id {
            span.record("enduser.id", key_id);
        }
    }

    pub(super) fn describe_refusal(&self, span: &Span, scheme: Option<usize>, refusal: &Refusal) {
        if span.is_disabled() {
            return;
        }
        // By OpenTelemetry's rules for servers, a client's fault is not an error.
        if refusal.status().is_server_error() {
            span.record("error.type", refusal.code()).record("otel.status_code", "ERROR");
        }
        self.describe(span, scheme, refusal.code(), refusal.key_id());
    }

    pub(crate) fn passed(
        &self,
        span: &Span,
        scheme: Option<usize>,
        passed: Passed,
        caller: Option<&Verified>,
    ) {
        let (index, outcome) = (scheme.unwrap_or(self.schemes.len() - 1), PASSED[passed as usize]);
        if !span.is_disabled() {
            span.record("waxseal.secret_id", caller.and_then(Verified::secret_id));
            self.describe(span, scheme, outcome, caller.map(Verified::key_id));
        }
        tracing::debug!(
            scheme = self.schemes[index],
            outcome,
            key_id = caller.map(Verified::key_id),
            secret_id = caller.and_then(Verified::secret_id),
            "passed"
        );
        self.count(index, passed as usize, outcome, true);
        // Counting only keys that are in a rotation keeps the number of series small.
        #[cfg(feature = "metrics")]
        if let Some(caller) = caller.filter(|caller| caller.key().secrets().len() > 1) {
            let labels = [
                ("key_id", caller.key_id()),
                ("secret_id", caller.secret_id().unwrap_or_default()),
            ];
            let labels = labels.map(|(name, value)| (name, value.to_owned()));
            metrics::counter!("waxseal_secret_matches_total", &labels).increment(1);
        }
    }

    pub(crate) fn refused(&self, scheme: Option<usize>, refusal: &Refusal, enforced: bool) {
        let (index, outcome) = (scheme.unwrap_or(self.schemes.len() - 1), refusal.code());
        let (scheme, detail, cause) =
            (&self.schemes[index], refusal.detail(), refusal.cause().map(tracing::field::debug));
        let (delivery, key_id) = (refusal.delivery(), refusal.key_id());
        let tenant = refusal.tenant();
        if refusal.status().is_success() {
            tracing::info!(scheme, outcome, enforced, key_id, delivery, "duplicate");
        } else if refusal.status().is_server_error() {
            tracing::warn!(
                scheme,
                outcome,
                enforced,
                ?detail,
                cause,
                key_id,
                tenant,
                delivery,
                "refused"
            );
        } else {
            let client = refusal.client().map(tracing::field::display);
            tracing::info!(
                scheme,
                outcome,
                enforced,
                ?detail,
                cause,
                key_id,
                tenant,
                client,
                "refused"
            );
        }
        self.count(index, PASSED.len() + refusal.reason() as usize, outcome, enforced);
    }

    pub(super) fn delivery_failed(&self, caller: &Verified, detail: &str) {
        let (scheme, key_id, delivery_id) =
            (caller.scheme(), caller.key_id(), caller.delivery_id());
        tracing::warn!(scheme, key_id, delivery_id, detail, "a delivery failed");
    }

    /// A counter that first appears at one hides that first event from Prometheus's `increase`.
    #[cfg(feature = "metrics")]
    fn start_counters(&self, report_only: bool) {
        metrics::describe_counter!(
            "waxseal_requests_total",
            "Requests by their scheme and their outcome."
        );
        metrics::describe_counter!(
            "waxseal_would_refuse_total",
            "Requests that passed only because their layer is report-only."
        );
        metrics::describe_counter!(
            "waxseal_secret_matches_total",
            "Requests by the secret that signed, for keys with several."
        );
        let outcomes =
            PASSED.into_iter().chain(crate::Reason::ALL.iter().map(|reason| reason.code()));
        for (slot, outcome) in outcomes.enumerate() {
            let enforced = !report_only || slot < PASSED.len();
            (0..self.schemes.len())
                .for_each(|scheme| self.counter(scheme, slot, outcome, enforced).increment(0));
        }
    }

    #[cfg(feature = "metrics")]
    fn count(&self, scheme: usize, slot: usize, outcome: &'static str, enforced: bool) {
        self.counter(scheme, slot, outcome, enforced).increment(1);
    }

    #[cfg(feature = "metrics")]
    fn counter(
        &self,
        scheme: usize,
        slot: usize,
        outcome: &'static str,
        enforced: bool,
    ) -> metrics::Counter {
        use metrics::{Key, Label, Level, Metadata};
        static METADATA: Metadata<'static> = Metadata::new("waxseal", Level::INFO, None);
        let key = self.keys[scheme][slot * 2 + usize::from(enforced)].get_or_init(|| {
            let name =
                if enforced { "waxseal_requests_total" } else { "waxseal_would_refuse_total" };
            Key::from_parts(
                name,
                vec![
                    Label::new("scheme", self.schemes[scheme].clone()),
                    Label::new("outcome", outcome),
                ],
            )
        });
        // The counter is looked up each time, since the recorder may be installed after the layer is built.
        metrics::with_recorder(|recorder| recorder.register_counter(key, &METADATA))
    }

    #[cfg(not(feature = "metrics"))]
    fn start_counters(&self, _: bool) {}

    #[cfg(not(feature = "metrics"))]
    fn count(&self, _: usize, _: usize, _: &'static str, _: bool) {}
}
