//! One filter for listing, counting, retrying, replaying and deleting.

use std::time::Duration;

use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::inbox::{Delivery, Filter, HandlerError};
use waxseal::schemes;

use crate::database::{Db, until};
use crate::hook::Hook;
use crate::support::logs::Logs;

on_both! {
    each_condition_selects_the_same_for_a_list_and_a_count,
    pages_follow_a_cursor_even_if_their_last_is_deleted,
    a_stale_retry_never_runs_a_delivery_that_is_done,
    a_replay_is_marked_and_paced,
    a_resent_dead_letter_runs_again_and_an_id_is_remembered_for_a_year,
}

async fn each_condition_selects_the_same_for_a_list_and_a_count(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    for (id, kind, text) in [
        ("in_1", "invoice.paid", "Ann"),
        ("in_12", "invoice.sent", "ann"),
        ("ch_1", "Invoice_x", "100%"),
    ] {
        assert_eq!(
            hook.post(format!(r#"{{"id":"{id}","type":"{kind}","to":"{text}"}}"#)).await.code(),
            "ok"
        );
    }
    // These push the three out of the newest deliveries, which are searched in another way.
    for is_old in [false, true] {
        let (all, first) = (
            Filter::default,
            hook.inbox.list(&Filter::default().id("in_1")).await.unwrap().remove(0),
        );
        for (filter, expected) in [
            (all().event("invoice.paid"), "in_1"),
            (all().event("invoice.*"), "in_12 in_1"),
            (all().event("*_x"), "ch_1"),
            (all().event("invoice_*"), ""),
            (all().event("invoice.?aid*"), ""),
            (all().id_start("in_1"), "in_12 in_1"),
            (all().id_start(&first.id[..9]), "in_1"),
            (all().id_start(""), ""),
            (all().contains("Ann"), "in_1"),
            (all().contains("0%"), "ch_1"),
            (all().contains("ann").event("invoice.*").key_id("app-1").endpoint("hook"), "in_12"),
            (all().key_id("other"), ""),
            (all().key_id("app-1").event("Invoice_x"), "ch_1"),
        ] {
            let listed =
                hook.inbox.list(&filter).await.unwrap().into_iter().filter_map(|it| it.sender_id);
            assert_eq!(listed.collect::<Vec<_>>().join(" "), expected, "{filter:?}");
            let counts = hook.inbox.count(&filter).await.unwrap();
            assert_eq!(
                [counts.pending, counts.done][usize::from(is_old)],
                expected.split_whitespace().count() as u64
            );
        }
        if !is_old {
            drop(hook.endpoint.start_workers(async |_| Ok(())).unwrap());
            hook.events(0..2100).await;
            hook.until_counted(Done, 2103).await;
        }
    }
    assert!(Filter::default().contains("a").scans() && !Filter::default().event("a*").scans());
}

async fn pages_follow_a_cursor_even_if_their_last_is_deleted(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    for id in 0..5 {
        hook.event(id).await;
    }
    let (mut cursor, mut seen) = (None, String::new());
    for has_next in [true, true, false] {
        let page = hook.inbox.page(&Filter::default().limit(2).cursor(cursor)).await.unwrap();
        let json = serde_json::to_value(&page).unwrap();
        assert_eq!(
            [&json["entries"][0]["state"], &json["entries"][0]["received_at"]],
            ["pending", "2023-11-14T22:13:20.000Z"]
        );
        seen.extend(page.entries.iter().filter_map(|it| it.sender_id.clone()));
        hook.inbox.delete(&page.entries.last().unwrap().id).await.unwrap();
        cursor = page.next;
        assert_eq!(cursor.is_some(), has_next);
    }
    assert_eq!(seen, "43210");
    let error = hook.inbox.page(&Filter::default().cursor(Some("abc"))).await.unwrap_err();
    assert!(error.to_string().contains("cursor"));
}

async fn a_stale_retry_never_runs_a_delivery_that_is_done(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    let id = hook.entries().await.remove(0).id;
    drop(hook.endpoint.start_workers(async |_| Ok(())).unwrap());
    hook.until_states(&[Done]).await;
    assert!(!hook.inbox.retry(&id).await.unwrap());
    assert_eq!(hook.inbox.retry_all(&Filter::default()).await.unwrap().left, 1);
    assert_eq!(hook.entries().await[0].state, Done);
}

async fn a_replay_is_marked_and_paced(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.pool.run("CREATE TABLE credits (replays BIGINT)").await;
    let pool = hook.pool.clone();
    let credit = move |it: Delivery| {
        let (pool, sql) = (pool.clone(), format!("INSERT INTO credits VALUES ({})", it.replays()));
        async move { pool.commit(&it, sql, std::future::ready(Ok(()))).await }
    };
    drop(hook.endpoint.start_workers(credit).unwrap());
    hook.events(0..30).await;
    hook.until_counted(Done, 30).await;
    let size = hook.inbox.backlogs().await.unwrap()[0].size;
    assert_eq!(hook.inbox.replay_all(&Filter::default().state(Done)).await.unwrap().changed, 30);
    for (millis, done) in [(95, 10), (200, 30)] {
        hook.rig.clock.advance(Duration::from_millis(millis));
        hook.until_counted(Done, done).await;
        assert_eq!(hook.pool.count("credits WHERE replays = 1").await, done as i64);
    }
    let backlog = hook.inbox.backlogs().await.unwrap().remove(0);
    assert_eq!((backlog.size, backlog.fill), (size, Some(0.0)));
}

async fn a_resent_dead_letter_runs_again_and_an_id_is_remembered_for_a_year(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let mut handler = hook.start();
    hook.event(1).await;
    let id = hook.entries().await.remove(0).id;
    for days in [0, 8] {
        handler.next().await.fail(HandlerError::never_retry("no"));
        hook.until_states(&[Dead]).await;
        hook.rig.pass_seconds(days * 86_400);
        assert_eq!(hook.post(r#"{"id":"1"}"#).await.status, 200);
        assert_eq!(hook.entries().await[0].state, Pending);
    }
    let call = handler.next().await;
    assert_eq!(call.delivery.id(), id);
    call.succeed();
    hook.until_states(&[Done]).await;
    hook.rig.pass_seconds(300 * 86_400);
    hook.until_states(&[]).await;
    assert_eq!(hook.post(r#"{"id":"1"}"#).await.code(), "duplicate-delivery");
}

#[tokio::test]
async fn a_deletion_shows_in_every_replicas_log_without_the_text_that_was_erased() {
    let (db, logs) = (Db::sqlite(), Logs::capture());
    let hook = Hook::new(&db, schemes::stripe());
    hook.event("ann@shop.example").await;
    let operator = hook.replica(&db).inbox.acting_as("bo");
    assert_eq!(operator.delete_all(&Filter::default().contains("ann@")).await.unwrap().changed, 1);
    let line = r#"action="delete" actor="bo" deliveries=1 selection="contains=[hidden]""#;
    until("both have logged it", async || logs.text().matches(line).count() == 2).await;
    assert!(!logs.text().contains("ann@"));
}
