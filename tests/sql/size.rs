//! The limits on what an inbox holds.

use std::time::Duration;

use waxseal::inbox::Delivery;
use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::schemes;

use crate::database::{Db, until};
use crate::hook::Hook;
use crate::support::send;

on_both! {
    a_full_endpoint_refuses_until_deliveries_are_done,
    copies_of_one_delivery_are_flagged_and_cannot_fill_it,
    copies_that_are_done_make_room_for_more,
    finished_deliveries_go_when_their_time_is_up_and_dead_letters_stay,
}

fn large(id: usize) -> String {
    format!(r#"{{"id":"{id}","text":"{}"}}"#, "x".repeat(9000))
}

async fn a_full_endpoint_refuses_until_deliveries_are_done(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.max_size(30_000).concurrency(1));
    for (id, expected) in [(1, "ok"), (2, "ok"), (3, "ok"), (4, "inbox-full")] {
        assert_eq!(hook.post(large(id)).await.code(), expected);
    }
    let reply = hook.post(large(4)).await;
    assert_eq!((reply.status, reply.header("retry-after")), (503, "30"));
    let other = Hook { endpoint: hook.inbox.endpoint("other"), ..hook.replica(&db) };
    assert_eq!(other.with(|it| it.max_size(30_000)).post(large(4)).await.code(), "ok");

    let mut handler = hook.start();
    for _ in 0..2 {
        handler.next().await.succeed();
    }
    hook.until_states(&[Done, Done, Pending, Pending]).await;
    // Neither a duplicate nor a body that could never fit has anything deleted.
    assert_eq!(hook.post(large(1)).await.code(), "duplicate-delivery");
    assert_eq!(hook.post("x".repeat(40_000)).await.code(), "inbox-full");
    assert_eq!(hook.entries().await.len(), 4);
    assert_eq!(hook.post(large(4)).await.code(), "ok");
    let left = hook.entries().await.into_iter().filter_map(|entry| entry.sender_id);
    assert_eq!(left.collect::<String>(), "2344");
    assert_eq!(hook.post(large(1)).await.code(), "duplicate-delivery");
}

async fn copies_of_one_delivery_are_flagged_and_cannot_fill_it(db: Db) {
    for (name, size, body, most) in
        [("few", 250_000, large(1), 4), ("many", 1 << 30, "{}".into(), 101)]
    {
        let hook = Hook::new(&db, schemes::github());
        let endpoint = hook.inbox.endpoint(name).max_size(size);
        let hook = hook.with(|_| endpoint);
        let (captured, mut stored) = (hook.rig.post(body), 0);
        for _ in 0..10 {
            let replies =
                futures_util::future::join_all((0..30).map(|_| send(&hook.app, &captured)));
            let replies = replies.await;
            assert!(replies.iter().all(|it| matches!(it.code(), "ok" | "inbox-full")));
            stored += replies.iter().filter(|reply| reply.status == 200).count();
        }
        assert_eq!(stored, most);
        assert_eq!(hook.post(large(2)).await.code(), "ok");
        let mut handler = hook.with(|it| it.concurrency(1)).start();
        let first = handler.next().await;
        let (id, is_flagged) =
            (first.delivery.id().to_owned(), first.delivery.verified().seen_before());
        first.succeed();
        let copy = handler.next().await.delivery;
        assert!(!is_flagged && copy.verified().seen_before() && copy.id() != id);
    }
}

async fn copies_that_are_done_make_room_for_more(db: Db) {
    let hook = Hook::new(&db, schemes::github()).with(|it| it.max_size(250_000));
    let _workers = hook.endpoint.start_workers(async |_| Ok(())).unwrap();
    for count in 1..=10 {
        assert_eq!(hook.post(large(1)).await.code(), "ok");
        hook.until_states(&vec![Done; count.min(4)]).await;
    }
    let size = hook.inbox.backlogs().await.unwrap()[0].size as i64;
    assert_eq!(
        size,
        hook.pool.numbers("SELECT size FROM waxseal_finished").await.iter().sum::<i64>()
    );
}

async fn finished_deliveries_go_when_their_time_is_up_and_dead_letters_stay(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.keep_done(Duration::from_secs(3600)));
    let workers =
        hook.endpoint.start_workers(async |it: Delivery| it.json::<serde_json::Value>().map(drop));
    assert_eq!(hook.post("not JSON").await.code(), "ok");
    futures_util::future::join_all((0..700).map(|id| hook.event(id))).await;
    until("all are handled", async || hook.inbox.backlogs().await.unwrap()[0].pending == 0).await;
    hook.rig.pass_seconds(1800);
    hook.event("younger").await;
    until("it is handled", async || hook.inbox.backlogs().await.unwrap()[0].pending == 0).await;
    workers.unwrap().shutdown().await;
    hook.rig.pass_seconds(1800);
    hook.until_states(&[Dead, Done]).await;
    for (table, rows) in
        [("waxseal_deliveries", 2), ("waxseal_attempts", 1), ("waxseal_receipts", 702)]
    {
        assert_eq!(hook.pool.count(table).await, rows);
    }
}
