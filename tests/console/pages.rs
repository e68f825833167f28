//! What the pages say without an inbox.

use waxseal::store::MemoryStore;
use waxseal::{Clock, Key, Quota, Rate, schemes};

use crate::site::{Site, assert_has, behind, console, link_to};
use crate::support::logs::Logs;
use crate::support::{
    Rig, SECRET, code, from_peer, key, request, secret, send, tampered, with_body,
};

#[tokio::test]
async fn the_first_page_counts_outcomes_and_says_what_is_wrong_for_as_long_as_it_matters() {
    let rig = Rig::new(schemes::stripe());
    let (site, app) = Site::with_route(rig.builder().build().unwrap());
    let good = rig.post(r#"{"id":"1"}"#);
    for request in [&good, &good] {
        send(&app, request).await;
    }
    assert_has(&site.page("/").await, &["Nothing is wrong", "1 served", "1 duplicate", "0 failed"]);
    for request in [tampered(&good), rig.post(r#"{"id":"fail"}"#)] {
        send(&app, &request).await;
    }
    let texts = [
        "1 request to /hook failed",
        "/hook refused 1 request",
        "bad-signature",
        "The application answered 500",
    ];
    assert_has(&site.page("/").await, &texts);
    rig.pass_seconds(2 * 3600);
    assert_has(&site.page("/").await, &["Nothing is wrong", "0 served"]);
    assert_has(&site.page("/?span=day").await, &["1 request to /hook failed in the last day"]);
}

#[tokio::test]
async fn a_full_store_is_a_problem() {
    let rig = Rig::new(schemes::hashdit());
    let (site, app) =
        Site::with_route(rig.builder().store(MemoryStore::with_capacity(20)).build().unwrap());
    assert_has(&site.page("/").await, &[" 0% full"]);
    while code(&app, &rig.post("")).await == "ok" {}
    assert_has(&site.page("/").await, &["The store of /hook is 100% full", "store-full"]);
}

#[tokio::test]
async fn a_failed_signature_is_diagnosed_even_when_its_timestamp_has_grown_old() {
    let rig = Rig::new(schemes::stripe());
    let (site, app) = Site::with_route(rig.builder().build().unwrap());
    send(&app, &with_body(&rig.post(r#"{"a":1}"#), r#"{"a": 1}"#.into())).await;
    rig.pass_seconds(86_400);
    assert_has(&site.page("/refusal?route=/hook&number=1").await, &["body-reserialised"]);
    assert_eq!(site.ask("GET", "/refusal?route=/hook&number=2", "").await.status, 404);
}

#[tokio::test]
async fn a_refusal_that_came_before_the_body_is_diagnosed_with_the_body_or_not_at_all() {
    let (rig, request) = (Rig::new(schemes::github()), Rig::new(schemes::stripe()).post("{}"));
    for (builder, texts) in [
        (rig.builder(), ["other-scheme", "The body has 2 bytes"]),
        (rig.builder().report_only(), ["It was let in", "cannot be diagnosed here"]),
    ] {
        let (site, app) = Site::with_route(builder.build().unwrap());
        send(&app, &request).await;
        let page = site.page("/refusal?route=/hook&number=1").await;
        assert_has(&page, &texts);
        assert!(!page.contains("does not verify"), "{page}");
    }
}

#[tokio::test]
async fn a_flood_pushes_out_neither_another_routes_refusals_nor_another_causes() {
    let rig = Rig::new(schemes::stripe());
    let [quiet, flooded] = [(); 2].map(|()| rig.builder().build().unwrap());
    let site = Site::of(console().route("quiet", &quiet).route("flooded", &flooded));
    let (quiet, flooded) = (behind(quiet), behind(flooded));
    send(&quiet, &rig.post_dated(900, "{}")).await;
    send(&flooded, &rig.post_dated(-900, "{}")).await;
    rig.pass_seconds(1);
    let large = with_body(&rig.post(""), vec![b'a'; 100_000].into());
    for _ in 0..200 {
        send(&flooded, &large).await;
        send(&flooded, &request("POST", "/hook", "")).await;
    }
    let page = site.page("/refusals").await;
    assert_has(&page, &["future-timestamp", "stale-timestamp", "missing-credentials"]);
    assert!((1..=10).contains(&page.matches(">bad-signature</b>").count()), "{page}");
    assert_has(&site.page("/").await, &["future-timestamp"]);
}

#[tokio::test]
async fn a_key_shows_its_tier_its_quota_and_which_of_its_secrets_is_in_use() {
    let rig = Rig::new(schemes::hashdit());
    let rotating = Key::new(key().id(), secret(SECRET).with_id("old"))
        .add_secret(secret("the-next-secret-0123456789").with_id("new"));
    let builder =
        rig.builder().keys(rotating.with_tier("gold")).tier_quota("gold", Quota::per_day(1000));
    let (site, app) = Site::with_route(builder.build().unwrap());
    assert_eq!(code(&app, &rig.post("")).await, "ok");
    let texts = [
        "app-1",
        "gold",
        "1 of 1,000",
        "rotating",
        "old: last used 2023-11-14 22:13:20",
        "new: not used since 2023-11-14 22:13:20 UTC",
    ];
    assert_has(&site.page("/keys").await, &texts);
}

#[tokio::test]
async fn an_expired_secret_that_is_still_sent_shows_on_its_key() {
    let rig = Rig::new(schemes::hashdit());
    let old = secret(SECRET).with_id("old").with_expiry(rig.clock.now());
    let rotated = Key::new(key().id(), old).add_secret(secret("the-next-secret-0123456789"));
    let (site, app) = Site::with_route(rig.builder().keys(rotated).build().unwrap());
    assert_has(&site.page("/keys").await, &[">active<", "this process alone, since"]);
    assert_eq!(code(&app, &rig.post("")).await, "key-expired");
    assert_has(&site.page("/keys?q=APP").await, &["expired secret in use", "ended 2023-11-14"]);
    assert!(!site.page("/keys?q=other").await.contains("app-1"));
}

#[tokio::test]
async fn each_address_over_its_rate_has_a_count_and_a_row_and_is_in_the_log() {
    let (rig, logs) = (Rig::new(schemes::hashdit()), Logs::capture());
    let builder = rig.builder().allow_unsigned(Rate::per_minute(1));
    let (site, app) = Site::with_route(builder.build().unwrap());
    for (address, requests) in [("192.0.2.1", 3), ("192.0.2.2", 4), ("192.0.2.3", 301)] {
        for _ in 0..requests {
            send(&app, &from_peer(request("GET", "/hook", ""), address)).await;
        }
    }
    let page = site.page("/refusals").await;
    let (counts, latest) = page.split_once("The latest").unwrap();
    assert_has(counts, &["305 requests", "\"Count\">2<", "\"Count\">3<", "\"Count\">300<"]);
    assert_has(latest, &["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
    assert_has(&logs.text(), &["client=192.0.2.1"]);
}

#[tokio::test]
async fn deliveries_that_a_wrong_secret_refuses_are_all_counted_and_named() {
    let rig = Rig::new(schemes::stripe());
    let (site, app) =
        Site::with_route(rig.builder().keys(secret("a-wrong-secret-0123")).build().unwrap());
    for number in 0..200 {
        send(&app, &rig.post(format!(r#"{{"id":"evt_{number}"}}"#))).await;
    }
    let page = site.page("/refusals").await;
    assert_has(&page, &["200 requests", "by their ids: 200", ">evt_0<", ">evt_199<"]);
}

#[tokio::test]
async fn a_link_from_before_a_restart_leads_to_no_other_refusal() {
    let (rig, mut link) = (Rig::new(schemes::stripe()), None);
    for status in [200, 404] {
        let (site, app) = Site::with_route(rig.builder().build().unwrap());
        send(&app, &tampered(&rig.post("{}"))).await;
        let page = site.page("/refusals").await;
        let link =
            link.get_or_insert_with(|| link_to(page.split_once("The latest").unwrap().1, "<time>"));
        assert_eq!(site.ask("GET", link, "").await.status, status, "{link}");
    }
}
