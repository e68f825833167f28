//! The state that all clones of a layer share.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Response};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use super::body::BodyBuffer;
use super::body::limits::BodyLimits;
use super::long_work::WorkQueue;
use super::respond::Responder;
use super::telemetry::Telemetry;
use crate::diagnose::limit::DiagnosisLimit;
use crate::store::{DeliveryName, StoreError};
use crate::verify::Policy;
use crate::{ConfigError, Refusal};

/// All state sits behind one `Arc`, because `Layer::layer` may run for each route and connection.
// The alignment keeps the reference count, which every core writes, out of the fields' cache lines.
#[repr(align(128))]
pub(crate) struct Shared {
    pub(crate) policy: Policy,
    pub(crate) telemetry: Telemetry,
    pub(crate) body_limits: BodyLimits,
    pub(super) in_flight: InFlight,
    pub(super) work_queue: WorkQueue,
    pub(super) responder: Responder,
    /// Refusals are diagnosed only if this is set.
    pub(super) diagnosis_limit: Option<DiagnosisLimit>,
    pub(crate) report_only: bool,
    /// The headers that hold a secret in the clear.
    pub(super) secret_headers: Vec<HeaderName>,
    pub(super) warnings: Vec<ConfigError>,
    /// It is set once a console or a monitor watches this layer.
    #[cfg(feature = "console")]
    pub(crate) activity: std::sync::OnceLock<std::sync::Arc<super::activity::Activity>>,
}

impl Shared {
    /// A buffer for this body, under the layer's limits.
    pub(super) fn buffer(&self, body: Body, head: &Parts) -> BodyBuffer<'_> {
        BodyBuffer::new(body, &head.headers, &self.body_limits).always_needed_if(self.report_only)
    }

    pub(super) fn scheme_names(&self) -> Vec<&str> {
        self.policy.schemes.iter().map(|scheme| scheme.name).collect()
    }

    /// Logs and counts the refusal, and gives the response that reports it.
    pub(super) fn refuse(&self, scheme: Option<usize>, refusal: Refusal) -> Response<Body> {
        self.telemetry.refused(scheme, &refusal, true);
        self.responder.respond(refusal)
    }

    /// Whether a refused request's body is of use, to the console or for a diagnosis.
    pub(super) fn looks_into_refusals(&self) -> bool {
        #[cfg(feature = "console")]
        if self.activity.get().is_some() {
            return true;
        }
        self.diagnosis_limit.is_some()
    }

    /// Keeps a refusal for the console, if one shows this layer. `body` is there if it was read.
    #[cfg_attr(not(feature = "console"), allow(unused_variables))]
    pub(super) fn keep_refusal(&self, refusal: &Refusal, head: &Parts, body: Option<Bytes>) {
        #[cfg(feature = "console")]
        if let Some(activity) = self.activity.get() {
            activity.refused(&self.policy, refusal, head, body);
        }
    }

    /// Drops the requests of the refusals that are kept for the console.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn erase_refusals(&self) {
        #[cfg(feature = "console")]
        self.activity.get().inspect(|activity| activity.state().refusals.erase(|_| true));
    }

    /// A place among the refusals whose bodies are still being read for the console.
    pub(super) fn wait_for_body(&self) -> Option<OwnedSemaphorePermit> {
        #[cfg(feature = "console")]
        return self.activity.get()?.wait_for_body();
        #[cfg(not(feature = "console"))]
        None
    }

    pub(super) async fn forget(&self, delivery: &DeliveryName) -> Result<bool, StoreError> {
        self.policy.store.forget(delivery).within(self.policy.options.store_timeout).await
    }
}

/// The deliveries that a layer has taken on and not yet settled.
#[derive(Default)]
pub(super) struct InFlight {
    pub(super) all: AtomicUsize,
    pub(super) in_background: AtomicUsize,
    pub(super) none_left: Notify,
}

impl InFlight {
    pub(super) async fn drain(&self) {
        loop {
            let none_left = self.none_left.notified();
            if self.all.load(SeqCst) == 0 {
                return;
            }
            none_left.await;
        }
    }
}
