//! The three ways to authenticate, and what each refuses.

use serde_json::json;
use waxseal::aevo_ws::Endpoint;
use waxseal::{Key, KeyMap, VerifyLayer, schemes};

use crate::support::{NOW_MS, secret};
use crate::wire::*;

#[tokio::test]
async fn each_form_of_auth_authenticates_the_connection() {
    let endpoint = endpoint(layer());
    for login in [auth_by_secret(), auth(credentials("auth", "")), signed("auth", "")] {
        let mut client = Client::of(&endpoint).await;
        assert_eq!(client.code(STATUS).await, "missing-credentials");
        assert_eq!(client.ask(login).await, json!({ "data": { "success": true } }));
        assert_eq!(client.ask(STATUS).await["data"]["key"], "alice");
    }
}

#[tokio::test]
async fn a_messages_own_signature_applies_to_that_message_only() {
    let mut client = Client::of(&endpoint(layer())).await;
    assert_eq!(client.ask(signed("status", "")).await["data"]["key"], "alice");
    assert_eq!(client.code(STATUS).await, "missing-credentials");

    assert_eq!(client.code(auth_by_secret()).await, "ok");
    let bobs = frame("status", "", &credentials_at(NOW_MS, "bob", "bob's-secret", "status", ""));
    assert_eq!(client.ask(bobs).await["data"]["key"], "bob");
    assert_eq!(client.ask(STATUS).await["data"]["key"], "alice");
}

#[tokio::test]
async fn data_is_verified_and_delivered_exactly_as_sent() {
    let mut client = Client::of(&endpoint(layer())).await;
    let data = r#"{ "b": 1.50, "a": "\u00e9 é" }"#;
    assert_eq!(client.ask(signed("order", data)).await["data"]["data"], data);
    let respelled = frame("order", &data.replace("1.50", "1.5"), &credentials("order", data));
    assert_eq!(client.code(respelled).await, "bad-signature");
}

#[tokio::test]
async fn a_message_with_bad_credentials_is_refused_on_an_authenticated_connection() {
    let mut client = Client::logged_in(&endpoint(layer())).await;
    let at = |millis, key, secret| credentials_at(millis, key, secret, "status", "");
    for (credentials, code) in [
        (at(NOW_MS, "alice", "wrong"), "bad-signature"),
        (at(NOW_MS, "nobody", SECRET), "bad-signature"),
        (credentials("cancel_all", ""), "bad-signature"),
        (at(NOW_MS - 301_000, "alice", SECRET), "stale-timestamp"),
        (at(NOW_MS + 301_000, "alice", SECRET), "future-timestamp"),
        (json!({ "key": "alice" }), "incomplete-credentials"),
        (json!({ "key": "alice", "secret": SECRET }), "malformed-credentials"),
    ] {
        assert_eq!(client.code(frame("status", "", &credentials)).await, code, "{credentials}");
    }
    assert_eq!(client.code(STATUS).await, "ok");
}

#[tokio::test]
async fn a_failed_auth_ends_the_earlier_authentication() {
    let endpoint = endpoint(layer());
    let mut with_both = credentials_at(NOW_MS, "alice", "wrong", "auth", "");
    with_both["secret"] = SECRET.into();
    for (login, code) in [
        (auth(json!({ "key": "bob", "secret": "wrong" })), "bad-signature"),
        (auth(with_both), "bad-signature"),
        (auth(json!({ "key": "bob", "secret": "" })), "incomplete-credentials"),
        (r#"{"op":"auth","data":{"key":"bob","key":"bob"}}"#.into(), "malformed-request"),
        (r#"{"op":"auth","id":"one"}"#.into(), "malformed-request"),
    ] {
        let mut client = Client::logged_in(&endpoint).await;
        assert_eq!(client.code(&*login).await, code, "{login}");
        assert_eq!(client.code(STATUS).await, "missing-credentials", "{login}");
    }
}

#[tokio::test]
async fn a_bare_secret_is_accepted_only_if_the_layer_has_that_scheme() {
    let mut client =
        Client::of(&endpoint(VerifyLayer::builder(schemes::aevo()).keys(keys()))).await;
    let reply = client.ask(auth_by_secret()).await;
    assert_eq!(reply["detail"], "This server takes no secret. Send a signature.");
}

#[tokio::test]
async fn a_connection_holds_sixteen_keys() {
    let keys: KeyMap = (0..17).map(|n| Key::new(n.to_string(), secret(SECRET))).collect();
    let mut client = Client::of(&endpoint(layer().keys(keys))).await;
    for (n, code) in (0..16).map(|n| (n, "ok")).chain([(16, "unsupported"), (0, "ok")]) {
        let credentials = credentials_at(NOW_MS, &n.to_string(), SECRET, "status", "");
        assert_eq!(client.code(frame("status", "", &credentials)).await, code, "{n}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let (aevo, zero) = (layer().build().unwrap(), std::time::Duration::ZERO);
    for (builder, cause) in [
        (Endpoint::builder(&VerifyLayer::new(schemes::stasis(), alice())), "the scheme aevo"),
        (Endpoint::builder(&aevo).auth_timeout(zero), "auth timeout"),
        (Endpoint::builder(&aevo).recheck_interval(zero), "recheck interval"),
        (Endpoint::builder(&aevo).max_frame(0), "frame"),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
