//! A JWKS at a fixed URL: caching, rotation, and a publisher in trouble.

use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::response::{IntoResponse, Redirect};
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Request, StatusCode};
use rcgen::KeyPair;
use waxseal::{Key, PublishedKeys, Scheme, schemes};

use crate::mock::Publisher;
use crate::support::pki::{self, jwk, jwks};
use crate::support::*;

const SCHEME: &str = "version = 1\nname = 'tokens'\nkind = 'webhook'\nalgorithm = 'ed25519'\n\
    delivery_id = 'id'\ntoken = { header = 'Token', detached = true }\nkey_id.token_header = 'kid'\n\
    params.url = 'https://keys.example/jwks'\npublished_keys.url = '{param:url}'";

struct Sender {
    rig: Rig,
    keys: [KeyPair; 2],
    events: AtomicU64,
}

impl Sender {
    fn new() -> Self {
        let rig = Rig::new(Scheme::from_toml(SCHEME).unwrap());
        Self { rig, keys: [pki::ed25519(), pki::ed25519()], events: AtomicU64::new(0) }
    }

    fn set(&self, keys: &[usize]) -> String {
        jwks(&keys.iter().map(|at| jwk(&self.keys[*at], &format!("k{at}"))).collect::<Vec<_>>())
    }

    fn app(&self, publisher: &Publisher) -> Router {
        echo(self.rig.builder().keys(publisher.keys()))
    }

    /// A new event, signed with the key at this place, under this id.
    fn event_as(&self, key: usize, id: &str) -> Request<Bytes> {
        let body = format!("{{\"id\":{}}}", self.events.fetch_add(1, Ordering::Relaxed));
        self.rig.post_as(&Key::new(id, pki::private(&self.keys[key])), body)
    }

    fn event(&self, key: usize) -> Request<Bytes> {
        self.event_as(key, &format!("k{key}"))
    }
}

async fn codes(app: &Router, requests: impl Iterator<Item = Request<Bytes>>) -> Vec<&'static str> {
    let tasks = requests
        .map(|it| (app.clone(), it))
        .map(|(app, it)| tokio::spawn(async move { code(&app, &it).await }));
    let mut codes: Vec<_> =
        join_all(tasks.collect::<Vec<_>>()).await.into_iter().map(Result::unwrap).collect();
    codes.sort_unstable();
    codes.dedup();
    codes
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rotation_under_load_loses_nothing_and_takes_one_fetch() {
    let sender = Sender::new();
    let publisher = Publisher::new(sender.set(&[0]));
    let (app, first) = (sender.app(&publisher), sender.event(0));
    assert_eq!(codes(&app, (0..100).map(|_| sender.event(0)).chain([first.clone()])).await, ["ok"]);
    assert_eq!(publisher.urls(), ["https://keys.example/jwks"]);

    publisher.set(sender.set(&[0, 1]));
    sender.rig.pass_seconds(5);
    assert_eq!(codes(&app, (0..200).map(|number| sender.event(number % 2))).await, ["ok"]);
    assert_eq!(publisher.urls().len(), 2);
    let signed_again =
        sender.rig.post_as(&Key::new("k1", pki::private(&sender.keys[1])), first.into_body());
    assert_eq!(code(&app, &signed_again).await, "duplicate-delivery");

    publisher.set(sender.set(&[1]));
    sender.rig.pass_seconds(600);
    assert_eq!(
        [code(&app, &sender.event(0)).await, code(&app, &sender.event(1)).await],
        ["bad-signature", "ok"]
    );
}

#[tokio::test]
async fn made_up_ids_cause_one_fetch_in_five_seconds_and_a_new_key_is_never_called_unknown() {
    let sender = Sender::new();
    let publisher = Publisher::new(sender.set(&[0]));
    let app = sender.app(&publisher);
    for round in 0..20 {
        code(&app, &sender.event_as(1, &format!("made-up-{round}"))).await;
        assert_eq!(code(&app, &sender.event(0)).await, "ok");
        sender.rig.pass_seconds(1);
    }
    assert_eq!(publisher.urls().len(), 4);
    assert_eq!(code(&app, &sender.event_as(1, "made-up")).await, "bad-signature");
    publisher.set(sender.set(&[0, 1]));
    let event = sender.event(1);
    let reply = send(&app, &event).await;
    assert_eq!((reply.status, reply.header("retry-after")), (503, "5"));
    sender.rig.pass_seconds(5);
    assert_eq!(code(&app, &event).await, "ok");
}

