//! Deliveries with the same ordering key.

use std::time::Duration;

use waxseal::inbox::HandlerError;
use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::schemes;

use crate::database::{Db, until};
use crate::hook::{Call, Hook};

on_both! {
    a_deposits_statuses_run_in_order_through_failures_and_across_replicas,
    a_dead_letter_lets_the_next_go_and_is_then_only_run_by_force,
    dead_letters_that_nothing_has_passed_are_retried_in_order,
    an_unknown_outcome_holds_its_key_whatever_an_operator_presses,
    deleting_the_first_lets_the_next_go,
    an_endpoint_can_choose_its_own_key_or_none,
}

async fn notify(hook: &Hook, id: &str, status: &str) {
    let event = format!(r#"{{"id":"{id}","kind":"Replenish","status":"{status}","to":{{"n":1}}}}"#);
    assert_eq!(hook.post(event).await.code(), "ok");
}

fn name(call: &Call) -> String {
    format!("{} {}", call.field("id"), call.field("status"))
}

async fn a_deposits_statuses_run_in_order_through_failures_and_across_replicas(db: Db) {
    let first = Hook::new(&db, schemes::zeroxpay_webhook());
    let second = first.replica(&db);
    notify(&first, "a", "Pending").await;
    let mut handler = first.start();
    let running = handler.next().await;
    let stopping = tokio::spawn(handler.workers.shutdown());

    let mut handler = second.start();
    notify(&second, "a", "Done").await;
    notify(&first, "a", "Verified").await;
    running.fail("not yet");
    stopping.await.unwrap();
    notify(&second, "b", "Pending").await;
    for expected in ["b Pending", "a Pending", "a Done", "a Verified"] {
        let call = handler.next().await;
        assert_eq!(name(&call), expected);
        assert!(handler.is_idle());
        call.succeed();
        first.rig.pass_seconds(2);
    }
}

async fn a_dead_letter_lets_the_next_go_and_is_then_only_run_by_force(db: Db) {
    let hook = Hook::new(&db, schemes::zeroxpay_webhook());
    for status in ["Pending", "Done", "Verified"] {
        notify(&hook, "a", status).await;
    }
    let mut handler = hook.start();
    handler.next().await.fail(HandlerError::never_retry("no"));
    let mut running = handler.next().await;
    hook.until_states(&[Dead, Pending, Pending]).await;
    let id = hook.entries().await.remove(0).id;
    for _while_the_next_runs_and_after_it in 0..2 {
        assert!(hook.entries().await[0].is_overtaken);
        assert_eq!(hook.inbox.retry_dead(None).await.unwrap(), 0);
        assert!(!hook.inbox.retry(&id).await.unwrap());
        let resent = r#"{"id":"a","kind":"Replenish","status":"Pending","to":{"n":1}}"#;
        assert_eq!(hook.post(resent).await.code(), "duplicate-delivery");
        assert_eq!(hook.entries().await[0].state, Dead);
        if name(&running) == "a Done" {
            running.succeed();
            running = handler.next().await;
        }
    }
    // Even by force, it waits for the one that is running.
    assert!(hook.inbox.replay(&id).await.unwrap());
    notify(&hook, "b", "Pending").await;
    assert_eq!([&running, &handler.next().await].map(name), ["a Verified", "b Pending"]);
    running.succeed();
    assert_eq!(name(&handler.next().await), "a Pending");
}

async fn dead_letters_that_nothing_has_passed_are_retried_in_order(db: Db) {
    let hook = Hook::new(&db, schemes::zeroxpay_webhook());
    let mut handler = hook.start();
    for status in ["Pending", "Done"] {
        notify(&hook, "a", status).await;
        handler.next().await.fail(HandlerError::never_retry("no"));
    }
    hook.until_states(&[Dead, Dead]).await;
    assert_eq!(hook.inbox.retry_dead(None).await.unwrap(), 2);
    for expected in ["a Pending", "a Done"] {
        let call = handler.next().await;
        assert!(name(&call) == expected && handler.is_idle());
        call.succeed();
    }
}

async fn an_unknown_outcome_holds_its_key_whatever_an_operator_presses(db: Db) {
    let hook = Hook::new(&db, schemes::zeroxpay_webhook()).with(|it| it.retry([Duration::ZERO]));
    let mut handler = hook.start();
    notify(&hook, "a", "Pending").await;
    notify(&hook, "a", "Done").await;
    for (attempt, other) in [(1, "b"), (2, "c")] {
        let call = handler.next().await;
        assert_eq!((&*name(&call), call.delivery.attempt()), ("a Pending", attempt));
        call.fail(HandlerError::outcome_unknown(format!("timeout {attempt}")));
        let error = Some(format!("timeout {attempt}"));
        until("it is held", async || hook.entries().await[0].last_error == error).await;
        hook.inbox.retry(&hook.entries().await[0].id).await.unwrap();
        hook.rig.pass_seconds(20);
        notify(&hook, other, "Pending").await;
        let call = handler.next().await;
        assert_eq!(name(&call), format!("{other} Pending"));
        call.succeed();
        until("it is done", async || hook.entries().await.pop().unwrap().state == Done).await;
        assert!(handler.is_idle());
        hook.rig.pass_seconds(600);
    }
    // Its waits are used up, but it died only when its hold was over.
    assert_eq!(name(&handler.next().await), "a Done");
    assert_eq!(hook.entries().await[0].state, Dead);
}

async fn deleting_the_first_lets_the_next_go(db: Db) {
    let hook =
        Hook::new(&db, schemes::zeroxpay_webhook()).with(|it| it.retry([Duration::from_secs(9)]));
    notify(&hook, "a", "Pending").await;
    notify(&hook, "a", "Done").await;
    let mut handler = hook.start();
    handler.next().await.fail("not yet");
    assert!(hook.inbox.delete(&hook.until_failed(1).await.id).await.unwrap());
    handler.next().await.succeed();
    hook.until_states(&[Done]).await;
}

async fn an_endpoint_can_choose_its_own_key_or_none(db: Db) {
    let mut hook = Hook::new(&db, schemes::zeroxpay_webhook());
    let by_status = |request: &http::Request<axum::body::Bytes>| {
        Some(str::from_utf8(request.body()).ok()?.contains("Done").to_string())
    };
    for (endpoint, runnable) in [
        (hook.inbox.endpoint("member").order_by(["to.n"]), 1),
        (hook.inbox.endpoint("absent").order_by(["id", "absent"]), 4),
        (hook.inbox.endpoint("none").unordered(), 4),
        (hook.inbox.endpoint("custom").order_with(by_status), 2),
        (hook.inbox.endpoint("scheme"), 3),
    ] {
        hook = hook.with(|_| endpoint);
        for (id, status) in [("a", "Pending"), ("a", "Done"), ("b", "Done"), ("c", "Done")] {
            notify(&hook, id, status).await;
        }
        let latest = hook.entries().await.into_iter().rev().take(4);
        assert_eq!(
            latest.filter(|it| it.next_attempt.is_some()).count(),
            runnable,
            "{:?}",
            hook.endpoint
        );
    }
}
