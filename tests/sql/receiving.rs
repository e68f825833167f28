//! What is stored, and what the sender is told.

use axum::Router;
use http::HeaderValue;
use waxseal::inbox::State::{Done, Pending};
use waxseal::{Rate, Scheme, schemes};

use crate::database::Db;
use crate::hook::Hook;
use crate::support::{Rig, SECRET, code, from_peer, request, sample, send, tampered, with_header};

on_both! {
    a_delivery_is_stored_once_and_byte_for_byte,
    copies_that_race_on_two_replicas_are_stored_once,
    a_failure_to_store_leaves_no_record_and_gives_503,
    a_delivery_over_its_rate_leaves_nothing,
    a_delivery_that_was_forgotten_is_stored_again_under_another_id,
}

async fn a_delivery_is_stored_once_and_byte_for_byte(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let app = Router::new().nest("/nested", hook.app.clone());
    let body = b"{\"id\": \"evt\\u0000'; --\",\r\n\"x\":\"\xff\0\"}".as_slice();
    let mut sent = from_peer(hook.rig.sign("PUT", "/nested/a%2Fb?c=+d", body), "192.0.2.7");
    for value in [b"one ".as_slice(), b"", b"\xe9: \t"] {
        sent.headers_mut().append("x-odd", HeaderValue::from_bytes(value).unwrap());
    }
    assert_eq!(code(&app, &tampered(&sent)).await, "bad-signature");
    let reply = send(&app, &sent).await;
    assert_eq!((reply.status, &*reply.body), (200, &b""[..]));
    assert_eq!(code(&app, &sent).await, "duplicate-delivery");
    let [entry] = &*hook.entries().await else { panic!("one delivery") };
    assert_eq!((entry.state, entry.sender_id.as_deref()), (Pending, Some("evt\u{fffd}'; --")));

    let call = hook.start().next().await;
    let (kept, verified) = (call.delivery.request(), call.delivery.verified());
    assert_eq!((kept.method(), kept.uri()), (sent.method(), sent.uri()));
    assert_eq!((kept.headers(), kept.body()), (sent.headers(), sent.body()));
    assert_eq!(kept.extensions().get(), Some(&std::net::SocketAddr::from(([192, 0, 2, 7], 0))));
    assert_eq!((verified.key_id(), verified.scheme()), ("app-1", "stripe"));
    assert_eq!(verified.timestamp(), Some(waxseal::Clock::now(&hook.rig.clock)));
    assert_eq!((call.delivery.id(), call.delivery.attempt()), (&*entry.id, 1));
    assert_eq!(verified.delivery_id().as_ref(), Some(&entry.id));
    call.succeed();
    hook.until_states(&[Done]).await;
}

