//! A store that fails for a while, a shutdown, and an operator who steps in.

use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use waxseal::store::DeliveryName;
use waxseal::{Scheme, VerifyLayer, schemes};

use crate::support::handlers::Handler;
use crate::support::logs::Logs;
use crate::support::stores::{FlakyStore, Health};
use crate::support::*;

const EVENT: &str = r#"{"id":"evt_1"}"#;

struct Endpoint {
    rig: Rig,
    store: FlakyStore,
    handler: Handler,
    layer: VerifyLayer,
    app: Router,
}

impl Endpoint {
    fn new(scheme: Scheme) -> Self {
        let (rig, store, handler) = (Rig::new(scheme), FlakyStore::default(), Handler::new());
        let layer = rig.builder().store(store.clone()).endpoint("shop").build().unwrap();
        Self { app: handler.behind(layer.clone()), rig, store, handler, layer }
    }

    async fn start_slow_delivery(&self) -> tokio::task::JoinHandle<Reply> {
        start(&self.app, with_header(self.rig.post(EVENT), "do", "wait")).await
    }

    async fn retry(&self) -> Reply {
        send(&self.app, &self.rig.post(EVENT)).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_is_tried_again_while_the_lease_lasts() {
    for (outage, afterwards) in [(25, "duplicate-delivery"), (40, "delivery-in-progress")] {
        let (endpoint, logs) = (Endpoint::new(schemes::stripe()), Logs::capture());
        let first = endpoint.start_slow_delivery().await;
        endpoint.store.set(Health::Failing);
        endpoint.handler.open_gate();
        assert_eq!(first.await.unwrap().code(), "ok");
        tokio::time::sleep(Duration::from_secs(outage)).await;
        endpoint.store.set(Health::Up);
        endpoint.layer.drain().await;
        // The store's own clock has not moved, so a lease that was never settled still holds.
        assert_eq!(endpoint.retry().await.code(), afterwards);
        assert_eq!(logs.text().contains("could not be settled"), outage > 30);
    }
}

#[tokio::test]
async fn a_delivery_is_recorded_even_if_the_store_lost_its_lease() {
    let endpoint = Endpoint::new(schemes::stripe());
    let first = endpoint.start_slow_delivery().await;
    let name = endpoint.retry().await.refusal.unwrap().delivery().unwrap().parse().unwrap();
    assert!(endpoint.layer.forget(&name).await.unwrap());
    endpoint.handler.open_gate();
    assert_eq!(first.await.unwrap().code(), "ok");
    assert_eq!(endpoint.retry().await.code(), "duplicate-delivery");
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_never_retries_waits_for_the_store_and_then_passes_flagged() {
    for (outage, seen) in [(2, "false"), (60, "true")] {
        let Endpoint { rig, store, .. } = Endpoint::new(schemes::github());
        let builder = rig.builder().signed_rate(waxseal::Rate::per_second(100));
        let app = echo(builder.store(store.clone()).endpoint("shop"));
        store.set(Health::Failing);
        let delivery = start(&app, rig.post(EVENT)).await;
        tokio::time::sleep(Duration::from_secs(outage)).await;
        store.set(Health::Up);
        let reply = delivery.await.unwrap();
        assert_eq!((reply.code(), reply.header("seen")), ("ok", seen));
    }
}

#[tokio::test]
async fn a_sender_that_retries_is_refused_while_the_store_is_down() {
    for scheme in [schemes::stripe(), schemes::shopify()] {
        let endpoint = Endpoint::new(scheme);
        endpoint.store.set(Health::Failing);
        assert_eq!(endpoint.retry().await.code(), "store-unavailable");
    }
}

#[tokio::test]
async fn draining_waits_for_a_handler_whose_client_left() {
    let endpoint = Endpoint::new(schemes::stripe());
    assert!(endpoint.layer.drain().now_or_never().is_some());
    endpoint.start_slow_delivery().await.abort();
    let layer = endpoint.layer.clone();
    let draining = tokio::spawn(async move { layer.drain().await });
    run_ready_tasks().await;
    assert!(!draining.is_finished());
    endpoint.handler.open_gate();
    draining.await.unwrap();
    assert_eq!(endpoint.handler.finished(), 1);
    assert_eq!(endpoint.retry().await.code(), "duplicate-delivery");
}

#[tokio::test]
async fn an_operator_can_forget_a_delivery_by_the_name_in_the_log() {
    let (endpoint, logs) = (Endpoint::new(schemes::stripe()), Logs::capture());
    assert_eq!(endpoint.retry().await.code(), "ok");
    assert_eq!(endpoint.retry().await.code(), "duplicate-delivery");
    let log = logs.text();
    assert!(log.contains(" duplicate ") && !log.contains("refused"), "{log}");
    let name: DeliveryName = log.split("delivery=").nth(1).unwrap().parse().unwrap();
    assert!(endpoint.layer.forget(&name).await.unwrap());
    assert!(!endpoint.layer.forget(&name).await.unwrap());
    assert_eq!((endpoint.retry().await.code(), endpoint.handler.finished()), ("ok", 2));

    for wrong in ["evt_1", "", &"é".repeat(32), &format!("{name}0")] {
        let error = wrong.parse::<DeliveryName>().unwrap_err();
        assert!(error.to_string().contains("hex digits"), "{error}");
    }
}
