//! The state that all clones of a layer share.

use std::sync::Arc;

use axum_core::body::Body;
use http::HeaderName;
use http::request::Parts;

use super::body::{BodyBuffer, BodyLimits};
use super::buffer_limit::BufferLimit;
use super::diagnosis_limit::DiagnosisLimit;
use super::respond::Responder;
use super::telemetry::Telemetry;
use crate::ConfigError;
use crate::verify::Policy;

/// All state sits behind one `Arc`, because `Layer::layer` may run for each route and connection.
// The alignment keeps the reference count, which every core writes, out of the fields' cache lines.
#[repr(align(128))]
pub(crate) struct Shared {
    pub(crate) policy: Policy,
    pub(crate) telemetry: Telemetry,
    pub(super) body_limits: BodyLimits,
    pub(super) buffer_limit: BufferLimit,
    pub(super) responder: Responder,
    /// Refusals are diagnosed only if this is set.
    pub(super) diagnosis_limit: Option<DiagnosisLimit>,
    pub(super) report_only: bool,
    /// The headers that hold a secret in the clear.
    pub(super) secret_headers: Vec<HeaderName>,
}

impl Shared {
    /// A buffer for this body, under the layer's limits.
    pub(super) fn buffer(&self, body: Body, head: &Parts) -> BodyBuffer<'_> {
        BodyBuffer::new(body, &head.headers, &self.body_limits, &self.buffer_limit)
    }
}

/// `VerifyLayer::new` cannot fail, so a layer holds either its state or the reason that it has none.
pub(super) type LayerState = Result<Arc<Shared>, Arc<ConfigError>>;
