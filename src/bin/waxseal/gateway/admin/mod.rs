//! Serves `/health`, `/ready`, `/metrics`, `/console/` and `/deliveries/` on the admin address.

pub mod gauges;
pub mod health;
pub mod metrics;
pub mod route_metrics;
pub mod token;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tower::ServiceExt;
use waxseal::store::DeliveryName;

use self::health::Health;
use super::config::CONSOLE;
use super::listen::http1::MAX_HEAD_BYTES;
use super::listen::listener;
use super::state::Gateway;

pub const DELIVERIES: &str = "/deliveries/";
pub const MAX_CONNECTIONS: usize = 64;
/// Retrying a great many dead letters from the console takes the longest.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);

struct Admin {
    gateway: Arc<Gateway>,
    exporter: PrometheusHandle,
    health: Health,
}

pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, exporter: PrometheusHandle) {
    let admin = Arc::new(Admin { gateway, exporter, health: Health::default() });
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let (stream, peer) = listener::accept(&listener).await;
        // The oldest connection makes room, so that silent ones cannot keep a health check waiting.
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let admin = admin.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(peer);
            admin.clone().respond(request)
        });
        let mut builder = http1::Builder::new();
        builder.keep_alive(false).max_header_size(MAX_HEAD_BYTES);
        let connection = builder.serve_connection(TokioIo::new(stream), service);
        open.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection)));
    }
}

impl Admin {
    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        let is_for_console = request.uri().path().starts_with(CONSOLE);
        if let Some(console) = self.gateway.config().console.clone().filter(|_| is_for_console) {
            return console.oneshot(request).await;
        }
        let head = request.into_parts().0;
        let (status, text) = match head.uri.path() {
            "/health" | "/ready" if self.gateway.shutdown.has_begun() => {
                (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into())
            }
            "/ready" if self.gateway.notice.ask() => {
                (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into())
            }
            "/health" => (StatusCode::OK, "ok\n".into()),
            "/ready" => self.readiness().await,
            "/metrics" => (StatusCode::OK, self.metrics().await),
            path if let Some(name) = path.strip_prefix(DELIVERIES) => {
                forget(&head, name, &self.gateway).await
            }
            _ if is_for_console => {
                (StatusCode::NOT_FOUND, "The console is off unless `console` is set.\n".into())
            }
            _ => (
                StatusCode::NOT_FOUND,
                "Only /health, /ready, /metrics, /console/ and /deliveries/NAME are here.\n".into(),
            ),
        };
        let mut response = Response::new(text.into());
        *response.status_mut() = status;
        let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, kind);
        Ok(response)
    }

    /// The cause is in the log. It may name the store's address, which is not for every caller.
    async fn readiness(&self) -> (StatusCode, String) {
        let config = self.gateway.config();
        let (stores, inbox_is_ready) =
            tokio::join!(self.health.stores(config.store()), self.health.inbox_is_ready(&config));
        match stores.iter().find(|store| store.fill.is_none()) {
            Some(down) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("the store is down: {}\n", down.name))
            }
            None if !inbox_is_ready => {
                (StatusCode::SERVICE_UNAVAILABLE, "the inbox would not keep a delivery\n".into())
            }
            None => (StatusCode::OK, "ready\n".into()),
        }
    }

    async fn metrics(&self) -> String {
        let config = self.gateway.config();
        let (stores, ()) = tokio::join!(
            self.health.stores(config.store()),
            self.health.count_backlogs(config.store())
        );
        gauges::update(&self.gateway, &stores);
        let mut text = self.exporter.render();
        // Writing to a string cannot fail.
        let _ = route_metrics::write(&config.route_metrics, &mut text);
        text
    }
}

/// Forgetting a delivery lets a captured copy of it in, so only the holder of the token may.
async fn forget(head: &Parts, name: &str, gateway: &Gateway) -> (StatusCode, String) {
    let config = gateway.config();
    let (status, text) = match (&config.admin_token, name.parse::<DeliveryName>()) {
        (None, _) => (StatusCode::FORBIDDEN, "This is off unless `admin_token_env` is set.".into()),
        (Some(token), _) if !token.is_in(&head.headers) => {
            (StatusCode::FORBIDDEN, "The admin token is missing or wrong.".into())
        }
        _ if head.method != Method::DELETE => (StatusCode::BAD_REQUEST, "Use DELETE.".into()),
        (_, Err(error)) => (StatusCode::BAD_REQUEST, error.to_string()),
        (_, Ok(delivery)) => match config.store().forget(&delivery).await {
            Ok(had_record) => {
                tracing::info!(%delivery, had_record, "forgotten");
                return forget_outcome(had_record);
            }
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        },
    };
    (status, text + "\n")
}

/// The status for no record is not 404, so that it cannot be taken for the answer of a wrong server.
pub fn forget_outcome(had_record: bool) -> (StatusCode, String) {
    match had_record {
        true => {
            (StatusCode::OK, "The delivery is forgotten, and its next copy is forwarded.\n".into())
        }
        false => (StatusCode::GONE, "The store has no record of this delivery.\n".into()),
    }
}
