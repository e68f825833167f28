//! A route, as the gateway serves it.

use std::sync::Arc;

use waxseal::VerifyLayer;
use waxseal::inbox::{Endpoint, Handler, Handlers, Receiver};

use super::cors::Cors;
use super::new_path::NewPath;
use super::proxies::TrustedProxies;
use super::upstream::Upstream;
use crate::gateway::admin::route_metrics::RouteMetrics;

pub struct Route {
    pub path: String,
    /// An open route has no layer.
    pub layer: Option<VerifyLayer>,
    pub inbox: Option<Arc<RouteInbox>>,
    pub has_several_schemes: bool,
    pub is_webhook: bool,
    /// Requests arrive over TLS.
    pub is_over_tls: bool,
    pub upstream: Arc<Upstream>,
    pub new_path: Option<Box<NewPath>>,
    pub cors: Option<Box<Cors>>,
    pub proxies: TrustedProxies,
    pub metrics: Arc<RouteMetrics>,
}

/// What checks a route's requests.
#[derive(Clone)]
pub struct Guard {
    pub layer: VerifyLayer,
    pub inbox: Option<Arc<RouteInbox>>,
}

impl RouteInbox {
    pub fn handlers<T>(&self, handler: impl Handler<T, ()>) -> Handlers {
        self.events.iter().fold(Handlers::new(), |all, event| all.on(event, handler.clone()))
    }
}

pub struct RouteInbox {
    /// The route's `endpoint`, or its path.
    pub name: String,
    /// It has the route's layer inside.
    pub receiver: Receiver,
    pub endpoint: Endpoint,
    /// The patterns of the events that are forwarded.
    pub events: Vec<String>,
    /// Stands for the route's `inbox` field. The workers are restarted only if that changes.
    pub settings: [u8; 20],
    /// The upstream's address.
    pub destination: String,
}
