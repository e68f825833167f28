//! Many keys on one endpoint.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::inbox::{Delivery, Filter, HandlerError, State};
use waxseal::{Key, KeyLookup, Rate, schemes};

use crate::database::{Db, until};
use crate::hook::Hook;
use crate::support::{Reply, Rig, SECRET, secret, send};

on_both! {
    keys_take_turns_behind_a_backlog,
    more_keys_than_one_look_reads_all_get_a_turn,
    one_keys_failures_hold_no_other_off,
    one_key_uses_up_neither_anothers_room_nor_its_history,
    a_handler_gets_its_keys_scopes_and_data,
}

/// Every tenant has the same secret, unless its name begins with `gone`.
pub fn keys() -> KeyLookup {
    KeyLookup::by_path_param("tenant", async |id: String| {
        let key = Key::new(&id, secret(SECRET)).with_scopes(["a b"]).with_data(id.len());
        Ok::<_, Infallible>(Some(key).filter(|_| !id.starts_with("gone")))
    })
}

fn shared(hook: Hook) -> Hook {
    let receiver = hook
        .endpoint
        .receiver(hook.rig.builder().keys(keys().cached(Duration::from_secs(60), 999)));
    Hook { app: Router::new().route_service("/{tenant}", receiver.unwrap()), ..hook }
}

async fn post(hook: &Hook, tenant: &str, id: usize, size: usize) -> Reply {
    let body = format!(r#"{{"id":"{id}","text":"{}"}}"#, "x".repeat(size));
    let request =
        crate::support::from_peer(hook.rig.sign("POST", &format!("/{tenant}"), body), "192.0.2.1");
    send(&hook.app, &request).await
}

async fn count(hook: &Hook, tenant: &str, state: State) -> u64 {
    hook.inbox.count(&Filter::default().key_id(tenant).state(state)).await.unwrap().total()
}

async fn keys_take_turns_behind_a_backlog(db: Db) {
    let hook = shared(Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(4)));
    // The quiet key is neither among the oldest nor among the newest.
    for (tenant, ids) in [("busy", 0..300), ("quiet", 0..1), ("other", 0..30), ("busy", 300..600)] {
        join_all(ids.map(|id| post(&hook, tenant, id, 1))).await;
        hook.rig.pass_seconds(1);
    }
    let (mut handler, mut order) = (hook.start(), Vec::new());
    for _ in 0..45 {
        let call = handler.next().await;
        order.push(call.delivery.verified().key_id().to_owned());
        call.succeed();
    }
    assert!(order[..10].contains(&"quiet".into()), "{order:?}");
    assert!((17..=26).contains(&order.iter().filter(|it| *it == "other").count()), "{order:?}");
}

async fn more_keys_than_one_look_reads_all_get_a_turn(db: Db) {
    let hook = shared(Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(2)));
    for tenant in 0..40 {
        let tenant = format!("t{tenant}");
        join_all((0..12).map(|id| post(&hook, &tenant, id, 1))).await;
    }
    let (mut handler, mut served) = (hook.start(), std::collections::HashSet::new());
    for _ in 0..80 {
        let call = handler.next().await;
        served.insert(call.delivery.verified().key_id().to_owned());
        call.succeed();
    }
    assert_eq!(served.len(), 40);
}

async fn one_keys_failures_hold_no_other_off(db: Db) {
    let hook = shared(Hook::new(&db, schemes::stripe()));
    join_all((0..200).map(|id| post(&hook, "broken", id, 1))).await;
    let handle = async |it: Delivery| {
        if it.verified().key_id() == "broken" { Err("no".into()) } else { Ok(()) }
    };
    drop(hook.endpoint.start_workers(handle).unwrap());
    until("it is held off", async || hook.pool.count("waxseal_attempts").await >= 32).await;
    post(&hook, "sound", 1, 1).await;
    hook.until_counted(Done, 1).await;
}

async fn one_key_uses_up_neither_anothers_room_nor_its_history(db: Db) {
    let hook = shared(Hook::new(&db, schemes::stripe()).with(|it| it.max_size(200_000)));
    let handle = async |it: Delivery| match it.verified().key_id() {
        "dying" => Err(HandlerError::never_retry("no")),
        _ => Ok(()),
    };
    let workers = hook.endpoint.start_workers(handle).unwrap();
    for (tenant, ids) in [("quiet", 0..2), ("dying", 0..30), ("busy", 0..40)] {
        for id in ids {
            assert_eq!(post(&hook, tenant, id, 9000).await.code(), "ok");
            hook.until_counted(Pending, 0).await;
        }
    }
    workers.shutdown().await;
    let mut codes = Vec::new();
    for id in 0..30 {
        codes.push(post(&hook, "stuck", id, 9000).await.code());
    }
    assert_eq!((codes[9], codes[10], codes[29]), ("ok", "inbox-full", "inbox-full"));
    assert_eq!(post(&hook, "quiet", 2, 9000).await.code(), "ok");
    hook.inbox.check().await.unwrap();
    assert_eq!([count(&hook, "quiet", Done).await, count(&hook, "dying", Dead).await], [2, 30]);
    assert!(count(&hook, "busy", Done).await < 10);

    let erased = hook.inbox.delete_all(&Filter::default().key_id("stuck")).await.unwrap();
    assert_eq!((erased.changed, post(&hook, "stuck", 99, 9000).await.code()), (10, "ok"));
}

async fn a_handler_gets_its_keys_scopes_and_data(db: Db) {
    let hook = shared(Hook::new(&db, schemes::stripe()));
    post(&hook, "acme", 1, 1).await;
    let delivery = hook.start().next().await.delivery;
    assert_eq!(
        (delivery.verified().scopes(), delivery.verified().data()),
        (&["a b".to_owned()][..], Some(&4_usize))
    );
}

#[tokio::test]
async fn removed_tenants_turn_no_live_one_away_and_the_log_names_them() {
    let (db, logs) = (Db::sqlite(), crate::support::logs::Logs::capture());
    let hook = Hook::new(&db, schemes::stripe());
    let verify = hook
        .rig
        .builder()
        .keys(keys().cached(Duration::from_secs(60), 999))
        .failure_budget(Rate::per_hour(5));
    let hook = Hook {
        app: Router::new().route_service("/{tenant}", hook.endpoint.receiver(verify).unwrap()),
        ..hook
    };
    for tenant in 0..500 {
        assert_eq!(post(&hook, &format!("gone{tenant}"), 1, 1).await.code(), "bad-signature");
    }
    assert_eq!(post(&hook, "live", 1, 1).await.code(), "ok");
    assert!(logs.text().contains(r#"tenant="gone499""#));
}

#[test]
fn a_limit_that_would_lose_events_is_named_at_the_start() {
    let rate = Rate::per_second(1);
    for scheme in [schemes::github(), schemes::stripe()] {
        let builder = || Rig::new(scheme.clone()).builder();
        for (setting, builder) in [
            ("signed_rate", builder().signed_rate(rate)),
            ("failure_budget", builder().failure_budget(rate)),
            ("limit_unknown", builder().keys(keys().limit_unknown(rate))),
            ("keys", builder().tier("a", rate).keys(crate::support::key().with_tier("a"))),
        ] {
            let layer = builder.build().unwrap();
            let named = layer.warnings().first().and_then(|it| it.setting());
            assert_eq!(named, (scheme.name() == "github").then_some(setting));
        }
    }
}
