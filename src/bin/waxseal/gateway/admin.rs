//! Serves `/health` and `/metrics` on the admin address.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::state::Gateway;
use super::{listener, metrics};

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
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(
                request.uri().path(),
                &gateway,
                &exporter,
            )))
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        open.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection)));
    }
}

fn respond(path: &str, gateway: &Gateway, exporter: &PrometheusHandle) -> Response<String> {
    let (status, text) = match path {
        "/health" if gateway.shutdown.has_begun() => {
            (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".to_owned())
        }
        "/health" => (StatusCode::OK, "ok\n".to_owned()),
        "/metrics" => {
            metrics::set_connections(gateway.open_connections());
            (StatusCode::OK, exporter.render())
        }
        _ => (StatusCode::NOT_FOUND, "Only /health and /metrics are here.\n".to_owned()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, kind);
    response
}
