//! A key that ends while its request or its response is under way.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use http_body_util::BodyExt;
use tokio::time::timeout;
use tower::ServiceExt;
use waxseal::{Clock, Key, KeyLookup, KeyMap, Keys, Refusal, VerifyLayer, schemes};

use crate::support::bodies::piped;
use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);
const TEN_SECONDS: Duration = Duration::from_secs(10);

/// Each kind of keys that can change, with a function that revokes `app-1`.
fn revocable() -> Vec<(Keys, Box<dyn Fn()>)> {
    let map = KeyMap::from_iter([key()]);
    let mut all: Vec<(_, Box<dyn Fn()>)> =
        vec![(map.clone().into(), Box::new(move || _ = map.revoke("app-1")))];
    for kind in ["plain", "cached", "by head", "renamed"] {
        let is_live = Arc::new(AtomicBool::new(true));
        let flag = is_live.clone();
        let find = move |is_asked_for: bool| {
            let key = if kind == "renamed" { Key::new("account-7", secret(SECRET)) } else { key() };
            std::future::ready(Ok::<_, Infallible>(
                (is_asked_for && flag.load(SeqCst)).then_some(key),
            ))
        };
        let lookup = match kind {
            "by head" => KeyLookup::with_head(move |_, head| find(head.uri.path() == "/hook")),
            "cached" => KeyLookup::new(move |id| find(id == "app-1")).cached(HOUR, 10),
            _ => KeyLookup::new(move |id| find(id == "app-1")),
        };
        let keys = lookup.clone().into();
        all.push((
            keys,
            Box::new(move || {
                is_live.store(false, SeqCst);
                lookup.invalidate("app-1");
            }),
        ));
    }
    all
}

/// The code of an upload during which `meanwhile` runs.
async fn upload(
    rig: &Rig,
    layer: &VerifyLayer,
    text: &'static str,
    meanwhile: impl FnOnce(),
) -> &'static str {
    let app = Router::new().fallback(async || "ok").layer(layer.clone());
    let (sender, body) = piped();
    let reply = start(&app, with_body(&rig.post(text), body)).await;
    meanwhile();
    rig.pass_seconds(2);
    sender.send(text.into()).unwrap();
    drop(sender);
    reply.await.unwrap().code()
}

#[tokio::test]
async fn an_upload_is_refused_if_its_key_is_revoked_before_it_ends() {
    // The second has its signature checked before its body is read.
    for scheme in [schemes::hashdit(), schemes::recommended()] {
        for (keys, revoke) in revocable() {
            let rig = Rig::new(scheme.clone());
            let layer = rig.builder().keys(keys).build().unwrap();
            assert_eq!(upload(&rig, &layer, "[1]", || ()).await, "ok");
            assert_eq!(upload(&rig, &layer, "[2]", revoke).await, "bad-signature");
        }
    }
}

#[tokio::test]
async fn an_upload_goes_by_the_keys_of_its_layers_successor() {
    let rig = Rig::new(schemes::recommended());
    let with = |key: Key| rig.builder().keys(key).build().unwrap();
    let rotating = with(Key::new("app-1", secret("newer")).add_secret(secret(SECRET)));
    let rotated = with(Key::new("app-1", secret("newer")));
    for (successor, expected) in
        [(Some(&rotating), "ok"), (Some(&rotated), "bad-signature"), (None, "bad-signature")]
    {
        let old = with(key());
        old.retire(Some(&old));
        assert_eq!(upload(&rig, &old, "{}", || old.retire(successor)).await, expected);
    }
}

/// Opens a response that streams, and gives the code with which it ends after `change`.
async fn stream(rig: &Rig, keys: Keys, change: impl FnOnce()) -> &'static str {
    let (sender, events) = piped();
    let events = Arc::new(Mutex::new(Some(events)));
    let handler = move || std::future::ready(events.lock().unwrap().take().unwrap());
    let app = Router::new().fallback(handler).layer(rig.builder().keys(keys).build().unwrap());
    let request = from_peer(rig.post("{}"), "192.0.2.1").map(Body::from);
    let mut body = app.oneshot(request).await.unwrap().into_body();
    assert!(timeout(TEN_SECONDS, body.frame()).await.is_err(), "it ended with a live key");
    sender.send("event".into()).unwrap();
    assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "event");
    change();
    let Ok(frame) = timeout(TEN_SECONDS, body.frame()).await else { return "open" };
    let error = frame.unwrap().unwrap_err();
    let mut causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
    causes.find_map(|it| it.downcast_ref::<Refusal>()).unwrap().code()
}

#[tokio::test(start_paused = true)]
async fn a_streamed_response_ends_with_its_key() {
    let rig = Rig::new(schemes::hashdit());
    for (keys, revoke) in revocable() {
        assert_eq!(stream(&rig, keys, revoke).await, "bad-signature");
    }
    let expiring = key().with_expiry(rig.clock.now() + HOUR);
    assert_eq!(stream(&rig, expiring.into(), || rig.clock.advance(HOUR)).await, "key-expired");
}

#[tokio::test(start_paused = true)]
async fn a_streamed_response_ends_when_its_key_loses_what_it_had() {
    let rig = Rig::new(schemes::hashdit());
    let with = |first| Key::new("app-1", first).with_passphrase(secret("open-sesame"));
    let newer = || with(secret("newer")).with_scopes(["read"]);
    for (changed, expected) in [
        (newer().add_secret(secret(SECRET)).with_scopes(["write"]), "open"),
        (newer(), "bad-signature"),
        (newer().add_secret(secret(SECRET).with_expiry(rig.clock.now())), "key-expired"),
        (key(), "missing-scope"),
        (key().with_scopes(["read"]).allow_from(["10.0.0.0/8"]).unwrap(), "address-not-allowed"),
    ] {
        let map = KeyMap::from_iter([key().with_scopes(["read"])]);
        assert_eq!(stream(&rig, map.clone().into(), || map.insert(changed)).await, expected);
    }
}
