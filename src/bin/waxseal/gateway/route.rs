//! A route, as the gateway serves it.

use std::sync::Arc;

use waxseal::VerifyLayer;

use super::metrics::ResponseCounters;
use super::proxies::TrustedProxies;
use super::upstream::Upstream;

pub struct Route {
    pub path: String,
    /// An open route has no layer.
    pub layer: Option<VerifyLayer>,
    pub has_several_schemes: bool,
    pub is_webhook: bool,
    pub upstream: Arc<Upstream>,
    pub proxies: TrustedProxies,
    pub responses: ResponseCounters,
}
