//! A store that runs out of room forgets old deliveries, and never one that stops a replay.

use std::time::Duration;

use axum::Router;
use waxseal::store::MemoryStore;
use waxseal::{Scheme, schemes};

use crate::support::logs::Logs;
use crate::support::*;

fn event(number: u64) -> String {
    format!(r#"{{"id":"evt_{number}"}}"#)
}

fn with_store(capacity: usize) -> (Rig, MemoryStore) {
    let rig = Rig::new(schemes::stripe());
    let store = MemoryStore::with_capacity_and_clock(capacity, rig.clock.clone());
    (rig, store)
}

fn endpoint(rig: &Rig, store: &MemoryStore, name: &str) -> Router {
    echo(rig.builder().store(store.clone()).endpoint(name).window(Duration::from_secs(2)))
}

fn in_scheme(rig: &Rig, scheme: Scheme) -> Rig {
    Rig { scheme, ..rig.clone() }
}

/// Sends these events at this rate, and each must be handled.
async fn deliver(rig: &Rig, app: &Router, numbers: std::ops::Range<u64>, per_second: u64) {
    for number in numbers {
        assert_eq!(code(app, &rig.post(event(number))).await, "ok", "event {number}");
        rig.clock.advance(Duration::from_micros(1_000_000 / per_second));
    }
}

#[tokio::test]
async fn old_deliveries_make_room_for_new_ones_and_the_log_says_so_in_time() {
    let ((rig, store), logs) = (with_store(2000), Logs::capture());
    let app = endpoint(&rig, &store, "full");
    deliver(&rig, &app, 0..800, 30).await;
    assert!(!logs.text().contains("80% full"));
    deliver(&rig, &app, 800..1000, 30).await;
    assert!(logs.text().contains("80% full") && !logs.text().contains("forgets the oldest"));
    deliver(&rig, &app, 1000..1500, 30).await;
    let count = |words| logs.text().matches(words).count();
    assert_eq!([count("80% full"), count("forgets the oldest")], [1, 1]);

    for recent in 700..1500 {
        assert_eq!(code(&app, &rig.post(event(recent))).await, "duplicate-delivery");
    }
    assert_eq!(code(&app, &rig.post(event(0))).await, "ok");
}

#[tokio::test]
async fn a_store_that_holds_only_records_in_their_window_refuses_until_it_gets_more_room() {
    let (rig, store) = with_store(20);
    let app = endpoint(&rig, &store, "full");
    deliver(&rig, &app, 0..10, 100).await;
    assert_eq!(code(&app, &rig.post(event(10))).await, "store-full");
    store.set_capacity(22);
    deliver(&rig, &app, 10..11, 100).await;
    assert_eq!(code(&app, &rig.post(event(0))).await, "duplicate-delivery");
}

#[tokio::test]
async fn no_copy_that_is_in_its_window_is_handled_twice_however_full_the_store() {
    for seed in 0..10 {
        let ((rig, store), mut random) = (with_store(60), fastrand::Rng::with_seed(seed));
        let (app, mut captured, mut late) = (endpoint(&rig, &store, "full"), Vec::new(), 0);
        for step in 0..400 {
            // A late retry has a new timestamp, and finds either the old record or none.
            let number = if random.bool() { step } else { random.u64(..=step) };
            let attempt = rig.post_dated(random.i64(-1..=1), event(number));
            match code(&app, &attempt).await {
                "store-full" => continue,
                "ok" => late += u64::from(number < step),
                _ => {}
            }
            captured.push(attempt);
            for replay in captured.iter().rev().take(12) {
                assert_ne!(code(&app, replay).await, "ok", "seed {seed}, step {step}");
            }
            rig.clock.advance(Duration::from_millis(random.u64(..1000)));
        }
        assert!(late > 50, "the store forgot too little for this to show anything: {late}");
    }
}

#[tokio::test]
async fn an_idle_endpoints_old_deliveries_make_room_for_another_but_not_for_an_api_key() {
    let (rig, store) = with_store(400);
    let old = endpoint(&rig, &store, "old");
    deliver(&rig, &old, 0..200, 100).await;
    rig.pass_seconds(60);

    let api = in_scheme(&rig, schemes::hashdit());
    let (app, mut accepted) = (endpoint(&api, &store, "api"), 0);
    while code(&app, &api.post("")).await == "ok" {
        accepted += 1;
    }
    assert_eq!((accepted, store.len()), (100, 300));
    rig.pass_seconds(60);

    deliver(&rig, &endpoint(&rig, &store, "new"), 0..200, 100).await;
}

#[tokio::test]
async fn a_record_that_only_sets_a_flag_never_fills_the_store() {
    let (rig, store) = with_store(20);
    let rig = in_scheme(&rig, schemes::shopify());
    deliver(&rig, &endpoint(&rig, &store, "full"), 0..100, 1000).await;
}

#[tokio::test]
async fn an_id_with_no_timestamp_is_kept_for_a_window_and_while_it_is_leased() {
    let (rig, store) = with_store(20);
    let (rig, handler) = (in_scheme(&rig, schemes::intercom()), handlers::Handler::new());
    let builder = rig.builder().store(store).endpoint("full").window(Duration::from_secs(2));
    let app = handler.behind(builder.build().unwrap());
    let _running = start(&app, with_header(rig.post(event(0)), "do", "wait")).await;
    deliver(&rig, &app, 1..10, 1000).await;
    assert_eq!(code(&app, &rig.post(event(10))).await, "store-full");
    rig.pass_seconds(3);
    deliver(&rig, &app, 10..40, 2).await;
    assert_eq!(code(&app, &rig.post(event(0))).await, "delivery-in-progress");
}
