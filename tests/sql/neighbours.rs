//! How the workers treat a handler that is down, slow or limited.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use waxseal::inbox::State::{Done, Pending};
use waxseal::inbox::{Delivery, HandlerError, WaitsFor};
use waxseal::{Clock, Rate, schemes};

use crate::database::{Db, until};
use crate::hook::{Handler, Hook};

on_both! {
    a_handler_that_is_down_is_probed_and_the_backlog_follows_its_first_success,
    retry_after_is_obeyed_up_to_an_hour,
    one_bad_delivery_stops_no_other,
    attempts_start_at_the_endpoints_rate_across_replicas,
    a_fresh_delivery_does_not_wait_behind_a_whole_backlog,
    deliveries_that_hang_do_not_block_the_endpoint,
    workers_that_replace_each_other_share_one_concurrency,
    large_bodies_share_one_bound,
    a_paused_endpoint_takes_deliveries_and_starts_none,
    a_shutdown_with_a_deadline_stops_all_workers_and_uses_no_retry,
    a_delivery_that_has_lost_two_workers_runs_alone,
}

async fn a_handler_that_is_down_is_probed_and_the_backlog_follows_its_first_success(db: Db) {
    let hook =
        Hook::new(&db, schemes::stripe()).with(|it| it.retry([Duration::from_secs(4 * 3600); 9]));
    hook.events(0..300).await;
    let (is_up, attempts) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let (up, counted) = (is_up.clone(), attempts.clone());
    let handler = move |_| {
        counted.fetch_add(1, SeqCst);
        std::future::ready(if up.load(SeqCst) { Ok(()) } else { Err("down".into()) })
    };
    drop(hook.endpoint.start_workers(handler).unwrap());
    let is_quiet =
        async || hook.pool.count("waxseal_attempts").await == attempts.load(SeqCst) as i64;
    for _ in 0..5 {
        let before = attempts.load(SeqCst);
        hook.rig.pass_seconds(20);
        until("it is probed", async || attempts.load(SeqCst) > before && is_quiet().await).await;
    }
    assert!(attempts.load(SeqCst) < 80, "{attempts:?}");
    is_up.store(true, SeqCst);
    hook.rig.pass_seconds(20);
    // The clock stands from here on, hours before the retries of those that have failed.
    hook.until_counted(Done, 300).await;
}

async fn retry_after_is_obeyed_up_to_an_hour(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let mut handler = hook.start();
    hook.event(1).await;
    for (attempt, asked, expected) in [(1, 120, 120), (2, 86_400, 3600)] {
        handler.next().await.fail(HandlerError::retry_after(Duration::from_secs(asked), "429"));
        let entry = hook.until_failed(attempt).await;
        let wait = entry.next_attempt.unwrap().duration_since(hook.rig.clock.now()).unwrap();
        assert_eq!((wait.as_secs(), entry.waits_for), (expected, Some(WaitsFor::Retry)));
        hook.rig.clock.advance(wait);
    }
}

async fn one_bad_delivery_stops_no_other(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.retry([Duration::ZERO; 100]));
    let handle =
        async |it: Delivery| if it.body().ends_with(b"bad\"}") { Err("no".into()) } else { Ok(()) };
    drop(hook.endpoint.start_workers(handle).unwrap());
    hook.event("bad").await;
    until("it has failed often", async || hook.entries().await[0].attempts > 50).await;
    hook.events(0..50).await;
    hook.until_counted(Done, 50).await;
}

async fn attempts_start_at_the_endpoints_rate_across_replicas(db: Db) {
    let limited = |hook: Hook| hook.with(|it| it.rate(Rate::per_second(5)));
    let hook = limited(Hook::new(&db, schemes::stripe()));
    hook.events(0..20).await;
    for replica in [&hook, &limited(hook.replica(&db))] {
        drop(replica.endpoint.start_workers(async |_| Ok(())).unwrap());
    }
    for count in 1..=5 {
        hook.until_counted(Done, count).await;
        assert_eq!(hook.entries().await.iter().map(|it| it.attempts).sum::<u64>(), count);
        hook.rig.clock.advance(Duration::from_millis(200));
    }
}

