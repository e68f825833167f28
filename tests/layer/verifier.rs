//! The `Verifier`, which has no tower service around it.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use http::{Request, Response, StatusCode};
use tokio::sync::Notify;
use waxseal::{ConfigErrorKind, OutcomeUnknown, Rate, Refusal, Verifier, schemes};

use crate::support::stores::FlakyStore;
use crate::support::*;

type Answer = Result<Response<&'static str>, &'static str>;

fn status(status: u16) -> Answer {
    Ok(Response::builder().status(status).body("from the handler").unwrap())
}

/// The refusal's code, or else the handler's own status or error.
async fn outcome(
    verifier: &Verifier,
    request: &Request<Bytes>,
    answer: impl Future<Output = Answer> + Send + 'static,
) -> String {
    match verifier.handle(request.clone(), |_, _| answer).await {
        Ok(response) => match response.extensions().get::<Refusal>() {
            Some(refusal) => refusal.code().to_owned(),
            None => response.status().as_str().to_owned(),
        },
        Err(error) => error.to_owned(),
    }
}

async fn succeed(verifier: &Verifier, request: &Request<Bytes>) -> String {
    outcome(verifier, request, async { status(200) }).await
}

fn stripe() -> (Rig, Verifier, Request<Bytes>) {
    let rig = Rig::new(schemes::stripe());
    let (verifier, delivery) = (rig.builder().build_verifier().unwrap(), rig.post(r#"{"id":"e"}"#));
    (rig, verifier, delivery)
}

#[tokio::test]
async fn it_answers_every_request_as_the_layer_does() {
    let rig = Rig::new(schemes::hashdit());
    let builder = rig.builder().max_body(10).signed_rate(Rate::per_day(2));
    let (app, verifier) = (echo(builder.clone()), builder.build_verifier().unwrap());
    let good = rig.post("{}");
    let cases = [
        (good.clone(), 200),
        (good.clone(), 409),
        (tampered(&good), 401),
        (rig.post_dated(-301, ""), 401),
        (request("POST", "/", ""), 401),
        (rig.post("over ten bytes"), 413),
        (rig.post("[]"), 200),
        (rig.post("[]"), 429),
    ];
    for (request, status) in cases {
        let expected = send(&app, &request).await;
        let response = verifier.handle(request, async |verified, request| {
            assert_eq!(verified.key_id(), "app-1");
            Ok::<_, ()>(Response::new(request.into_body()))
        });
        let (head, body) = response.await.unwrap().into_parts();
        assert_eq!((head.status.as_u16(), expected.status, body), (status, status, expected.body));
        for name in ["ratelimit", "retry-after", "www-authenticate"] {
            assert_eq!(head.headers.get(name), expected.headers.get(name), "{name}");
        }
    }
}

#[tokio::test]
async fn only_a_success_finishes_a_delivery() {
    let (_, verifier, delivery) = stripe();
    assert_eq!(outcome(&verifier, &delivery, async { Err("no database") }).await, "no database");
    assert_eq!(outcome(&verifier, &delivery, async { status(500) }).await, "500");
    let (clone, copy) = (verifier.clone(), delivery.clone());
    let panicking =
        tokio::spawn(async move { outcome(&clone, &copy, async { panic!("told to") }).await });
    assert!(panicking.await.unwrap_err().is_panic());
    assert_eq!(succeed(&verifier, &delivery).await, "200");
    assert_eq!(succeed(&verifier, &delivery).await, "duplicate-delivery");
}

#[tokio::test]
async fn an_unknown_outcome_keeps_the_lease() {
    let (_, verifier, delivery) = stripe();
    let response = Response::builder().status(StatusCode::GATEWAY_TIMEOUT);
    let response = response.extension(OutcomeUnknown::new()).body("").unwrap();
    assert_eq!(outcome(&verifier, &delivery, async { Ok(response) }).await, "504");
    assert_eq!(succeed(&verifier, &delivery).await, "delivery-in-progress");
}

#[tokio::test]
async fn time_in_which_a_handler_never_yields_counts_against_an_unknown_outcomes_lease() {
    let (rig, verifier, delivery) = stripe();
    let clock = rig.clock.clone();
    let blocking = async move {
        clock.advance(Duration::from_secs(590));
        Ok(Response::builder().status(504).extension(OutcomeUnknown::new()).body("").unwrap())
    };
    assert_eq!(outcome(&verifier, &delivery, blocking).await, "504");
    assert_eq!(succeed(&verifier, &rig.post(r#"{"id":"e"}"#)).await, "delivery-in-progress");
    rig.pass_seconds(11);
    assert_eq!(succeed(&verifier, &rig.post(r#"{"id":"e"}"#)).await, "200");
}

#[tokio::test(start_paused = true)]
async fn a_handler_whose_caller_gave_up_runs_on_under_a_renewed_lease() {
    let (rig, verifier, delivery) = stripe();
    let gate = Arc::new(Notify::new());
    let opened = gate.clone();
    let slow = outcome(&verifier, &delivery, async move {
        opened.notified().await;
        status(200)
    });
    assert!(tokio::time::timeout(Duration::from_secs(1), slow).await.is_err());
    for _ in 0..100 {
        rig.pass_seconds(1);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    assert_eq!(succeed(&verifier, &delivery).await, "delivery-in-progress");
    gate.notify_one();
    run_ready_tasks().await;
    assert_eq!(succeed(&verifier, &delivery).await, "duplicate-delivery");
}

#[tokio::test]
async fn a_delivery_that_is_dropped_while_the_store_answers_is_still_handled() {
    let (rig, _, delivery) = stripe();
    let builder = rig.builder().store(FlakyStore::default()).endpoint("shop");
    let verifier = builder.build_verifier().unwrap();
    let first = futures_util::FutureExt::now_or_never(succeed(&verifier, &delivery));
    run_ready_tasks().await;
    assert_eq!((first, &*succeed(&verifier, &delivery).await), (None, "duplicate-delivery"));
}

#[tokio::test]
async fn it_answers_handshakes_and_diagnoses() {
    let rig = Rig::new(schemes::slack());
    let verifier = rig.builder().answer_handshakes().build_verifier().unwrap();
    let check = rig.post(r#"{"type":"url_verification","challenge":"abc"}"#);
    let response = verifier.handle(check.clone(), async |_, _| status(500)).await.unwrap();
    assert_eq!((response.status().as_u16(), &**response.body()), (200, &b"abc"[..]));

    let with_newline = with_body(&check, [check.body(), &b"\n"[..]].concat().into());
    assert!(verifier.diagnose(&check).await.is_none());
    assert!(!verifier.diagnose(&with_newline).await.unwrap().mistakes().is_empty());
}

#[test]
fn settings_that_let_unverified_requests_in_are_refused() {
    let builder = Rig::new(schemes::hashdit()).builder();
    for (builder, setting) in [
        (builder.clone().allow_unsigned(Rate::per_second(1)), "allow_unsigned"),
        (builder.report_only(), "report_only"),
    ] {
        let error = builder.build_verifier().unwrap_err();
        assert_eq!((error.kind(), error.setting()), (ConfigErrorKind::Conflict, Some(setting)));
    }
    assert!(Verifier::new(schemes::square(), secret(SECRET)).is_err());
}
