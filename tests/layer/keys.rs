//! Where keys come from, and what handlers learn of them.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use axum::routing::post;
use http::request::Parts;
use waxseal::{Key, KeyLookup, KeyMap, Verified, schemes};

use crate::support::*;

#[tokio::test]
async fn the_handler_learns_who_called() {
    let rig = Rig::new(schemes::hashdit());
    let layer = rig.builder().keys(key().with_tier("gold").with_data(42_u32)).build().unwrap();
    let handler = async |who: Verified| {
        let seconds = who.timestamp().unwrap().duration_since(UNIX_EPOCH).unwrap().as_secs();
        format!(
            "{} {:?} {} {seconds} {:?} {:?}",
            who.key_id(),
            who.tier(),
            who.scheme(),
            who.data::<u32>(),
            who.data::<i8>()
        )
    };
    let app = Router::new().route("/hook", post(handler)).layer(layer);
    assert_eq!(
        send(&app, &rig.post("")).await.body,
        "app-1 Some(\"gold\") hashdit 1700000000 Some(42) None"
    );
}

#[tokio::test]
async fn the_extractor_fails_closed() {
    let rig = Rig::new(schemes::hashdit());
    let layer = rig.builder().allow_unsigned(waxseal::Rate::per_second(9)).build().unwrap();
    let app = Router::new().route("/covered", post(async |_: Verified| ())).layer(layer);
    let app = app
        .route("/hook", post(async |_: Verified| ()))
        .route("/maybe", post(async |_: Option<Verified>| ()));
    assert_eq!(code(&app, &rig.post("")).await, "misconfigured");
    assert_eq!(code(&app, &rig.sign("POST", "/maybe", "")).await, "misconfigured");
    assert_eq!(
        code(&app, &from_peer(request("POST", "/covered", ""), "192.0.2.1")).await,
        "missing-credentials"
    );
}

#[tokio::test]
async fn an_unknown_key_and_a_wrong_signature_look_the_same() {
    let rig = Rig::new(schemes::hashdit());
    let unknown = send(&rig.app(), &rig.post_as(&Key::new("stranger", secret(SECRET)), "")).await;
    let wrong = send(&rig.app(), &tampered(&rig.post(""))).await;
    assert_eq!(
        (unknown.status, &unknown.headers, &unknown.body),
        (401, &wrong.headers, &wrong.body)
    );
    assert_eq!(unknown.refusal.unwrap().cause(), Some("the key is unknown"));
}

#[tokio::test]
async fn an_ambiguous_request_does_not_show_whether_its_key_exists() {
    let rig = Rig::new(schemes::hashdit());
    for key in [key(), Key::new("stranger", secret(SECRET))] {
        let mut request = rig.post_as(&key, "");
        *request.uri_mut() = "/hook?a=1%3B2".parse().unwrap();
        assert_eq!(code(&rig.app(), &request).await, "ambiguous-request");
    }
}

#[tokio::test]
async fn keys_are_rotated_replaced_and_revoked_while_serving() {
    let (rig, keys) = (Rig::new(schemes::hashdit()), KeyMap::new());
    let app = echo(rig.builder().keys(keys.clone()));
    let passes =
        async |text| code(&app, &rig.post_as(&Key::new("a", secret(text)), "")).await == "ok";
    assert!(!passes("old").await);
    keys.insert(Key::new("a", secret("old")).add_secret(secret("new")));
    assert!(passes("old").await && passes("new").await);
    keys.insert(Key::new("a", secret("new")));
    assert!(!passes("old").await && passes("new").await);
    assert!(keys.revoke("a") && !keys.revoke("a"));
    assert!(!passes("new").await);
}

#[tokio::test]
async fn only_the_holder_of_a_key_learns_that_it_expired() {
    let rig = Rig::new(schemes::hashdit());
    let app =
        echo(rig.builder().keys(key().with_expiry(UNIX_EPOCH + Duration::from_secs(NOW + 1))));
    assert_eq!(code(&app, &rig.post("")).await, "ok");
    rig.pass_seconds(1);
    assert_eq!(code(&app, &rig.post("")).await, "key-expired");
    assert_eq!(code(&app, &tampered(&rig.post(""))).await, "bad-signature");
}