async fn a_fresh_delivery_does_not_wait_behind_a_whole_backlog(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(1));
    hook.events(0..400).await;
    let mut handler = hook.start();
    let mut call = handler.next().await;
    hook.rig.pass_seconds(5);
    hook.event("fresh").await;
    for _ in 0..6 {
        call.succeed();
        call = handler.next().await;
        if call.field("id") == "fresh" {
            return;
        }
    }
    panic!("it still waits");
}

async fn deliveries_that_hang_do_not_block_the_endpoint(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let (mut handler, mut hanging) = (hook.start(), Vec::new());
    hook.events(0..32).await;
    for _ in 0..32 {
        hanging.push(handler.next().await);
    }
    hook.event("good").await;
    assert!(handler.is_idle());
    hook.rig.pass_seconds(11);
    assert_eq!(handler.next().await.field("id"), "good");
}

async fn workers_that_replace_each_other_share_one_concurrency(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(2));
    hook.events(0..3).await;
    let mut old = hook.start();
    let [first, _second] = [old.next().await, old.next().await];
    let mut stopping = std::pin::pin!(old.workers.shutdown());
    assert!(futures_util::FutureExt::now_or_never(&mut stopping).is_none());
    let mut new = hook.start();
    hook.event(3).await;
    assert_eq!(hook.entries().await.iter().map(|it| it.attempts).sum::<u64>(), 2);
    first.succeed();
    let _third = new.next().await;
    hook.until_counted(Done, 1).await;
    assert!(new.is_idle());
}

async fn large_bodies_share_one_bound(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let verify = hook.rig.builder().buffer_limit(waxseal::BufferLimit::new(20 << 20));
    let app = axum::Router::new().fallback_service(hook.endpoint.receiver(verify).unwrap());
    for id in 0..8 {
        let large = format!(r#"{{"id":"{id}","text":"{}"}}"#, "x".repeat(1 << 20));
        assert_eq!(crate::support::code(&app, &hook.rig.post(large)).await, "ok");
    }
    hook.event("small").await;
    let (mut handler, mut calls) = (hook.start(), Vec::new());
    while calls.last().is_none_or(|it: &crate::hook::Call| it.field("id") != "small") {
        calls.push(handler.next().await);
    }
    assert!(calls.len() <= 3, "{}", calls.len());
    calls.drain(..).for_each(|call| call.succeed());
    let _rest = tokio::spawn(async move {
        loop {
            handler.next().await.succeed();
        }
    });
    hook.until_counted(Done, 9).await;
}

async fn a_paused_endpoint_takes_deliveries_and_starts_none(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let operator = hook.replica(&db).inbox;
    operator.pause("hook").await.unwrap();
    let mut handler = hook.start();
    hook.event(1).await;
    let other = Hook { endpoint: hook.inbox.endpoint("other"), ..hook.replica(&db) }.with(|it| it);
    other.event(2).await;
    Handler::start(&other.endpoint).next().await.succeed();
    hook.until_states(&[Pending, Done]).await;
    let entry = hook.entries().await.remove(0);
    assert_eq!((entry.attempts, entry.waits_for), (0, Some(WaitsFor::Resume)));
    assert!(hook.inbox.backlogs().await.unwrap()[0].paused_since.is_some());
    hook.rig.pass_seconds(60);
    operator.resume("hook").await.unwrap();
    assert_eq!(handler.next().await.field("id"), "1");
}

async fn a_shutdown_with_a_deadline_stops_all_workers_and_uses_no_retry(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.retry([]));
    let (mut handler, _other) = (hook.start(), Handler::start(&hook.inbox.endpoint("other")));
    hook.event(1).await;
    let mut call = handler.next().await;
    assert!(!hook.inbox.shutdown(Duration::from_millis(1)).await);
    call.answer.closed().await;
    hook.until_failed(1).await;
    hook.rig.pass_seconds(2);
    let mut handler = hook.start();
    handler.next().await.succeed();
    assert!(hook.inbox.shutdown(Duration::from_secs(60)).await);
    assert_eq!(hook.entries().await[0].state, Done);
}

async fn a_delivery_that_has_lost_two_workers_runs_alone(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.events(0..3).await;
    hook.pool.run("UPDATE waxseal_queue SET losses = 2, state = 1").await;
    let mut handler = hook.start();
    for started in 1..=3 {
        let call = handler.next().await;
        assert_eq!(hook.entries().await.iter().map(|it| it.attempts).sum::<u64>(), started);
        call.succeed();
    }
}
