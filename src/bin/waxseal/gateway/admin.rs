//! Serves `/health`, `/metrics` and `/deliveries/` on the admin address.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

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
use waxseal::store::DeliveryName;

use super::state::Gateway;
use super::{listener, metrics};

pub const DELIVERIES: &str = "/deliveries/";
pub const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, exporter: PrometheusHandle) {
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let (stream, _) = listener::accept(&listener).await;
        // The oldest connection makes room, so that silent ones cannot keep a health check waiting.
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let (gateway, exporter) = (gateway.clone(), exporter.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (gateway, exporter) = (gateway.clone(), exporter.clone());
            async move {
                Ok::<_, Infallible>(respond(&request.into_parts().0, &gateway, &exporter).await)
            }
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        open.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection)));
    }
}

async fn respond(head: &Parts, gateway: &Gateway, exporter: &PrometheusHandle) -> Response<String> {
    let (status, text) = match head.uri.path() {
        "/health" if gateway.shutdown.has_begun() => {
            (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".to_owned())
        }
        "/health" => (StatusCode::OK, "ok\n".to_owned()),
        "/metrics" => {
            metrics::set_connections(gateway.open_connections());
            (StatusCode::OK, exporter.render())
        }
        path if let Some(name) = path.strip_prefix(DELIVERIES) => forget(head, name, gateway).await,
        _ => (
            StatusCode::NOT_FOUND,
            "Only /health, /metrics and /deliveries/NAME are here.\n".to_owned(),
        ),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, kind);
    response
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
