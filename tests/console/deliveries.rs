//! The pages of the inbox and of issued keys.

use std::time::Duration;

use waxseal::inbox::{Delivery, HandlerError};
use waxseal::issued::{Grant, IssuedKeys};
use waxseal::{Key, Quota, Secret, VerifyLayer, schemes};

use crate::shop::{Shop, listed};
use crate::site::{Site, assert_has, behind, console, link_to};
use crate::support::{Rig, code, secret};

const MASTER: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";

#[tokio::test]
async fn deliveries_are_searched_and_paged() {
    let shop = Shop::open().await;
    for number in 0..60 {
        shop.event(&format!("evt_{number}")).await;
        shop.rig.pass_seconds(60);
    }
    for (search, count, first) in [
        ("", 50, "evt_59"),
        ("id=+%22evt_1%22+", 1, "evt_1"),
        ("route=/hook&state=pending&until=2023-11-14T22:16", 3, "evt_2"),
        ("from=2023-11-14+23:10&until=2023-11-15T00:12:00%2B01:00", 2, "evt_58"),
    ] {
        let page = shop.site.page(&format!("/deliveries?{search}")).await;
        assert_eq!((listed(&page).len(), listed(&page)[0].1), (count, first), "{search}");
    }
    for search in
        ["state=dead", "route=/other", "id=evt", "id=%27+OR+1=1", "id=%00", "from=2030-01-01"]
    {
        assert_eq!(listed(&shop.site.page(&format!("/deliveries?{search}")).await), [], "{search}");
    }
    let page = shop.site.page("/deliveries").await;
    assert_has(&page, &["60 deliveries", "waits for a worker", "2023-11-14 23:12:20 UTC"]);
    let older = shop.site.page(&link_to(&page, "Older")).await;
    assert_eq!(listed(&older)[0].1, "evt_9");
    assert_eq!(listed(&shop.site.page(&link_to(&older, "Newer")).await)[0].1, "evt_59");
    for (search, why) in [
        ("from=yesterday", "is not a time"),
        ("from=2023-11-15&until=2023-11-15", "From must be before Until"),
        ("before=abc", "leads to no page"),
        ("state=gone", "The state must be"),
        ("q=a&in=nowhere", "cannot look there"),
    ] {
        let reply = shop.site.ask("GET", &format!("/deliveries?{search}"), "").await;
        assert_eq!(reply.status, 400);
        assert_has(str::from_utf8(&reply.body).unwrap(), &[why, "<nav>"]);
    }
    for page in ["/?skip=abc&skip=-1", "/keys?skip=99999999999999999999", "/refusals?skip=7"] {
        assert_has(&shop.site.page(page).await, &["<nav>"]);
    }
    assert_has(&shop.site.page("/").await, &["has waited since 2023-11-14 22:13:20", "evt_59"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dead_letter_shows_its_request_and_attempts_and_is_retried_alone_or_with_all() {
    let shop = Shop::open().await;
    let handler = async |delivery: Delivery| match delivery.attempt() {
        1 => Err(HandlerError::never_retry("<i>no such order</i>")),
        _ => Ok(()),
    };
    let _workers = shop.endpoint.start_workers(handler).unwrap();
    let (_, _, signature) =
        (shop.event("a").await, shop.event("b").await, shop.event("<i>c</i>").await);
    shop.until_backlog(0, 3).await;
    let first = shop.site.page("/").await;
    assert_has(&first, &["/hook has 3 dead letters"]);
    let link = listed(&first)[0].0;
    let page = shop.site.page(link).await;
    assert_has(
        &page,
        &["POST /hook", "&#60;i&#62;no such order", "&#60;i&#62;c", "stripe-signature: [hidden]"],
    );
    assert!(!page.contains("<i>") && !first.contains("<i>") && !page.contains(&signature[20..]));

    let id = link.rsplit('/').next().unwrap();
    assert_eq!(shop.site.ask("GET", &format!("/retry?id={id}"), "").await.status, 405);
    assert_has(&shop.confirm("retry", &format!("id={id}")).await, &["1 delivery was retried"]);
    shop.until_backlog(0, 2).await;
    assert_has(&shop.site.page(link).await, &["no such order", "succeeded"]);
    assert_has(&shop.confirm("retry", "route=").await, &["2 deliveries were retried"]);
    shop.until_backlog(0, 0).await;
}

#[tokio::test]
async fn issued_keys_show_their_state_and_no_secret() {
    let shop = Shop::open().await;
    let master = secret(MASTER);
    let keys = IssuedKeys::open(&shop.store, master).await.unwrap();
    let issued = keys.create("acme", &Grant::default().with_tier("gold")).await.unwrap();
    keys.rotate("acme", Duration::from_secs(3600)).await.unwrap();
    keys.create("gone", &Grant::default()).await.unwrap();
    keys.revoke("gone").await.unwrap();
    let site =
        Site::of(console().route("/api", &shop.rig.builder().build().unwrap()).issued_keys(keys));
    let page = site.page("/keys").await;
    assert_has(&page, &["acme", "gold", "rotating", "ends 2023-11-14 23:13:20", "revoked"]);
    assert!(!page.contains(issued.expose()));
    assert!(!site.page("/keys?q=GON").await.contains("acme"));
}

#[tokio::test]
async fn one_box_finds_ids_event_types_keys_and_text_and_says_when_it_scans() {
    let shop = Shop::open().await;
    shop.send(r#"{"id":"evt_1abc","type":"invoice.paid","to":"ann@example.com"}"#).await;
    shop.send(r#"{"id":"evt_2def","type":"charge.failed","note":"invoice.paid"}"#).await;
    let own_id = shop.inbox.list(&Default::default()).await.unwrap().remove(0).id;
    assert_has(
        &shop.site.page(&format!("/deliveries?q={}", &own_id[..5])).await,
        &["whose body has"],
    );
    for (text, found, words) in [
        ("invoice.paid", &["evt_1abc"][..], "with the event type"),
        ("charge", &["evt_2def"], "whose event type begins with"),
        ("evt_2", &["evt_2def"], "whose id begins with"),
        ("app-1", &["evt_2def", "evt_1abc"], "signed by the key"),
        ("ann%40example.com", &["evt_1abc"], "whose body has"),
        ("invoice.paid&in=body", &["evt_2def", "evt_1abc"], "whose body has"),
        ("nowhere", &[], "whose body has"),
        (&own_id[..8], &["evt_2def"], "whose id begins with"),
    ] {
        let page = shop.site.page(&format!("/deliveries?q={text}")).await;
        assert_eq!(listed(&page).iter().map(|it| it.1).collect::<Vec<_>>(), found, "{text}");
        assert_has(&page, &[words]);
        assert_eq!(page.contains("This search scans"), words.contains("body"), "{text}");
    }
}

#[tokio::test]
async fn json_is_indented_and_otherwise_as_it_was_sent() {
    let shop = Shop::open().await;
    shop.send(r#"{"id":"e","z":[],"a":{"n":1.10,"t":"\",{ "}}"#).await;
    let page = shop.site.page(listed(&shop.site.page("/deliveries").await)[0].0).await;
    let indented =
        "{\n  'id': 'e',\n  'z': [],\n  'a': {\n    'n': 1.10,\n    't': '\\',{ '\n  }\n}";
    assert_has(&page, &[&indented.replace('\'', "&#34;"), "As it was sent"]);
}

#[tokio::test]
async fn an_export_has_every_match_whole_and_no_credentials() {
    let shop = Shop::open().await;
    let long = "x".repeat(200_000);
    shop.send(&format!(r#"{{"id":"a_0","pad":"{long}","password":"correct-horse"}}"#)).await;
    for number in 1..120 {
        shop.event(&format!("a_{number}")).await;
    }
    shop.event("b").await;
    let export = shop.site.page("/export?q=a_").await;
    let lines: Vec<serde_json::Value> =
        export.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!((lines.len(), &lines[119]["sender_id"]), (120, &"a_0".into()));
    assert!(lines[119]["request"]["body"].as_str().unwrap().contains(&long));
    assert!(!export.contains("correct-horse") && !export.contains("v1="));
}

#[tokio::test]
async fn an_issued_key_is_found_by_a_part_and_shows_each_routes_quota_and_its_end() {
    let (shop, rig) = (Shop::open().await, Rig::new(schemes::hashdit()));
    let keys = IssuedKeys::open(&shop.store, secret(MASTER)).await.unwrap();
    let issued = keys.create("eu-northwind-trading", &Grant::default()).await.unwrap();
    for number in 0..55 {
        keys.create(&format!("acme-{number:02}"), &Grant::default()).await.unwrap();
    }
    let tenants = VerifyLayer::builder(schemes::stripe()).keys(keys.by_path_param("tenant"));
    let api = || rig.builder().keys(keys.clone());
    let reports = api().signed_quota(Quota::per_day(70)).build().unwrap();
    let site = Site::of(
        console()
            .route("/hooks", &tenants.clock(rig.clock.clone()).build().unwrap())
            .route("/free", &api().build().unwrap())
            .route("/reports", &reports)
            .issued_keys(keys.clone()),
    );
    let (app, key) =
        (behind(reports), Key::new("eu-northwind-trading", Secret::new(issued.expose()).unwrap()));
    assert_eq!(code(&app, &rig.post_as(&key, "")).await, "ok");
    let page = site.page("/keys?q=Northwind").await;
    assert_has(&page, &["Issued: 1<", "eu-northwind-trading", "1 of 70"]);
    assert!(!page.contains("class=\"failed\""), "{page}");
    assert_has(
        &site.page(&link_to(&site.page("/keys").await, "Next")).await,
        &["51 to 56 of 56", "Previous"],
    );

    keys.revoke(key.id()).await.unwrap();
    assert_eq!(code(&app, &rig.post_as(&key, "{}")).await, "bad-signature");
    let page = site.page("/refusal?route=/reports&number=1").await;
    assert_has(&page, &["eu-northwind-trading", "This key was revoked at"]);
    assert!(!page.contains("No key has"), "{page}");
}
