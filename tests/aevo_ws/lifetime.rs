//! What closes a connection: the authentication deadline, and a key that becomes invalid.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::SinkExt;
use tokio::time::{Instant, sleep};
use waxseal::aevo_ws::Connection;
use waxseal::{Clock, Key, KeyLookup, KeyMap, ManualClock};

use crate::support::{NOW_MS, secret};
use crate::wire::*;

#[tokio::test(start_paused = true)]
async fn a_connection_that_does_not_authenticate_is_closed_however_much_it_pings() {
    let (mut client, start) = (Client::of(&endpoint(layer())).await, Instant::now());
    sleep(Duration::from_secs(9)).await;
    assert_eq!(client.code(r#"{"op":"ping"}"#).await, "ok");
    assert_eq!(client.next().await["detail"], "The connection did not authenticate within 10s.");
    assert_eq!(client.close_code().await, 1008);
    assert_eq!(start.elapsed().as_secs(), 10);
}

#[tokio::test(start_paused = true)]
async fn one_authentic_message_lifts_the_deadline() {
    let mut client = Client::of(&endpoint(layer())).await;
    assert_eq!(client.code(signed("status", "")).await, "ok");
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(client.code(signed("status", "")).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_key_that_becomes_invalid_closes_busy_and_idle_connections() {
    type Change = fn(&KeyMap, &ManualClock);
    let changes: [(Change, &str); 3] = [
        (|keys, _| assert!(keys.revoke("alice")), "bad-signature"),
        (|keys, _| keys.insert(Key::new("alice", secret("a-new-secret"))), "bad-signature"),
        (|_, clock| clock.advance(Duration::from_secs(60)), "key-expired"),
    ];
    for (change, code) in changes {
        let clock = ManualClock::from_unix_millis(NOW_MS);
        let keys = KeyMap::from_iter([alice().with_expiry(clock.now() + Duration::from_secs(60))]);
        let endpoint = endpoint(layer().keys(keys.clone()).clock(clock.clone()));
        let (mut busy, mut idle) = (Client::of(&endpoint).await, Client::of(&endpoint).await);
        assert_eq!(busy.code(auth_by_secret()).await, "ok");
        assert_eq!(idle.code(signed("subscribe", "")).await, "ok");

        let start = Instant::now();
        change(&keys, &clock);
        assert_eq!(busy.code(STATUS).await, code);
        assert_eq!((busy.close_code().await, start.elapsed().as_secs()), (1008, 0));
        assert_eq!(idle.next().await["error"], code);
        assert_eq!((idle.close_code().await, start.elapsed().as_secs()), (1008, 5));
    }
}

#[tokio::test(start_paused = true)]
async fn a_rotation_that_keeps_the_old_secret_keeps_the_connection() {
    let keys = keys();
    let mut client = Client::logged_in(&endpoint(layer().keys(keys.clone()))).await;
    keys.insert(Key::new("alice", secret("a-new-secret")).add_secret(secret(SECRET)));
    sleep(Duration::from_secs(60)).await;
    assert_eq!(client.code(STATUS).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_lost_scope_closes_the_connection_even_if_the_client_signs_again() {
    for signs_again in [false, true] {
        let keys = KeyMap::from_iter([alice().with_scopes(["read", "trade"])]);
        let mut client = Client::logged_in(&endpoint(layer().keys(keys.clone()))).await;
        keys.insert(alice().with_scopes(["read"]));
        if signs_again {
            assert_eq!(client.code(auth_by_secret()).await, "ok");
        }
        assert_eq!(client.next().await["error"], "missing-scope");
        assert_eq!(client.close_code().await, 1008);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unknown_tier_refuses_messages_and_keeps_the_connection() {
    let keys = keys();
    let layer = layer().keys(keys.clone()).tier("declared", waxseal::Rate::per_second(10));
    let mut client = Client::logged_in(&endpoint(layer)).await;
    keys.insert(alice().with_tier("undeclared"));
    sleep(Duration::from_secs(60)).await;
    assert_eq!(client.code(STATUS).await, "misconfigured");
    keys.insert(alice());
    assert_eq!(client.code(STATUS).await, "ok");
}

async fn push_every_second(mut connection: Connection) {
    connection.recv().await;
    while connection.send(r#"{"channel":"fills"}"#).await.is_ok() {
        sleep(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_pushed_to_a_revoked_key() {
    let keys = keys();
    let endpoint = endpoint(layer().keys(keys.clone()));
    let mut client = Client::served_by(&endpoint, push_every_second).await.unwrap();
    assert_eq!(client.ask(signed("subscribe", "")).await["channel"], "fills");
    keys.revoke("alice");
    assert_eq!(client.next().await["error"], "bad-signature");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stops_reading_is_still_cut_off() {
    let (keys, (done, mut ended)) = (keys(), tokio::sync::mpsc::unbounded_channel());
    let flood = move |mut connection: Connection| async move {
        connection.recv().await;
        while connection.send("x".repeat(100_000)).await.is_ok() {}
        done.send(Instant::now()).unwrap();
    };
    let endpoint = endpoint(layer().keys(keys.clone()));
    let (mut client, start) = (Client::served_by(&endpoint, flood).await.unwrap(), Instant::now());
    client.0.send(signed("subscribe", "").into()).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    keys.revoke("alice");
    assert_eq!((ended.recv().await.unwrap() - start).as_secs(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_fails_admits_nothing_and_says_to_try_again() {
    let is_down = Arc::new(AtomicBool::new(false));
    let seen = is_down.clone();
    let lookup = KeyLookup::new(move |_| {
        std::future::ready(if seen.load(Ordering::SeqCst) {
            Err("down")
        } else {
            Ok(Some(alice()))
        })
    });
    let mut client = Client::logged_in(&endpoint(layer().keys(lookup))).await;
    is_down.store(true, Ordering::SeqCst);
    assert_eq!(client.code(STATUS).await, "key-lookup-failed");
    assert_eq!(client.next().await["error"], "key-lookup-failed");
    assert_eq!(client.close_code().await, 1013);
}

#[tokio::test]
async fn a_handler_that_returns_has_its_last_reply_sent() {
    let once = |mut connection: Connection| async move {
        let message = connection.recv().await.unwrap();
        assert!(!format!("{message:?}").contains("private"));
        connection.reply_error(&message, "closing").await.unwrap();
    };
    let mut client = Client::served_by(&endpoint(layer()), once).await.unwrap();
    assert_eq!(client.code(signed("order", r#""private""#)).await, "closing");
    assert_eq!(client.close_code().await, 1000);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_pushed_to_a_key_that_a_cached_lookup_has_lost() {
    let is_live = Arc::new(AtomicBool::new(true));
    let seen = is_live.clone();
    let find = move |_| std::future::ready(Ok::<_, &str>(seen.load(Ordering::SeqCst).then(alice)));
    let lookup = KeyLookup::new(find).cached(Duration::from_secs(3600), 10);
    let endpoint = endpoint(layer().keys(lookup.clone()));
    let mut client = Client::served_by(&endpoint, push_every_second).await.unwrap();
    assert_eq!(client.ask(signed("subscribe", "")).await["channel"], "fills");
    is_live.store(false, Ordering::SeqCst);
    lookup.invalidate("alice");
    assert_eq!(client.next().await["error"], "bad-signature");
}
