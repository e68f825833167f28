//! The state that connections share with each other and with the HTTP layer.

use std::time::Duration;

use tokio_tungstenite::tungstenite::Error;
use waxseal::aevo_ws::Endpoint;
use waxseal::{Rate, schemes};

use crate::support::{NOW_MS, Rig, code, request};
use crate::wire::*;

#[tokio::test]
async fn a_signature_passes_once_across_connections() {
    let endpoint = endpoint(layer());
    for text in [auth(credentials("auth", "")), signed("order", "[1]")] {
        assert_eq!(Client::of(&endpoint).await.code(&*text).await, "ok");
        assert_eq!(Client::of(&endpoint).await.code(&*text).await, "replayed");
    }
}

#[tokio::test]
async fn the_layers_window_applies() {
    let mut client = Client::of(&endpoint(layer().window(Duration::from_secs(5)))).await;
    for (age, code) in [(4_000, "ok"), (6_000, "stale-timestamp")] {
        let credentials = credentials_at(NOW_MS - age, "alice", SECRET, "status", "");
        assert_eq!(client.code(frame("status", "", &credentials)).await, code);
    }
}

#[tokio::test]
async fn messages_and_requests_spend_one_budget() {
    let rig = Rig::new(schemes::aevo());
    let layer = layer().keys(alice().with_tier("slow")).tier("slow", Rate::per_minute(4));
    let layer = layer.clock(rig.clock.clone()).build().unwrap();
    let mut client = Client::of(&Endpoint::builder(&layer).build().unwrap()).await;
    let app = axum::Router::new().fallback(async || "").layer(layer);
    let http = |path| rig.signer(alice()).sign(request("GET", path, "")).unwrap();

    assert_eq!(code(&app, &http("/first")).await, "ok");
    for text in [auth_by_secret(), STATUS.into(), signed("status", "")] {
        assert_eq!(client.code(text).await, "ok");
    }
    assert_eq!(code(&app, &http("/second")).await, "rate-limited");
    let (order, reply) = (signed("order", "[1]"), client.ask(STATUS).await);
    assert_eq!((&reply["error"], &reply["retry_after"]), (&"rate-limited".into(), &15.into()));
    assert_eq!(client.code(&*order).await, "rate-limited");
    rig.pass_seconds(15);
    assert_eq!(client.code(order).await, "ok");
}

#[tokio::test]
async fn guessing_spends_the_failure_budget() {
    let layer = layer().failure_budget(Rate::per_minute(2)).client_key(|_| Some("all".into()));
    let endpoint = endpoint(layer);
    let mut client = Client::of(&endpoint).await;
    for code in ["bad-signature", "bad-signature", "too-many-failures"] {
        assert_eq!(client.code(auth_by_secret().replace(SECRET, "guess")).await, code);
    }
    assert_eq!(client.close_code().await, 1008);
    let again = Client::served_by(&endpoint, |_| async {}).await;
    assert!(matches!(again, Err(Error::Http(response)) if response.status() == 429));
}

#[tokio::test]
async fn a_lenient_layer_admits_no_unsigned_message() {
    let layer = layer().report_only().allow_unsigned(Rate::per_second(9));
    assert_eq!(Client::of(&endpoint(layer)).await.code(STATUS).await, "missing-credentials");
}
