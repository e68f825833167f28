//! The layer among tower-http's layers, in the order that the manual gives.

use tower::ServiceBuilder;
use tower_http::cors::CorsLayer;
use tower_http::decompression::RequestDecompressionLayer;
use tower_http::sensitive_headers::SetSensitiveRequestHeadersLayer;
use tower_http::trace::{DefaultMakeSpan, TraceLayer};
use waxseal::schemes;

use crate::support::logs::Logs;
use crate::support::*;

#[tokio::test]
async fn the_trace_holds_refusals_and_no_secret() {
    let (rig, logs) = (Rig::new(schemes::aevo_secret()), Logs::capture());
    let verify = rig.builder().build().unwrap();
    let layers = ServiceBuilder::new()
        .layer(SetSensitiveRequestHeadersLayer::new(verify.sensitive_headers()))
        .layer(
            TraceLayer::new_for_http().make_span_with(DefaultMakeSpan::new().include_headers(true)),
        )
        .layer(CorsLayer::permissive())
        .layer(RequestDecompressionLayer::new())
        .layer(verify);
    let app = axum::Router::new().fallback(async || ()).layer(layers);
    let as_id = |id| {
        with_header(with_header(request("GET", "/", ""), "aevo-key", id), "aevo-secret", SECRET)
    };
    assert_eq!(
        [code(&app, &as_id("app-1")).await, code(&app, &as_id("stranger")).await],
        ["ok", "bad-signature"]
    );
    let logs = logs.text();
    assert!(
        logs.lines().any(|line| line.contains("stranger") && line.contains("bad-signature")),
        "{logs}"
    );
    assert!(!logs.contains(SECRET), "{logs}");
}

#[tokio::test]
async fn a_handler_that_logs_its_headers_shows_no_secret() {
    let rig = Rig::new(schemes::aevo_secret());
    let handler = async |headers: http::HeaderMap| format!("{headers:?}");
    let app = axum::Router::new().fallback(handler).layer(rig.builder().build().unwrap());
    let reply = send(&app, &with_header(rig.post(""), "aevo-secret", SECRET)).await;
    assert!(str::from_utf8(&reply.body).unwrap().contains("\"aevo-secret\": Sensitive"));
}

#[tokio::test]
async fn an_outer_layers_verified_does_not_count_for_an_inner_one() {
    let outer = Rig::new(schemes::stasis());
    let inner = Rig::new(schemes::hashdit()).builder().allow_unsigned(waxseal::Rate::per_second(1));
    let app = echo(inner).layer(outer.builder().build().unwrap());
    assert_eq!(
        send(&app, &from_peer(outer.post(""), "192.0.2.1")).await.header("caller"),
        "unsigned"
    );
}
