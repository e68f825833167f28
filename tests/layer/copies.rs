//! One event is one delivery, and whatever may be a copy says so.

use std::time::Duration;

use axum::body::Bytes;
use http::Request;
use waxseal::store::MemoryStore;
use waxseal::{Key, KeyMap, Keys, RegisterError, Scheme, schemes};

use crate::support::handlers::Handler;
use crate::support::losses::Service;
use crate::support::*;

const EVENT: &str = r#"{"id":"evt_1"}"#;

async fn outcomes<const N: usize>(
    app: &axum::Router,
    requests: [&Request<Bytes>; N],
) -> Vec<&'static str> {
    let mut outcomes = Vec::new();
    for request in requests {
        outcomes.push(send(app, request).await.outcome());
    }
    outcomes
}

#[tokio::test]
async fn after_a_restart_a_captured_request_is_refused_and_a_captured_delivery_is_flagged() {
    let captured = Service::new(|builder| builder).capture().await;
    Service::new(|builder| builder).assert_fenced(&captured).await;
}

#[tokio::test]
async fn a_layer_that_is_built_late_takes_what_no_other_can_have_seen() {
    let tenant = Key::new("built-late", secret(SECRET));
    let build = || echo(waxseal::VerifyLayer::builder(schemes::hashdit()).keys(tenant.clone()));
    drop(build());
    let signer = waxseal::Signer::new(schemes::hashdit(), tenant.clone()).unwrap();
    let call = signer.sign(request("POST", "/", "")).unwrap();
    for wanted in ["ok", "signed-before-start"] {
        // The time at which a store was made is the system's.
        tokio::time::sleep(Duration::from_millis(5)).await;
        assert_eq!(code(&build(), &call).await, wanted);
    }
}

#[tokio::test]
async fn one_event_reaches_each_receiver_once_and_all_but_the_first_are_flagged() {
    let rig = Rig::new(schemes::stripe());
    let to = |target| rig.sign("POST", target, EVENT);
    let others = [
        to("/tenants/2/hook"),
        to("/tenants/1/hook?shop=2"),
        with_header(to("/tenants/1/hook"), "host", "other.example.com"),
    ];
    let app = rig.app();
    let first = send(&app, &to("/tenants/1/hook")).await.verified.unwrap();
    assert_eq!((first.seen_before(), first.copy_of()), (false, None));
    for other in &others {
        let copy = send(&app, other).await.verified.unwrap();
        assert!(copy.seen_before() && copy.copy_of() == first.delivery_id());
        assert_ne!(copy.delivery_id(), first.delivery_id());
        assert_eq!(code(&app, other).await, "duplicate-delivery");
    }
    let same = with_header(to("/tenants/1/hook"), "host", "API.example.com:8443");
    assert_eq!(code(&app, &same).await, "duplicate-delivery");
}

#[tokio::test]
async fn a_signed_url_tells_receivers_apart_with_no_flag() {
    let rig = Rig::new(schemes::zeroxpay_webhook());
    let body = r#"{"id":"1","kind":"Replenish","status":"Done"}"#;
    let [first, second] =
        ["/tenants/1/hook", "/tenants/2/hook"].map(|it| rig.sign("POST", it, body));
    let found = outcomes(&rig.app(), [&first, &second, &second, &first]).await;
    assert_eq!(found, ["ok", "ok", "duplicate-delivery", "duplicate-delivery"]);
}

#[tokio::test]
async fn a_second_receivers_retry_is_a_duplicate_even_after_the_first_has_failed() {
    let (rig, handler) = (Rig::new(schemes::stripe()), Handler::new());
    let app = handler.behind(rig.builder().build().unwrap());
    let [first, second] = ["/1", "/2"].map(|target| rig.sign("POST", target, EVENT));
    let running = start(&app, with_header(first.clone(), "do", "wait-then-fail")).await;
    assert_eq!(code(&app, &second).await, "ok");
    handler.open_gate();
    assert_eq!(running.await.unwrap().status, 500);
    assert_eq!([code(&app, &second).await, code(&app, &first).await], ["duplicate-delivery", "ok"]);
}

#[tokio::test]
async fn a_retry_that_takes_over_a_lease_is_flagged() {
    let rig = Rig::new(schemes::stripe());
    let store = MemoryStore::with_capacity_and_clock(100, rig.clock.clone());
    let builder = rig.builder().store(store).endpoint("hook");
    let stuck = Handler::new().behind(builder.clone().build().unwrap());
    let _running = start(&stuck, with_header(rig.post(EVENT), "do", "wait")).await;
    rig.pass_seconds(31);
    // The flag outlasts an attempt that fails.
    assert_eq!(send(&stuck, &with_header(rig.post(EVENT), "do", "fail")).await.status, 500);
    let retry = send(&echo(builder), &rig.post(EVENT)).await.verified.unwrap();
    assert!(retry.seen_before() && retry.copy_of() == retry.delivery_id());
}

