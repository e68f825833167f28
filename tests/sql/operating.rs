//! An operator's calls.

use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::inbox::{Delivery, Filter, HandlerError};
use waxseal::schemes;

use crate::database::{Db, until};
use crate::hook::Hook;

on_both! {
    a_list_is_filtered_and_paged,
    a_list_is_searched_by_id_and_time,
    dead_and_done_deliveries_run_again_with_their_history,
    all_dead_letters_are_retried_once,
    a_deleted_delivery_stays_a_duplicate,
    a_delivery_is_a_duplicate_for_as_long_as_it_is_kept,
}

async fn a_list_is_filtered_and_paged(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(1));
    for id in 1..=5 {
        hook.event(id).await;
    }
    let mut handler = hook.start();
    handler.next().await.succeed();
    handler.next().await.fail(HandlerError::never_retry("no"));
    hook.until_states(&[Done, Dead, Pending, Pending, Pending]).await;
    let (all, entries) = (Filter::default, hook.entries().await);
    for (filter, expected) in [
        (all().limit(2), "54"),
        (all().limit(2).before(&entries[3]), "32"),
        (all().state(Pending).endpoint("hook"), "543"),
        (all().state(Dead), "2"),
        (all().state(Done), "1"),
        (all().endpoint("hook' OR '1' = '1"), ""),
    ] {
        let listed = hook.inbox.list(&filter).await.unwrap().into_iter();
        assert_eq!(
            listed.filter_map(|it| it.sender_id).collect::<String>(),
            expected,
            "{filter:?}"
        );
    }
    assert_eq!(entries[1].last_error.as_deref(), Some("no"));
    let backlog = hook.inbox.backlogs().await.unwrap().remove(0);
    assert_eq!((&*backlog.endpoint, backlog.pending, backlog.dead), ("hook", 3, 1));
}

async fn a_list_is_searched_by_id_and_time(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    for id in ["a", "ab", "A", "a_", "b"] {
        hook.event(id).await;
        hook.rig.pass_seconds(10);
    }
    let (all, entries) = (Filter::default, hook.entries().await);
    let at = |index: usize| Some(entries[index].received_at);
    assert!(hook.inbox.delete(&entries[3].id).await.unwrap());
    for (filter, expected) in [
        (all().id("a"), "a"),
        (all().id("a%"), ""),
        (all().id(&entries[1].id), "ab"),
        (all().id("a").state(Dead), ""),
        (all().received(at(1), None), "b A ab"),
        (all().received(None, at(2)), "ab a"),
        (all().received(at(2), at(3)), "A"),
        (all().received(at(3), at(4)), ""),
        (all().received(at(4), at(0)), ""),
        (all().received(at(1), at(4)).state(Pending).before(&entries[2]), "ab"),
    ] {
        let listed = hook.inbox.list(&filter).await.unwrap().into_iter();
        let ids: Vec<_> = listed.filter_map(|it| it.sender_id).collect();
        assert_eq!(ids.join(" "), expected, "{filter:?}");
    }
}

async fn dead_and_done_deliveries_run_again_with_their_history(db: Db) {
    let hook =
        Hook::new(&db, schemes::stripe()).with(|it| it.retry([std::time::Duration::from_secs(9)]));
    hook.event(1).await;
    let (mut handler, id) = (hook.start(), hook.entries().await.remove(0).id);
    for round in 0..2 {
        handler.next().await.fail("first");
        hook.until_failed(2 * round + 1).await;
        hook.rig.pass_seconds(11);
        handler.next().await.fail("second");
        hook.until_states(&[Dead]).await;
        assert!(hook.inbox.retry(&format!(" \"{}\"\n", id.to_uppercase())).await.unwrap());
    }
    handler.next().await.fail("third");
    hook.until_failed(5).await;
    assert!(hook.inbox.retry(&id).await.unwrap());
    handler.next().await.succeed();
    hook.until_states(&[Done]).await;
    assert!(hook.inbox.replay(&id).await.unwrap());
    let running = handler.next().await;
    assert_eq!(running.delivery.attempt(), 7);
    assert_eq!(hook.inbox.show(&id).await.unwrap().unwrap().attempts.len(), 6);
    for unknown in ["", "evt_1", &"0".repeat(32)] {
        assert!(hook.inbox.show(unknown).await.unwrap().is_none());
        assert!(
            !hook.inbox.retry(unknown).await.unwrap() && !hook.inbox.delete(unknown).await.unwrap()
        );
    }
}

async fn all_dead_letters_are_retried_once(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let _workers = hook.endpoint.start_workers(async |it: Delivery| it.json()).unwrap();
    futures_util::future::join_all((0..600).map(|id| hook.event(id))).await;
    let all_dead = async || hook.inbox.backlogs().await.unwrap()[0].dead == 600;
    until("all are dead", all_dead).await;
    hook.rig.pass_seconds(1);
    assert_eq!(hook.inbox.retry_dead(Some("other")).await.unwrap(), 0);
    assert_eq!(hook.inbox.retry_dead(Some("hook")).await.unwrap(), 600);
    until("all are dead again", all_dead).await;
    assert!(hook.entries().await.iter().all(|entry| entry.attempts == 2));
}

async fn a_deleted_delivery_stays_a_duplicate(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    let call = hook.start().next().await;
    let id = call.delivery.id().to_owned();
    assert!(hook.inbox.delete(&id).await.unwrap_err().to_string().contains("being handled"));
    call.succeed();
    hook.until_states(&[Done]).await;
    assert!(hook.inbox.delete(&id).await.unwrap());
    assert_eq!(hook.post(r#"{"id":"1"}"#).await.code(), "duplicate-delivery");
    assert_eq!(hook.inbox.backlogs().await.unwrap()[0].size, 0);
}

async fn a_delivery_is_a_duplicate_for_as_long_as_it_is_kept(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    hook.rig.pass_seconds(6 * 86_400);
    assert_eq!(hook.post(r#"{"id":"1"}"#).await.code(), "duplicate-delivery");
}