async fn copies_that_race_on_two_replicas_are_stored_once(db: Db) {
    let first = Hook::new(&db, schemes::stripe());
    let second = first.replica(&db);
    let copies =
        (0..200).map(|n| [&first, &second][n % 2].post(format!(r#"{{"id":"{}"}}"#, n / 10)));
    let replies = futures_util::future::join_all(copies).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert_eq!(replies.iter().filter(|reply| reply.code() == "ok").count(), 20);
    assert_eq!(first.entries().await.len(), 20);
}

async fn a_failure_to_store_leaves_no_record_and_gives_503(db: Db) {
    // Without an inbox, GitHub's deliveries pass while the store is down.
    let hook = Hook::new(&db, schemes::github());
    let verify = hook.rig.builder().store_timeout(std::time::Duration::from_millis(500));
    let app = Router::new().fallback_service(hook.endpoint.receiver(verify).unwrap());
    assert!(hook.entries().await.is_empty());
    hook.pool.run("ALTER TABLE waxseal_queue RENAME TO away").await;
    let reply = send(&app, &hook.rig.post("{}")).await;
    assert_eq!((reply.status, reply.code()), (503, "store-unavailable"));
    hook.pool.run("ALTER TABLE away RENAME TO waxseal_queue").await;
    assert_eq!(hook.pool.count("waxseal_receipts").await, 0);
    assert_eq!(hook.post("{}").await.code(), "ok");
    assert!(!hook.start().next().await.delivery.verified().seen_before());
}

async fn a_delivery_over_its_rate_leaves_nothing(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let receiver = hook.endpoint.receiver(hook.rig.builder().signed_rate(Rate::per_minute(1)));
    let app = Router::new().fallback_service(receiver.unwrap());
    for (wait, body, expected) in [(0, "1", "ok"), (0, "2", "rate-limited"), (60, "2", "ok")] {
        hook.rig.pass_seconds(wait);
        assert_eq!(code(&app, &hook.rig.post(body)).await, expected);
    }
    assert_eq!(hook.entries().await.len(), 2);
}

async fn a_delivery_that_was_forgotten_is_stored_again_under_another_id(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    let name = hook.post(r#"{"id":"1"}"#).await.refusal.unwrap().delivery().unwrap().parse();
    let receiver = hook.endpoint.receiver(hook.rig.builder()).unwrap();
    assert!(receiver.layer().forget(&name.unwrap()).await.unwrap());
    hook.event(1).await;
    let entries = hook.entries().await;
    assert_ne!(entries[0].id, entries[1].id);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_that_is_down_gives_503_with_the_cause_until_it_is_back() {
    let mut db = Db::postgres();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    db.server.as_mut().unwrap().crash();
    let refusal = hook.post(r#"{"id":"2"}"#).await.refusal.unwrap();
    assert_eq!((refusal.status().as_u16(), refusal.code()), (503, "store-unavailable"));
    assert!(refusal.cause().unwrap().contains("refused"), "{refusal:?}");
    for id in [2, 3] {
        db.server.as_mut().unwrap().restart();
        hook.event(id).await;
    }
    assert_eq!(hook.entries().await.len(), 3);
}

#[tokio::test]
async fn a_full_disk_gives_503() {
    let db = Db::sqlite();
    let small = sqlx::sqlite::SqlitePoolOptions::new().after_connect(|connection, _| {
        Box::pin(async {
            sqlx::query("PRAGMA max_page_count = 100").execute(connection).await.map(drop)
        })
    });
    let pool = crate::database::Pool::Sqlite(small.connect_lazy(&db.url).unwrap());
    let hook = Hook::on(pool, Rig::new(schemes::stripe()));
    let refusal = hook.post(vec![b'x'; 1 << 20]).await.refusal.unwrap();
    assert_eq!(refusal.status(), 503);
    assert!(refusal.cause().unwrap().contains("disk is full"), "{refusal:?}");
    hook.event(1).await;
}

#[tokio::test]
async fn every_sender_is_stored_and_gets_the_answer_that_it_wants() {
    let db = Db::sqlite();
    let mut stored = 0;
    let hook = Hook::new(&db, schemes::stripe());
    for sample in sample::all().filter(|sample| sample.rig.scheme.is_webhook()) {
        let name = sample.rig.scheme.name().to_owned();
        let receiver = hook.inbox.endpoint(&name).receiver(sample.builder()).unwrap();
        let reply = send(&Router::new().fallback_service(receiver), &sample.request).await;
        let wanted = match &*name {
            "adyen" | "adyen-header" => (200, "[accepted]"),
            "alipay" => (200, "success"),
            "binance-pay" => (200, r#"{"returnCode":"SUCCESS","returnMessage":null}"#),
            "discord" | "supabase" => (204, ""),
            _ => (200, ""),
        };
        assert_eq!((reply.status, str::from_utf8(&reply.body).unwrap()), wanted, "{name}");
        stored += 1;
        assert_eq!(hook.entries().await.len(), stored, "{name}");
    }
    assert!(stored > 40, "{stored}");
}

#[tokio::test]
async fn a_tokens_claims_reach_the_handler_and_a_reusable_token_is_not_kept() {
    let (db, name) = (Db::sqlite(), "google-pubsub");
    let (hook, sample) =
        (Hook::new(&db, schemes::stripe()), sample::Sample::of(sample::scheme(name)));
    let endpoint = hook.inbox.endpoint(name);
    let app = Router::new().fallback_service(endpoint.receiver(sample.builder()).unwrap());
    assert_eq!(send(&app, &sample.request).await.code(), "ok");
    let delivery = crate::hook::Handler::start(&endpoint).next().await.delivery;
    assert!(delivery.verified().claims().unwrap().contains(r#""email":"push@shop.example""#));
    assert!(!delivery.request().headers().contains_key("authorization"));
}

#[tokio::test]
async fn a_handshake_is_answered_and_not_stored() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::slack());
    let reply = hook.post(r#"{"type":"url_verification","challenge":"abc"}"#).await;
    assert_eq!(reply.body, "abc");
    assert!(hook.entries().await.is_empty());
}

#[tokio::test]
async fn senders_that_need_the_handlers_answer_are_warned_about() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    for (scheme, warning) in [
        (schemes::slack(), "slack uses the handler's own answer for slash commands"),
        (schemes::twilio(), "twilio uses the handler's own answer for calls"),
        (schemes::meta(), "set `answer_handshakes`"),
        (schemes::stripe(), "for Issuing"),
        (schemes::github(), "none"),
    ] {
        let verify = Rig::new(scheme).builder().public_url("https://shop.example");
        assert!(verify.clone().build().unwrap().warnings().is_empty());
        let receiver = hook.endpoint.receiver(verify).unwrap();
        let first = receiver.layer().warnings().first().map_or("none".into(), |it| it.to_string());
        assert!(first.contains(warning), "{first}");
    }
    #[cfg(feature = "public-key")]
    assert!(schemes::discord().coverage().to_string().contains("answer for: interactions"));
}

#[tokio::test]
async fn no_secret_is_stored_wherever_it_travels() {
    let db = Db::sqlite();
    let multipart = "--b\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n1\r\n--b--\r\n";
    for (place, kind, body) in [
        ("header = 'X-Token'", "application/json", r#"{"a":1}"#),
        ("query = 'token'", "application/json", r#"{"a":1}"#),
        ("json = 'auth.token'", "application/json", r#"{"a":1}"#),
        ("form = 'token'", "application/x-www-form-urlencoded", "a=1"),
        ("form_data = 'token'", "multipart/form-data; boundary=b", multipart),
    ] {
        let definition =
            schemes::gitlab().toml().unwrap().replace("header = \"X-Gitlab-Token\"", place);
        let hook = Hook::new(&db, Scheme::from_toml(&definition).unwrap());
        let unsigned = with_header(request("POST", "/hook?b=2", body), "content-type", kind);
        let unsigned = with_header(unsigned, "authorization", SECRET);
        let sent =
            hook.rig.signer(crate::support::key()).sign(with_header(unsigned, "cookie", SECRET));
        let sent = sent.unwrap();
        assert_eq!(code(&hook.app, &sent).await, "ok", "{place}");
        let id = hook.entries().await.pop().unwrap().id;
        let kept = hook.inbox.show(&id).await.unwrap().unwrap().request;
        assert!(!format!("{kept:?}").contains(SECRET), "{kept:?}");
        let masked = |text: &str| text.replace(SECRET, &"9".repeat(SECRET.len()));
        assert_eq!(kept.uri().to_string(), masked(&sent.uri().to_string()));
        assert_eq!(kept.body(), &masked(str::from_utf8(sent.body()).unwrap()));
        assert_eq!(kept.headers()["content-type"], kind);
    }
}