#[tokio::test]
async fn a_retry_of_what_a_full_store_forgot_is_flagged_and_new_events_are_not() {
    let rig = Rig::new(schemes::stripe());
    let store = MemoryStore::with_capacity_and_clock(20, rig.clock.clone());
    let app = echo(rig.builder().store(store).endpoint("hook"));
    let event = |number| rig.post(format!(r#"{{"id":"evt_{number}"}}"#));
    for number in 0..100 {
        rig.pass_seconds(400);
        assert_eq!(send(&app, &event(number)).await.outcome(), "ok", "{number}");
    }
    assert_eq!(outcomes(&app, [&event(0), &event(99)]).await, ["flagged", "duplicate-delivery"]);
    rig.clock.advance(Duration::from_secs(5 * 86_400));
    assert_eq!(send(&app, &event(1)).await.outcome(), "ok");
}

#[tokio::test]
async fn a_key_keeps_its_deliveries_when_its_id_or_its_secret_changes() {
    let rig = Rig::new(schemes::stripe());
    let store = MemoryStore::with_capacity_and_clock(100, rig.clock.clone());
    let with = |keys: Keys| echo(rig.builder().keys(keys).store(store.clone()).endpoint("hook"));
    assert_eq!(code(&with(secret(SECRET).into()), &rig.post(EVENT)).await, "ok");
    let steps =
        [("shop", SECRET), ("renamed", SECRET), ("renamed", "another"), ("again", "another")];
    for key in steps.map(|(id, text)| Key::new(id, secret(text))) {
        let retry = rig.post_as(&key, EVENT);
        assert_eq!(code(&with(key.into()), &retry).await, "duplicate-delivery");
    }
    let stranger = Key::new("stranger", secret("a-third"));
    assert_eq!(
        send(&with(stranger.clone().into()), &rig.post_as(&stranger, EVENT)).await.outcome(),
        "ok"
    );
}

#[tokio::test]
async fn a_renamed_key_shares_no_deliveries_with_a_new_key_under_its_old_id() {
    let file = format!("{}\n[key_id]\nheader = 'x-key'", schemes::stripe().toml().unwrap());
    let (rig, store) = (Rig::new(Scheme::from_toml(&file).unwrap()), MemoryStore::new());
    let with = |keys: &[&Key]| {
        let keys: KeyMap = keys.iter().copied().cloned().collect();
        echo(rig.builder().keys(keys).store(store.clone()).endpoint("hook").destination("shop"))
    };
    let [first, renamed, new] =
        [("a", "one"), ("b", "one"), ("a", "two")].map(|(id, text)| Key::new(id, secret(text)));
    for key in [&first, &renamed] {
        send(&with(&[key]), &rig.post_as(key, r#"{"id":"evt_0"}"#)).await;
    }
    let both = with(&[&renamed, &new]);
    for key in [&renamed, &new] {
        assert_eq!(code(&both, &rig.post_as(key, EVENT)).await, "ok", "{}", key.id());
    }
}

#[tokio::test]
async fn an_endpoint_is_kept_for_layers_with_a_secret_or_the_destination_in_common() {
    let (rig, store) = (Rig::new(schemes::stripe()), MemoryStore::new());
    let service = |text, destination| {
        rig.builder()
            .keys(secret(text))
            .store(store.clone())
            .endpoint("hook")
            .destination(destination)
    };
    for (text, destination) in [("one", "shop"), ("two", "shop"), ("two", "moved")] {
        service(text, destination).build().unwrap().register().await.unwrap();
    }
    let other = service(SECRET, "billing");
    let refused = other.clone().build().unwrap().register().await;
    assert!(
        matches!(refused, Err(RegisterError::Taken(error)) if error.setting() == Some("endpoint"))
    );
    assert_eq!(code(&echo(other.clone()), &rig.post(EVENT)).await, "misconfigured");
    assert_eq!(code(&echo(other.share_endpoint()), &rig.post(EVENT)).await, "ok");
}

#[tokio::test]
async fn every_webhooks_handler_finishes_when_its_sender_hangs_up() {
    let (gitlab, stripe) = (Rig::new(schemes::gitlab()), Rig::new(schemes::stripe()));
    for (builder, rig) in
        [(gitlab.builder(), &gitlab), (stripe.builder().insecure_allow_replays(), &stripe)]
    {
        let (handler, layer) = (Handler::new(), builder.build().unwrap());
        let sender =
            start(&handler.behind(layer.clone()), with_header(rig.post(EVENT), "do", "wait")).await;
        sender.abort();
        assert!(sender.await.unwrap_err().is_cancelled());
        handler.open_gate();
        layer.drain().await;
        assert_eq!(handler.finished(), 1);
    }
}

#[tokio::test]
async fn a_deliverys_id_does_not_depend_on_the_keys_secrets_or_the_store() {
    for scheme in [schemes::github(), schemes::slack(), schemes::gitlab()] {
        let rig = Rig::new(scheme);
        let rotating = key().add_secret(secret("the-next-secret"));
        let layers = [
            rig.builder(),
            rig.builder().keys(rotating.clone()),
            rig.builder().keys(rotating).store(MemoryStore::new()),
        ];
        let mut ids = Vec::new();
        for layer in layers {
            let reply = send(&echo(layer.endpoint("hook")), &rig.post("{}")).await;
            ids.push(reply.verified.unwrap().delivery_id().unwrap());
        }
        assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
    }
}

#[tokio::test]
async fn a_retry_that_is_signed_afresh_is_known_by_its_body() {
    let file = "version = 1\nname = 'own'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'\n\
        message = '{timestamp}.{body}'\nsignature = { header = 'X-Sig', encoding = 'hex' }\n\
        timestamp = { header = 'X-Time', unit = 's' }\n";
    let facts = [
        ("", ["duplicate-delivery", "flagged"]),
        ("sender = { equal_bodies = 'one-event' }", ["duplicate-delivery"; 2]),
        ("sender = { equal_bodies = 'may-differ' }", ["flagged"; 2]),
    ];
    for (fact, wanted) in facts {
        let rig = Rig::new(Scheme::from_toml(&format!("{file}{fact}")).unwrap());
        let (app, first) = (rig.app(), rig.post("paid"));
        let found = outcomes(&app, [&first, &first]).await;
        rig.pass_seconds(3600);
        let later = outcomes(&app, [&rig.post("paid"), &rig.post("other")]).await;
        assert_eq!([found, later].concat(), ["ok", wanted[0], wanted[1], "ok"], "{fact}");
    }
}
