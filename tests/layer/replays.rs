//! How an API request is identified, and how long it is remembered.

use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::routing::post;
use http::Request;
use waxseal::store::MemoryStore;
use waxseal::{Allow, Key, KeyMap, schemes};

use crate::support::handlers::Handler;
use crate::support::stores::{FlakyStore, Health};
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn of_many_copies_at_once_exactly_one_is_handled() {
    for scheme in [schemes::stasis(), schemes::hashdit(), schemes::stripe()] {
        let (rig, handler) = (Rig::new(scheme), Handler::new());
        let app = handler.behind(rig.builder().build().unwrap());
        for round in 1..=50 {
            let request = rig.post(round.to_string());
            let copies = (0..16).map(|_| (app.clone(), request.clone()));
            let copies = copies.map(|(app, request)| async move { send(&app, &request).await });
            copies.collect::<tokio::task::JoinSet<_>>().join_all().await;
            assert_eq!(handler.started(), round);
        }
    }
}

#[tokio::test]
async fn a_reencoded_copy_is_still_a_replay() {
    let rig = Rig::new(schemes::zeroxpay());
    let twins: KeyMap = [key(), Key::new("twin", secret(SECRET))].into_iter().collect();
    let (app, signed) = (echo(rig.builder().keys(twins)), rig.post("{}"));
    let upper = header(&signed, "signature").to_uppercase();
    assert_eq!(code(&app, &signed).await, "ok");
    for (name, value) in [("signature", &*upper), ("merchant-id", "twin"), ("x-other", "1")] {
        let reply = send(&app, &with_header(signed.clone(), name, value)).await;
        assert_eq!((reply.status, reply.code()), (409, "replayed"), "{name}");
    }
}

#[tokio::test]
async fn a_forged_copy_does_not_block_the_real_request() {
    let rig = Rig::new(schemes::hashdit());
    let (app, signed) = (rig.app(), rig.post("{}"));
    assert_eq!(code(&app, &tampered(&signed)).await, "bad-signature");
    assert_eq!(code(&app, &signed).await, "ok");
}

fn hashdit(id: &str, secret: &str, nonce: &str, body: &'static str) -> Request<Bytes> {
    let signature = by_hand::hmac_sha256(secret, format!("{id};{NOW_MS};{nonce};POST;/;{body}"));
    let request = with_header(request("POST", "/", body), "x-signature-appid", id);
    let request = with_header(request, "x-signature-timestamp", &NOW_MS.to_string());
    with_header(
        with_header(request, "x-signature-nonce", nonce),
        "x-signature-signature",
        &signature,
    )
}

#[tokio::test]
async fn a_nonce_passes_once_for_each_key_whatever_the_rest_is() {
    let keys =
        [Key::new("a", secret("old")).add_secret(secret("new")), Key::new("b", secret("old"))];
    let app = echo(Rig::new(schemes::hashdit()).builder().keys(KeyMap::from_iter(keys)));
    assert_eq!(code(&app, &hashdit("a", "old", "n1", "1")).await, "ok");
    assert!(
        send(&app, &hashdit("a", "new", "n1", "2"))
            .await
            .detail()
            .contains("nonce was already used")
    );
    assert_eq!(code(&app, &hashdit("b", "old", "n1", "1")).await, "ok");
    assert_eq!(code(&app, &hashdit("a", "old", "n2", "1")).await, "ok");
}

#[tokio::test]
async fn a_nonce_that_must_increase_is_never_forgotten() {
    let rig = Rig::new(schemes::kraken());
    let twin = Key::new("twin", secret(SECRET));
    let app = echo(rig.builder().keys(KeyMap::from_iter([key(), twin.clone()])));
    for (nonce, expected) in
        [(5, "ok"), (5, "nonce-not-increasing"), (4, "nonce-not-increasing"), (6, "ok")]
    {
        assert_eq!(code(&app, &rig.post(format!("nonce={nonce}"))).await, expected, "{nonce}");
        rig.pass_seconds(400 * 86_400);
    }
    // The key id is not signed, so another id with the same secret is the same caller.
    assert_eq!(code(&app, &rig.post_as(&twin, "nonce=6")).await, "nonce-not-increasing");
}

#[tokio::test]
async fn a_record_lives_as_long_as_its_timestamp_passes_and_no_longer() {
    let rig = Rig::new(schemes::stasis());
    let store = MemoryStore::with_capacity_and_clock(100, rig.clock.clone());
    let (app, ahead) = (echo(rig.builder().store(store.clone())), rig.post_dated(60, ""));
    assert_eq!(code(&app, &ahead).await, "ok");
    rig.clock.advance(Duration::from_millis(120_999));
    assert_eq!(code(&app, &ahead).await, "replayed");
    // The record has a margin, for a slow store and for replicas whose clocks lag.
    rig.pass_seconds(9);
    assert_eq!((code(&app, &ahead).await, store.len()), ("stale-timestamp", 1));
    rig.pass_seconds(3);
    assert!(store.is_empty());
}

#[tokio::test]
async fn a_record_outlasts_the_widest_window_that_shares_it() {
    let rig = Rig::new(schemes::gate());
    let store = MemoryStore::with_capacity_and_clock(100, rig.clock.clone());
    let with_window =
        |seconds| echo(rig.builder().store(store.clone()).window(Duration::from_secs(seconds)));
    let (narrow, wide, signed) = (with_window(5), with_window(500), rig.post(""));
    assert_eq!(code(&narrow, &signed).await, "ok");
    rig.pass_seconds(500);
    assert_eq!(code(&wide, &signed).await, "replayed");
}