#[tokio::test]
async fn an_empty_set_takes_no_key_away_and_an_odd_entry_spoils_no_other() {
    let sender = Sender::new();
    let mut unnamed = jwk(&sender.keys[1], "");
    unnamed.as_object_mut().unwrap().remove("kid");
    let set = jwks(&[serde_json::Value::Null, jwk(&sender.keys[0], "k0"), unnamed]);
    let publisher = Publisher::new(format!("\u{feff}{set}"));
    let app = sender.app(&publisher);
    assert_eq!(codes(&app, [0, 1].map(|key| sender.event(key)).into_iter()).await, ["ok"]);
    publisher.set(jwks(&[]));
    for _ in 0..2 {
        sender.rig.pass_seconds(600);
        assert_eq!(code(&app, &sender.event(0)).await, "ok");
    }
}

#[tokio::test]
async fn a_new_key_is_not_called_unknown_on_a_fetch_that_began_before_it() {
    let (sender, gate) = (Sender::new(), std::sync::Arc::new(tokio::sync::Notify::new()));
    let (publisher, old, opened) = (Publisher::new(""), sender.set(&[0]), gate.clone());
    publisher.set_with(move || {
        let (old, opened) = (old.clone(), opened.clone());
        async move { opened.notified().map(|()| old.into_response()).await }
    });
    let app = sender.app(&publisher);
    let (first, late) = (start(&app, sender.event(0)).await, start(&app, sender.event(1)).await);
    gate.notify_one();
    assert_eq!(
        [first.await.unwrap().code(), late.await.unwrap().code()],
        ["ok", "key-lookup-failed"]
    );
}

#[tokio::test]
async fn a_sender_that_names_no_key_is_told_to_retry_until_its_new_one_is_fetched() {
    let rig =
        Rig::new(Scheme::from_toml(&SCHEME.replace("key_id.token_header = 'kid'", "")).unwrap());
    let sender = Sender { rig, ..Sender::new() };
    let publisher = Publisher::new(sender.set(&[0]));
    let app = sender.app(&publisher);
    assert_eq!(
        [code(&app, &sender.event(0)).await, code(&app, &sender.event(1)).await],
        ["ok", "bad-signature"]
    );
    publisher.set(sender.set(&[1]));
    sender.rig.pass_seconds(5);
    let event = sender.event(1);
    assert_eq!([code(&app, &event).await, code(&app, &event).await], ["key-lookup-failed", "ok"]);
}

