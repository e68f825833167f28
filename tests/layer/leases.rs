//! A delivery while its handler runs.

use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::{Scheme, Verified, schemes};

use crate::support::handlers::Handler;
use crate::support::stores::FlakyStore;
use crate::support::*;

struct Endpoint {
    rig: Rig,
    handler: Handler,
    app: Router,
}

impl Endpoint {
    fn new() -> Self {
        Self::of(schemes::stripe())
    }

    fn of(scheme: Scheme) -> Self {
        let (rig, handler) = (Rig::new(scheme), Handler::new());
        Self { app: handler.behind(rig.builder().build().unwrap()), rig, handler }
    }

    fn delivery(&self, order: &str) -> Request<Bytes> {
        with_header(self.rig.post(r#"{"id":"evt_1"}"#), "do", order)
    }

    async fn retry(&self) -> Reply {
        send(&self.app, &self.delivery("succeed")).await
    }

    /// Moves the layer's clock and the runtime's timers together.
    async fn pass_seconds(&self, seconds: u64) {
        for _ in 0..seconds {
            self.rig.pass_seconds(1);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        run_ready_tasks().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_in_flight_is_told_to_wait_however_long_the_handler_takes() {
    let endpoint = Endpoint::new();
    let first = start(&endpoint.app, endpoint.delivery("wait")).await;
    let copy = endpoint.retry().await;
    assert_eq!(
        (copy.status, copy.code(), copy.header("retry-after")),
        (503, "delivery-in-progress", "30")
    );
    endpoint.pass_seconds(200).await;
    assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
    endpoint.handler.open_gate();
    assert_eq!(first.await.unwrap().code(), "ok");
    assert_eq!(
        (endpoint.retry().await.code(), endpoint.handler.started()),
        ("duplicate-delivery", 1)
    );
}

#[tokio::test]
async fn a_panic_releases_the_delivery() {
    let endpoint = Endpoint::new();
    assert!(start(&endpoint.app, endpoint.delivery("panic")).await.await.unwrap_err().is_panic());
    assert_eq!(endpoint.retry().await.code(), "ok");
}

#[tokio::test]
async fn a_handler_runs_on_when_its_client_hangs_up() {
    let endpoint = Endpoint::new();
    start(&endpoint.app, endpoint.delivery("wait")).await.abort();
    run_ready_tasks().await;
    assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
    endpoint.handler.open_gate();
    run_ready_tasks().await;
    assert_eq!(
        (endpoint.handler.finished(), endpoint.retry().await.code()),
        (1, "duplicate-delivery")
    );
}

#[tokio::test(start_paused = true)]
async fn a_handler_is_stopped_at_the_longest_lease_and_the_lease_runs_out() {
    let endpoint = Endpoint::new();
    let stuck = start(&endpoint.app, endpoint.delivery("wait")).await;
    endpoint.pass_seconds(599).await;
    assert!(!stuck.is_finished());
    endpoint.pass_seconds(2).await;
    assert_eq!(stuck.await.unwrap().code(), "handler-timeout");
    assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
    endpoint.pass_seconds(30).await;
    assert_eq!(endpoint.retry().await.code(), "ok");
}

#[tokio::test]
async fn an_unknown_outcome_holds_the_lease_until_it_expires() {
    let endpoint = Endpoint::new();
    assert_eq!(send(&endpoint.app, &endpoint.delivery("unknown")).await.status, 504);
    endpoint.rig.pass_seconds(599);
    assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
    endpoint.rig.pass_seconds(1);
    assert_eq!(endpoint.retry().await.code(), "ok");
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_lost_its_lease_cannot_settle_the_next_holders() {
    let endpoint = Endpoint::new();
    let stalled = start(&endpoint.app, endpoint.delivery("wait")).await;
    // The process stood still, so no renewal was made.
    endpoint.rig.pass_seconds(31);
    let _second = start(&endpoint.app, endpoint.delivery("wait")).await;
    let logs = logs::Logs::capture();
    endpoint.handler.open_gate();
    assert_eq!(stalled.await.unwrap().code(), "ok");
    assert!(logs.text().contains("the lease ran out"), "{}", logs.text());
    assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
}

#[tokio::test]
async fn an_equal_body_passes_flagged_while_the_first_is_still_in_flight() {
    let rig = Rig::new(schemes::github());
    let handler = async |who: Verified| {
        if !who.seen_before() {
            std::future::pending::<()>().await;
        }
    };
    let app = Router::new().fallback(handler).layer(rig.builder().build().unwrap());
    let first = start(&app, rig.post("{}")).await;
    assert_eq!((code(&app, &rig.post("{}")).await, first.is_finished()), ("ok", false));
}

#[tokio::test(start_paused = true)]
async fn a_lease_ends_before_the_senders_last_retry_and_the_handler_runs_on() {
    let endpoint = Endpoint::of(schemes::slack());
    let delivery = |order| with_header(endpoint.rig.post(r#"{"event_id":"Ev1"}"#), "do", order);
    let stuck = start(&endpoint.app, delivery("wait")).await;
    endpoint.pass_seconds(60).await;
    assert_eq!(code(&endpoint.app, &delivery("succeed")).await, "delivery-in-progress");
    endpoint.pass_seconds(240).await;
    assert_eq!(
        (code(&endpoint.app, &delivery("succeed")).await, stuck.is_finished()),
        ("ok", false)
    );
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_outlasted_its_term_commits_if_no_copy_came() {
    let endpoint = Endpoint::new();
    let stalled = start(&endpoint.app, endpoint.delivery("wait")).await;
    endpoint.rig.pass_seconds(31);
    endpoint.handler.open_gate();
    assert_eq!(
        (stalled.await.unwrap().code(), endpoint.retry().await.code()),
        ("ok", "duplicate-delivery")
    );
}

#[tokio::test]
async fn a_handler_that_answers_at_once_is_committed_in_a_slow_store() {
    let mut endpoint = Endpoint::new();
    let builder = endpoint.rig.builder().store(FlakyStore::default()).endpoint("stripe");
    endpoint.app = endpoint.handler.behind(builder.build().unwrap());
    assert_eq!(
        [endpoint.retry().await.code(), endpoint.retry().await.code()],
        ["ok", "duplicate-delivery"]
    );
}

#[tokio::test]
async fn an_api_handler_stops_when_its_client_hangs_up() {
    let (rig, handler) = (Rig::new(schemes::stasis()), Handler::new());
    let app = handler.behind(rig.builder().build().unwrap());
    start(&app, with_header(rig.post(""), "do", "wait")).await.abort();
    handler.open_gate();
    run_ready_tasks().await;
    assert_eq!((handler.started(), handler.finished()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn an_outcome_that_turns_out_unknown_late_holds_the_lease_for_no_longer() {
    // Intercom retries once, after a minute, so its hold is 45 s.
    for (answered_after, retried_after) in [(40, 45), (60, 60)] {
        let endpoint = Endpoint::of(schemes::intercom());
        let first = start(&endpoint.app, endpoint.delivery("wait-then-unknown")).await;
        endpoint.pass_seconds(answered_after).await;
        endpoint.handler.open_gate();
        assert_eq!(first.await.unwrap().status, 504);
        if retried_after > answered_after {
            assert_eq!(endpoint.retry().await.code(), "delivery-in-progress");
        }
        endpoint.pass_seconds(retried_after - answered_after).await;
        assert_eq!(endpoint.retry().await.code(), "ok");
    }
}