#[tokio::test]
async fn a_passphrase_is_checked_after_the_signature() {
    for scheme in [schemes::okx(), schemes::kucoin()] {
        let rig = Rig::new(scheme);
        let wrong = rig.post_as(&key().with_passphrase(secret("guess")), "");
        assert_eq!(code(&rig.app(), &wrong).await, "bad-passphrase");
        assert_eq!(code(&rig.app(), &tampered(&wrong)).await, "bad-signature");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_fails_panics_or_hangs_gives_503() {
    let rig = Rig::new(schemes::hashdit());
    let lookup = KeyLookup::new(async |id: String| match &*id {
        "fails" => Err("the password is hunter2"),
        "panics" => panic!("a bug"),
        _ => std::future::pending().await,
    });
    let app = echo(rig.builder().keys(lookup));
    for id in ["fails", "panics", "hangs"] {
        let reply = send(&app, &rig.post_as(&Key::new(id, secret(SECRET)), "")).await;
        assert_eq!((reply.status, reply.code()), (503, "key-lookup-failed"));
        assert!(!reply.json().to_string().contains("hunter2"));
    }
}

#[tokio::test]
async fn the_cache_expires_is_cleared_and_outlasts_a_flood_of_unknown_ids() {
    let (rig, fetches) = (Rig::new(schemes::hashdit()), Arc::new(AtomicUsize::new(0)));
    let count = fetches.clone();
    let lookup = KeyLookup::new(move |id: String| {
        count.fetch_add(usize::from(id == "app-1"), SeqCst);
        async move { Ok::<_, Infallible>((id == "app-1").then(key)) }
    });
    let lookup = lookup.cached(Duration::from_secs(60), 4);
    let app = echo(rig.builder().keys(lookup.clone()));
    let fetches_after_a_call = async || {
        assert_eq!(code(&app, &rig.post("")).await, "ok");
        fetches.load(SeqCst)
    };
    assert_eq!(fetches_after_a_call().await, 1);
    for n in 0..300 {
        send(&app, &rig.post_as(&Key::new(n.to_string(), secret("x")), "")).await;
    }
    assert_eq!(fetches_after_a_call().await, 1);
    rig.pass_seconds(60);
    assert_eq!(fetches_after_a_call().await, 2);
    lookup.clear_cache();
    assert_eq!(fetches_after_a_call().await, 3);
}

#[tokio::test]
async fn the_path_selects_a_tenants_secret_even_under_nest_and_a_cache() {
    let rig = Rig::new(schemes::stripe());
    let tenant = |head: &Parts| head.uri.path().trim_start_matches("/hooks/").to_owned();
    static ASKED: AtomicUsize = AtomicUsize::new(0);
    let lookup = KeyLookup::with_head(move |_, head: Parts| async move {
        ASKED.fetch_add(1, SeqCst);
        Ok::<_, Infallible>(Some(Key::new(
            tenant(&head),
            secret(&format!("secret-of-{}", tenant(&head))),
        )))
    });
    let lookup = lookup.cached_by(Duration::from_secs(60), 10, tenant);
    let app = Router::new().nest_service("/hooks", echo(rig.builder().keys(lookup)));
    for (path, signer, caller) in [
        ("/hooks/a", "secret-of-a", "a"),
        ("/hooks/b", "secret-of-a", ""),
        ("/hooks/b", "secret-of-b", "b"),
    ] {
        let delivery = with_target(by_hand::stripe(&[signer], NOW, r#"{"id":"evt_1"}"#), path);
        assert_eq!(send(&app, &delivery).await.header("caller"), caller);
    }
    assert_eq!(ASKED.load(SeqCst), 2);
}

#[tokio::test]
async fn credentials_choose_the_scheme_and_a_failure_is_final() {
    let (signed, bare) = (Rig::new(schemes::aevo()), Rig::new(schemes::aevo_secret()));
    let app = echo(bare.builder().add_scheme(schemes::aevo()));
    assert_eq!(code(&app, &signed.post("")).await, "ok");
    assert_eq!(code(&app, &bare.post("")).await, "ok");
    assert_eq!(
        code(&app, &with_header(bare.post(""), "aevo-secret", "guess")).await,
        "bad-signature"
    );
    let both = with_header(tampered(&signed.post("")), "aevo-secret", SECRET);
    assert_eq!(code(&app, &both).await, "bad-signature");
}

#[test]
fn debug_shows_no_secret() {
    let rig = Rig::new(schemes::okx());
    let (builder, keys) = (rig.builder(), KeyMap::from_iter([key()]));
    let shown = format!(
        "{:?}",
        (
            secret(SECRET),
            key(),
            keys,
            &builder,
            builder.clone().build(),
            rig.signer(key()),
            rig.post("")
        )
    );
    assert!(
        shown.contains("app-1") && !shown.contains(SECRET) && !shown.contains("open-sesame"),
        "{shown}"
    );
}

#[tokio::test]
async fn a_key_that_does_not_suit_the_scheme_looks_like_an_unknown_one() {
    let (okx, logs) = (Rig::new(schemes::okx()), logs::Logs::capture());
    let no_passphrase = Key::new("app-1", secret(SECRET));
    let app = echo(okx.builder().add_scheme(schemes::stasis()).keys(no_passphrase));
    let known = send(&app, &okx.post("{}")).await;
    let unknown = send(&app, &with_header(okx.post("{}"), "ok-access-key", "app-2")).await;
    assert_eq!((known.status, &known.headers, &known.body), (401, &unknown.headers, &unknown.body));
    assert!(logs.text().contains("passphrase"), "{}", logs.text());
}

#[tokio::test]
async fn a_lookup_gets_the_routes_parameter_decoded_and_under_any_nest() {
    let rig = Rig::new(schemes::stripe());
    let of_tenant = async |tenant: String| {
        Ok::<_, waxseal::ConfigError>((tenant == "a&b é").then(|| Key::new(tenant, secret(SECRET))))
    };
    let app = |name| {
        let keys = KeyLookup::by_path_param(name, of_tenant).cached(Duration::from_secs(60), 10);
        let hooks = axum::Router::new().route("/hooks/{tenant}", axum::routing::post(async || ()));
        axum::Router::new()
            .nest("/v1", hooks.route_layer(rig.builder().keys(keys).build().unwrap()))
    };
    let (right, delivery) =
        (app("tenant"), |to| rig.sign("POST", &format!("/v1/hooks/{to}"), "{}"));
    assert_eq!(code(&right, &delivery("a%26b%20%C3%A9")).await, "ok");
    for other in ["other", "%FF"] {
        assert_eq!(code(&right, &delivery(other)).await, "bad-signature");
    }
    let refusal = send(&app("shop"), &delivery("other")).await.refusal.unwrap();
    assert!(refusal.status() == 500 && refusal.cause().unwrap().contains("no parameter {shop}"));
}