#[tokio::test]
async fn a_credential_in_the_url_stays_out_of_the_cause() {
    let scheme =
        Scheme::from_toml(SCHEME).unwrap().with_param("url", "https://keys.example/a?token=hidden");
    let sender = Sender { rig: Rig::new(scheme.unwrap()), ..Sender::new() };
    let reply = send(&sender.app(&Publisher::new(StatusCode::FORBIDDEN)), &sender.event(0)).await;
    assert_eq!(reply.cause(), "keys.example/a: it answered 403 Forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_publisher_in_trouble_gives_503_at_first_and_costs_no_known_key_for_a_week() {
    let endless =
        || Body::from_stream(futures_util::stream::repeat(Ok::<_, String>(" ".repeat(1000))));
    let stalled = || Body::from_stream(futures_util::stream::pending::<Result<Bytes, String>>());
    type Trouble<'a> = &'a dyn Fn(&Publisher);
    let troubles: [(Trouble, _); 9] = [
        (&|it| it.set(StatusCode::BAD_GATEWAY), "it answered 502"),
        (&|it| it.set(StatusCode::NOT_FOUND), "it answered 404"),
        (&|it| it.set(Redirect::temporary("https://keys.example/moved")), "it answered 307"),
        (&|it| it.set_with(std::future::pending), "no answer in 5s"),
        (&|it| it.set_with(move || async move { stalled().into_response() }), "no answer in 5s"),
        (&|it| it.set_with(move || async move { endless().into_response() }), "over 65536 bytes"),
        (&|it| it.set("<html>Maintenance</html>"), "no usable key"),
        (&|it| it.set(r#"{"error":"busy"}"#), "has no `keys`"),
        (&|it| it.set(jwks(&vec![jwk(&pki::ed25519(), "k0"); 65])), "over 64 keys"),
    ];
    for (trouble, cause) in troubles {
        let (sender, publisher) = (Sender::new(), Publisher::new(()));
        let (app, event) = (sender.app(&publisher), sender.event(0));
        trouble(&publisher);
        for _ in 0..2 {
            let reply = send(&app, &event).await;
            assert_eq!((reply.status, reply.code()), (503, "key-lookup-failed"), "{cause}");
            assert!(reply.cause().contains(cause), "{cause}: {}", reply.cause());
        }
        assert_eq!(publisher.urls().len(), 1);
        publisher.set(sender.set(&[0]));
        sender.rig.pass_seconds(5);
        assert_eq!(code(&app, &event).await, "ok");

        trouble(&publisher);
        for (seconds, expected) in [(600, "ok"), (6 * 86_400, "ok"), (86_400, "key-lookup-failed")]
        {
            sender.rig.pass_seconds(seconds);
            let start = tokio::time::Instant::now();
            assert_eq!(code(&app, &sender.event(0)).await, expected, "{cause}");
            assert!(expected != "ok" || start.elapsed().as_secs() <= 1, "{cause}");
        }
    }
}

#[tokio::test]
async fn the_real_client_fetches_from_an_operators_own_server_and_follows_no_redirect() {
    let mut sender = Sender::new();
    let publisher = Publisher::new(Redirect::temporary("/moved"));
    let url = format!("http://{}/jwks", serve(publisher.router()).await);
    sender.rig.scheme = sender.rig.scheme.with_param("url", &url).unwrap();
    let (app, event) = (echo(sender.rig.builder().keys(PublishedKeys::new())), sender.event(0));
    assert_eq!(code(&app, &event).await, "key-lookup-failed");
    publisher.set(sender.set(&[0]));
    sender.rig.pass_seconds(5);
    assert_eq!(code(&app, &event).await, "ok");
    assert_eq!(publisher.urls(), ["/jwks", "/jwks"]);
}

#[test]
fn settings_that_could_never_fetch_are_named() {
    let build = |scheme, keys| {
        Rig::new(scheme)
            .builder()
            .keys(keys)
            .allow(waxseal::Allow::AnyReceiver)
            .build()
            .unwrap_err()
            .to_string()
    };
    let (plain, with_secret) =
        (PublishedKeys::new, || PublishedKeys::new().with_secret(secret("s")));
    let plaid = || schemes::plaid().with_param("client_id", "c").unwrap();
    let wechat = schemes::wechatpay()
        .with_param("mchid", "1")
        .unwrap()
        .with_param("serial_no", "2")
        .unwrap();
    for (error, expected) in [
        (build(schemes::stripe(), plain()), "names no place"),
        (build(schemes::plaid(), with_secret()), "only with the parameter `client_id`"),
        (build(plaid(), plain()), "needs your account's secret"),
        (build(schemes::fireblocks(), with_secret()), "fetched with no secret"),
        (build(wechat.clone(), with_secret().with_passphrase(secret("short"))), "32 characters"),
        (build(wechat, with_secret().with_passphrase(secret(SECRET))), "needs the private key"),
    ] {
        assert!(error.contains(expected), "{error}");
    }
    for url in ["http://keys.example/jwks", "keys.example/jwks", "file:///etc/passwd"] {
        let error = schemes::fireblocks().with_param("keys_url", url).unwrap_err();
        assert!(error.to_string().contains("must begin with `https://`"), "{error}");
    }
}