#[tokio::test]
async fn routes_under_one_layer_share_records() {
    let rig = Rig::new(schemes::binance());
    let routes = Router::new().route("/hook", post(async || ())).route("/other", post(async || ()));
    let (app, signed) = (routes.route_layer(rig.builder().build().unwrap()), rig.post("a=1"));
    assert_eq!(code(&app, &signed).await, "ok");
    let elsewhere = format!("/other?{}", signed.uri().query().unwrap());
    assert_eq!(code(&app, &with_target(signed, &elsewhere)).await, "replayed");
}

#[tokio::test]
async fn equal_reads_are_refused_with_the_name_of_their_opt_in() {
    let rig = Rig::new(schemes::stasis());
    let (strict, lenient) = (rig.app(), echo(rig.builder().allow(Allow::RepeatedReads)));
    let (read, write) = (rig.sign("GET", "/a", ""), rig.post(""));
    assert_eq!(code(&strict, &read).await, "ok");
    assert!(send(&strict, &read).await.detail().contains("`repeated-reads`"));
    assert_eq!(send(&lenient, &read).await.header("seen"), "false");
    assert_eq!(send(&lenient, &read).await.header("seen"), "true");
    assert_eq!([code(&lenient, &write).await, code(&lenient, &write).await], ["ok", "replayed"]);
}

#[tokio::test]
async fn no_record_is_kept_for_a_bare_secret_or_when_told_not_to() {
    let (token, signed) = (Rig::new(schemes::aevo_secret()), Rig::new(schemes::aevo()));
    for (app, request) in [
        (token.app(), token.post("")),
        (echo(signed.builder().insecure_allow_replays()), signed.post("")),
    ] {
        assert_eq!([code(&app, &request).await, code(&app, &request).await], ["ok", "ok"]);
    }
}

#[tokio::test]
async fn a_key_that_fills_its_share_forgets_nothing_and_hurts_no_other() {
    let (rig, other) = (Rig::new(schemes::stasis()), Key::new("other", secret("another-secret")));
    let store = MemoryStore::with_capacity_and_clock(20, rig.clock.clone());
    let app = echo(rig.builder().keys(KeyMap::from_iter([key(), other.clone()])).store(store));
    for n in 0..15 {
        let reply = send(&app, &rig.post(n.to_string())).await;
        assert_eq!(
            (reply.status, reply.code()),
            if n < 10 { (200, "ok") } else { (503, "store-full") }
        );
    }
    assert_eq!(code(&app, &rig.post("0")).await, "replayed");
    assert_eq!(code(&app, &rig.post_as(&other, "0")).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fails_or_hangs_lets_nothing_through() {
    let (rig, store) = (Rig::new(schemes::stasis()), FlakyStore::default());
    let app = echo(rig.builder().store(store.clone()).rate_limit_fails_open());
    for (health, cause) in
        [(Health::Failing, "the disk is on fire"), (Health::Hanging, "no answer in 5s")]
    {
        store.set(health);
        let reply = send(&app, &rig.post("")).await;
        assert_eq!(
            (reply.status, reply.code(), reply.header("retry-after")),
            (503, "store-unavailable", "1")
        );
        assert!(!reply.json().to_string().contains(cause));
        assert_eq!(reply.refusal.unwrap().cause(), Some(cause));
    }
    store.set(Health::Up);
    assert_eq!(code(&app, &rig.post("")).await, "ok");
}

#[tokio::test]
async fn digits_moved_into_a_nonce_are_a_replay_and_lock_nobody_out() {
    let rig = Rig::new(schemes::bitfinex());
    let (app, signer) =
        (echo(rig.builder().signed_rate(waxseal::Rate::per_minute(1))), rig.signer(key()));
    let [first, second] =
        [(); 2].map(|()| signer.sign(request("POST", "/order/12", "{}")).unwrap());
    assert_eq!([code(&app, &first).await, code(&app, &second).await], ["ok", "rate-limited"]);
    rig.pass_seconds(60);
    let moved =
        with_header(with_target(first.clone(), "/order/1"), "bfx-nonce", &format!("2{NOW_MS}"));
    assert_eq!([send(&app, &moved).await.status, send(&app, &second).await.status], [409, 200]);
}

#[tokio::test]
async fn only_an_ambiguous_nonce_costs_a_second_record() {
    let cases = [
        (schemes::hashdit(), 1),
        (schemes::ex876(), 1),
        (schemes::kraken(), 1),
        (schemes::recommended(), 1),
        (schemes::bitfinex(), 2),
    ];
    for (scheme, records) in cases {
        let (rig, store) = (Rig::new(scheme), MemoryStore::new());
        assert_eq!(code(&echo(rig.builder().store(store.clone())), &rig.post("")).await, "ok");
        assert_eq!(store.len(), records, "{:?}", rig.scheme);
    }
}

#[tokio::test]
async fn a_request_that_came_too_late_cannot_come_back_with_a_greater_nonce() {
    let rig = Rig::new(schemes::bitfinex());
    let (app, signer) = (rig.app(), rig.signer(key()));
    let [late, early] = [(); 2].map(|()| signer.sign(request("POST", "/order/12", "{}")).unwrap());
    let moved =
        with_header(with_target(late.clone(), "/order/1"), "bfx-nonce", &format!("2{NOW_MS}"));
    for (request, status) in [(early, 200), (late, 409), (moved, 409)] {
        assert_eq!(send(&app, &request).await.status, status);
    }
}
