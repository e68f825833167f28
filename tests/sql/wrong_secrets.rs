//! What was refused under a wrong secret becomes a delivery when the secret is put right.

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::inbox::Filter;
use waxseal::inbox::State::Pending;
use waxseal::issued::{Grant, IssuedKeys};
use waxseal::{Key, KeyMap, Keys, schemes};

use crate::database::{Db, until};
use crate::hook::Hook;
use crate::support::{SECRET, code, from_peer, key, secret, tampered, with_body, with_header};

on_both! {
    refused_deliveries_pass_once_as_of_their_arrival_and_forgeries_never,
    a_flood_keeps_to_its_room_and_pushes_out_no_other_address,
    a_tenant_that_is_imported_later_gets_its_deliveries,
    a_deletion_erases_its_own_refused_copies_and_no_other_endpoints,
}

fn wrong() -> Key {
    Key::new("app-1", secret("not-the-senders-secret"))
}

fn with_keys(hook: Hook, keys: impl Into<Keys>) -> Hook {
    let receiver = hook.endpoint.receiver(hook.rig.builder().keys(keys)).unwrap();
    Hook { app: Router::new().route_service("/{tenant}", receiver), ..hook }
}

fn event(hook: &Hook, path: &str, id: usize) -> Request<Bytes> {
    let request = hook.rig.sign("POST", path, format!(r#"{{"id":"{id}"}}"#));
    from_peer(with_header(request, "cookie", "session=1"), "192.0.2.1")
}

async fn put_aside(hook: &Hook) -> Vec<String> {
    let all = hook.inbox.put_aside(&Filter::default().limit(u32::MAX)).await.unwrap();
    all.into_iter().rev().filter_map(|it| it.sender_id).collect()
}

async fn refused_deliveries_pass_once_as_of_their_arrival_and_forgeries_never(db: Db) {
    let keys = KeyMap::from_iter([wrong()]);
    let hook = with_keys(Hook::new(&db, schemes::stripe()), keys.clone());
    let stale = event(&hook, "/a", 9);
    hook.rig.pass_seconds(600);
    assert_eq!(code(&hook.app, &stale).await, "stale-timestamp");
    // The sender has retried the second.
    for id in [0, 1, 2, 1] {
        assert_eq!(code(&hook.app, &event(&hook, "/a", id)).await, "bad-signature");
        hook.rig.pass_seconds(1);
    }
    assert_eq!(code(&hook.app, &tampered(&event(&hook, "/a", 3))).await, "bad-signature");
    assert_eq!(hook.inbox.recheck().await.unwrap(), 0);
    assert_eq!(put_aside(&hook).await[..4], ["0", "1", "2", "1"]);

    hook.rig.pass_seconds(86_400);
    let replica = with_keys(hook.replica(&db), keys.clone());
    keys.insert(key());
    assert_eq!(code(&hook.app, &event(&hook, "/a", 2)).await, "ok");
    let (first, second) = tokio::join!(hook.inbox.recheck(), replica.inbox.recheck());
    assert!(first.unwrap() + second.unwrap() <= 2);
    let entries = hook.entries().await;
    assert_eq!(entries.iter().filter_map(|it| it.sender_id.as_deref()).collect::<String>(), "201");
    assert_eq!(hook.inbox.backlogs().await.unwrap()[0].put_aside, 1);
    assert_eq!(code(&hook.app, &event(&hook, "/a", 0)).await, "duplicate-delivery");
    let kept = hook.inbox.show(&entries[1].id).await.unwrap().unwrap().request;
    assert!(!kept.headers().contains_key("cookie"));

    hook.rig.pass_seconds(7 * 86_400);
    until("the forgery is gone", async || hook.pool.count("waxseal_refused").await == 0).await;
}

async fn a_flood_keeps_to_its_room_and_pushes_out_no_other_address(db: Db) {
    let hook =
        with_keys(Hook::new(&db, schemes::stripe()).with(|it| it.max_size(100_000)), wrong());
    let junk = with_body(&event(&hook, "/a", 9), vec![b'x'; 1 << 20].into());
    let junk = from_peer(junk, "198.51.100.7");
    for id in 0..4 {
        assert_eq!(code(&hook.app, &event(&hook, "/a", id)).await, "bad-signature");
        for _ in 0..40 {
            assert_eq!(code(&hook.app, &junk).await, "bad-signature");
        }
        hook.inbox.recheck().await.unwrap();
    }
    let size = hook.pool.numbers("SELECT CAST(sum(size) AS BIGINT) FROM waxseal_refused").await[0];
    assert!((32 << 20..=64 << 20).contains(&size), "{size}");
    // A new receiver, as after a restart, checks them with no call.
    let hook = with_keys(hook, key());
    hook.until_states(&[Pending; 4]).await;
    assert!(hook.inbox.backlogs().await.unwrap()[0].size < 5000);
}

async fn a_tenant_that_is_imported_later_gets_its_deliveries(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let master = secret("AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=");
    let keys = IssuedKeys::open(&hook.pool.store().build().unwrap(), master).await.unwrap();
    let hook = with_keys(hook, keys.by_path_param("tenant"));
    for tenant in ["/acme", "/other", "/erased"] {
        assert_eq!(code(&hook.app, &event(&hook, tenant, 1)).await, "bad-signature");
    }
    hook.inbox.delete_all(&Filter::default().key_id("erased")).await.unwrap();
    let end = waxseal::Clock::now(&hook.rig.clock) + std::time::Duration::from_secs(60);
    for tenant in ["acme", "erased"] {
        keys.import(tenant, &secret(SECRET), &Grant::default().with_expiry(end)).await.unwrap();
    }
    hook.until_states(&[Pending]).await;
    assert_eq!((&*hook.entries().await[0].key_id, put_aside(&hook).await.len()), ("acme", 1));
    assert_eq!(code(&hook.app, &event(&hook, "/acme", 2)).await, "ok");
    hook.rig.pass_seconds(60);
    assert_eq!(code(&hook.app, &event(&hook, "/acme", 3)).await, "key-expired");
}

async fn a_deletion_erases_its_own_refused_copies_and_no_other_endpoints(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    hook.inbox.check().await.unwrap();
    let [whole, empty] = [r#"{"id":"1"}"#, ""].map(|body| hook.rig.post(body));
    for endpoint in [hook.endpoint.clone(), hook.inbox.endpoint("other")] {
        let receiver = endpoint.receiver(hook.rig.builder().keys(wrong())).unwrap();
        let app = Router::new().fallback_service(receiver);
        assert_eq!([code(&app, &whole).await, code(&app, &empty).await], ["bad-signature"; 2]);
    }
    until("all are put aside", async || hook.pool.count("waxseal_refused").await == 4).await;
    // With no heads, the receiver that has the right secret cannot recover them meanwhile.
    hook.pool.run("UPDATE waxseal_refused SET head = substr(head, 1, 0)").await;
    assert_eq!([code(&hook.app, &whole).await, code(&hook.app, &empty).await], ["ok"; 2]);
    let pending = Filter::default().state(Pending);
    assert_eq!(hook.inbox.delete_all(&pending).await.unwrap().changed, 2);
    assert_eq!(hook.pool.count("waxseal_refused WHERE endpoint = 'other'").await, 2);
    assert_eq!(hook.pool.count("waxseal_refused").await, 3);
}

#[tokio::test]
async fn a_request_that_holds_its_secret_is_not_put_aside() {
    let db = Db::sqlite();
    let hook = with_keys(Hook::new(&db, schemes::gitlab()), wrong());
    assert_eq!(code(&hook.app, &event(&hook, "/a", 1)).await, "bad-signature");
    hook.inbox.recheck().await.unwrap();
    assert_eq!(hook.pool.count("waxseal_refused").await, 0);
}
