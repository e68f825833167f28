//! The feature `testing`.

use std::time::Duration;

use axum::Router;
use tokio::sync::mpsc::unbounded_channel;
use waxseal::inbox::{Delivery, Filter, Handlers};
use waxseal::testing::{self, TestInbox};
use waxseal::{Signer, VerifyLayer, schemes};

use crate::support::{code, key, request};

async fn send(inbox: &TestInbox<sqlx::Sqlite>, endpoint: &str) {
    let receiver =
        inbox.endpoint(endpoint).receiver(VerifyLayer::builder(schemes::stripe()).keys(key()));
    let event =
        Signer::new(schemes::stripe(), key()).unwrap().sign(request("POST", "/", r#"{"id":"1"}"#));
    assert_eq!(
        code(&Router::new().fallback_service(receiver.unwrap()), &event.unwrap()).await,
        "ok"
    );
}

#[tokio::test]
async fn three_days_of_retries_pass_at_once() {
    let inbox = TestInbox::sqlite().await;
    drop(inbox.endpoint("a").start_workers(async |_| Err("down".into())).unwrap());
    send(&inbox, "a").await;
    for attempts in 2..=32 {
        inbox.advance(Duration::from_secs(5 * 3600)).await;
        assert_eq!(inbox.list(&Filter::default()).await.unwrap()[0].attempts, attempts);
    }
    assert_eq!(inbox.count(&Filter::default()).await.unwrap().dead, 1);
}

#[tokio::test]
async fn moving_the_clock_ends_no_lease() {
    let (inbox, (started, mut starts)) = (TestInbox::sqlite().await, unbounded_channel());
    for _replica in 0..2 {
        let started = started.clone();
        let wait = move |_| {
            let (go_on, told) = tokio::sync::oneshot::channel::<()>();
            started.send(go_on).unwrap();
            async { Ok(told.await?) }
        };
        drop(inbox.endpoint("a").start_workers(wait).unwrap());
    }
    send(&inbox, "a").await;
    let go_on = starts.recv().await.unwrap();
    inbox.move_clock(Duration::from_secs(86_400));
    let entry = inbox.list(&Filter::default()).await.unwrap().remove(0);
    assert_eq!(entry.waits_for, Some(waxseal::inbox::WaitsFor::Handler));
    go_on.send(()).unwrap();
    inbox.run_until_idle().await;
    assert_eq!(inbox.list(&Filter::default()).await.unwrap()[0].attempts, 1);
}

#[tokio::test]
#[should_panic(expected = "the handler's own assertion")]
async fn a_handlers_panic_fails_the_test() {
    let inbox = TestInbox::sqlite().await;
    drop(
        inbox.endpoint("a").start_workers(async |_| panic!("the handler's own assertion")).unwrap(),
    );
    send(&inbox, "a").await;
    inbox.run_until_idle().await;
}

#[tokio::test]
async fn a_made_up_delivery_reaches_its_handler_and_cannot_commit() {
    let delivery =
        testing::delivery(&schemes::stripe(), key(), request("POST", "/", r#"{"type":"a"}"#));
    assert_eq!((delivery.id().len(), delivery.verified().key_id()), (32, "app-1"));
    let commit =
        async |it: Delivery| it.commit(async |_: &mut sqlx::SqliteConnection| Ok(())).await;
    let error = Handlers::new().on("a", commit).handle(delivery).await.unwrap_err();
    assert!(error.to_string().contains("TestInbox"));
}
