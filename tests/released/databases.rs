//! `waxseal.db` and `postgres.sql`, which the release 65d1f5f wrote on a clock that stood at `NOW`.
//!
//! Each of the `hooks` has the deliveries `done`, `dead` and `pending`, and 0xpay's has three more
//! with one ordering key. `/plain` has no inbox, and has handled `done`. The issued key `acme` has
//! two secrets and has made two of its three calls of the month. The key `gone` is revoked.

use std::process::Command;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::inbox::{Delivery, Filter, Inbox, State};
use waxseal::issued::IssuedKeys;
use waxseal::store::SqlStore;
use waxseal::{Key, Quota, VerifyLayerBuilder, schemes};

use crate::database::{Db, until};
use crate::support::{Rig, SECRET, code, echo, request, secret, send, with_header};

const MASTER_KEY: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
/// The two secrets of `acme` and the one of `gone`, in each database.
const SQLITE_SECRETS: [&str; 3] = [
    "9d2117f6c96eb1a42578acbd6991b7fe9037198d3bfbdee5150608fa5a0670de",
    "05b8f41d15dd1370059396f002da5e4a2152bd5519e1334a555c0c860d01e2d9",
    "2ed04be53fa5f7ad89c0a82905908be0c648ad00e702624c69ac8820e3a25201",
];
const POSTGRES_SECRETS: [&str; 3] = [
    "7a1f676fc7ff181ca281c9f87d7fb3f7cc40433c0e7a22b019cb911cf23e8675",
    "396820bac2db1bc7b7cf6f157564591216dcb6abd8a6a2e87ed7f60afb3d4282",
    "7bfdcba11ca5a33a129f5b6608ae670762fe16b7889e5a98b08517d761a50574",
];

struct Hook {
    path: &'static str,
    rig: Rig,
    key: Key,
}

impl Hook {
    fn new(path: &'static str, scheme: &str, key_id: Option<&str>) -> Self {
        let key = key_id.map_or(secret(SECRET).into(), |id| Key::new(id, secret(SECRET)));
        Self { path, rig: Rig::new(schemes::by_name(scheme).unwrap()), key }
    }

    fn builder(&self) -> VerifyLayerBuilder {
        self.rig.builder().keys(self.key.clone()).public_url("https://api.example.com")
    }

    fn receiver(&self, inbox: &Inbox) -> Router {
        Router::new().fallback_service(inbox.endpoint(self.path).receiver(self.builder()).unwrap())
    }

    fn plain(&self, store: &SqlStore) -> Router {
        echo(self.builder().store(store.clone()).endpoint(self.path))
    }

    fn event(&self, id: &str, status: &str) -> Request<Bytes> {
        let body = format!(r#"{{"id":"{id}","kind":"Replenish","status":"{status}"}}"#);
        let event = request("POST", self.path, body);
        let event = match self.rig.scheme.name() {
            "github" => with_header(event, "x-github-delivery", id),
            "shopify" => with_header(event, "x-shopify-webhook-id", id),
            _ => event,
        };
        self.rig.signer(self.key.clone()).sign(event).unwrap()
    }
}

fn hooks() -> [Hook; 6] {
    [
        Hook::new("/stripe", "stripe", None),
        Hook::new("/stripe-eu", "stripe", Some("shop-eu")),
        Hook::new("/0xpay", "0xpay-webhook", None),
        Hook::new("/github", "github", None),
        Hook::new("/shopify", "shopify", Some("shop")),
        // It signs a timestamp, and its events have no id.
        Hook::new("/elevenlabs", "elevenlabs", None),
    ]
}

async fn open(db: &Db, rig: &Rig) -> SqlStore {
    let store = db.pool().store().clock(rig.clock.clone()).build().unwrap();
    store.connect().await.map(|()| store).unwrap()
}

async fn count(inbox: &Inbox, hook: &Hook, state: State) -> usize {
    inbox.list(&Filter::default().endpoint(hook.path).state(state)).await.unwrap().len()
}

/// Handles all that is pending. It gives each one's id and status, and whether it was flagged.
async fn drain(inbox: &Inbox, hook: &Hook) -> Vec<(String, bool)> {
    let handled = Arc::new(Mutex::new(Vec::new()));
    let (list, key_id) = (handled.clone(), hook.key.id().to_owned());
    let workers = inbox.endpoint(hook.path).start_workers(move |delivery: Delivery| {
        assert_eq!(delivery.verified().key_id(), key_id);
        let event: serde_json::Value = delivery.json().unwrap();
        let name = ["id", "status"].map(|name| event[name].as_str().unwrap()).join(" ");
        list.lock().unwrap().push((name, delivery.verified().seen_before()));
        async { Ok(()) }
    });
    until("none is pending", async || count(inbox, hook, State::Pending).await == 0).await;
    workers.unwrap().shutdown().await;
    handled.lock().unwrap().clone()
}

async fn deliveries_go_on(db: &Db) {
    let unflagged = |name: &str| (name.to_owned(), false);
    for hook in hooks() {
        let (inbox, path) = (Inbox::new(open(db, &hook.rig).await), hook.path);
        let (app, finished) = (hook.receiver(&inbox), hook.event("done", "Done"));
        hook.rig.pass_seconds(10);
        assert_eq!(count(&inbox, &hook, State::Done).await, 1, "{path}");

        let (ordered, others): (Vec<_>, Vec<_>) =
            drain(&inbox, &hook).await.into_iter().partition(|it| it.0.starts_with("ordered"));
        assert_eq!(others, [unflagged("pending Done")], "{path}");
        if path == "/0xpay" {
            assert_eq!(
                ordered,
                ["ordered Pending", "ordered Verified", "ordered Done"].map(unflagged)
            );
        }
        assert_eq!(inbox.retry_dead(Some(path)).await.unwrap(), 1, "{path}");
        assert_eq!(drain(&inbox, &hook).await, [unflagged("dead Done")], "{path}");

        let resent = code(&app, &finished).await;
        let again = drain(&inbox, &hook).await;
        if ["/github", "/shopify"].contains(&path) && resent == "ok" {
            // The release took such a sender's equal body for what may be a second event.
            assert_eq!(again, [("done Done".to_owned(), true)], "{path}");
        } else {
            assert_eq!((resent, again), ("duplicate-delivery", vec![]), "{path}");
        }
        if path.starts_with("/stripe") || path == "/0xpay" {
            let signed_afresh = hook.event("done", "Done");
            assert_eq!(code(&app, &signed_afresh).await, "duplicate-delivery", "{path}");
        }
        assert_eq!(code(&app, &hook.event("new", "Done")).await, "ok", "{path}");
        assert_eq!(drain(&inbox, &hook).await, [unflagged("new Done")], "{path}");
    }
    let hook = Hook::new("/plain", "stripe", None);
    hook.rig.pass_seconds(10);
    let app = hook.plain(&open(db, &hook.rig).await);
    assert_eq!(code(&app, &hook.event("done", "Done")).await, "duplicate-delivery");
}

async fn api(db: &Db, rig: &Rig) -> (IssuedKeys, Router) {
    let store = open(db, rig).await;
    let keys = IssuedKeys::open(&store, secret(MASTER_KEY)).await.unwrap();
    let quota: Quota = "3/month".parse().unwrap();
    (keys.clone(), echo(rig.builder().keys(keys).store(store).tier_quota("partner", quota)))
}

async fn keys_and_quotas_hold(db: &Db, [old, new, revoked]: [&str; 3]) {
    let rig = Rig::new(schemes::stasis());
    let call = |id, text, body| rig.post_as(&Key::new(id, secret(text)), body);
    let made_before = call("acme", old, "1");
    rig.pass_seconds(10);
    let (keys, app) = api(db, &rig).await;
    assert_eq!(code(&app, &made_before).await, "replayed");
    assert_eq!(code(&app, &call("gone", revoked, "3")).await, "bad-signature");
    let caller = send(&app, &call("acme", old, "3")).await.verified.unwrap();
    assert_eq!((caller.scopes(), caller.usage().unwrap().used()), (&["orders".to_owned()][..], 3));
    assert_eq!(code(&app, &call("acme", new, "4")).await, "quota-exceeded");
    keys.revoke("acme").await.unwrap();
    assert_eq!(code(&app, &call("acme", new, "5")).await, "bad-signature");
}

/// Adds deliveries to the release's tables, and gives their number. `WAXSEAL_ROWS` sets it. Of each
/// ten, one is pending and one is dead.
async fn add_many(db: &Db, id: &str) -> u64 {
    let rows = std::env::var("WAXSEAL_ROWS").map_or(1000, |rows| rows.parse().unwrap());
    db.pool().run(&format!(
        "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {rows}) \
         INSERT INTO waxseal_deliveries (seq, id, scheme, key_id, sender_id, received_at, head, body) \
         SELECT 1000 + n, {id}, scheme, 'key' || n % 100, 'evt_' || n, received_at, head, body \
         FROM numbers, (SELECT * FROM waxseal_deliveries ORDER BY seq LIMIT 1) one; \
         INSERT INTO waxseal_queue (seq, endpoint, ordering_key, size, state, due, attempts) \
         SELECT seq, '/many', id, 1000, CASE seq % 10 WHEN 0 THEN 1 WHEN 1 THEN 4 ELSE 3 END, \
         received_at + 604800000000000, 1 FROM waxseal_deliveries WHERE seq > 1000; \
         INSERT INTO waxseal_endpoints VALUES ('/many', {rows}000)"
    )).await;
    rows
}

async fn all_are_kept(db: &Db, rows: u64) {
    let began = std::time::Instant::now();
    let inbox = Inbox::new(open(db, &hooks()[0].rig).await);
    println!("{rows} rows were migrated in {:?}", began.elapsed());
    let counts = inbox.count(&Filter::default().endpoint("/many")).await.unwrap();
    assert_eq!([counts.pending, counts.dead, counts.total()], [rows / 10, rows / 10, rows]);
}

#[tokio::test]
async fn a_released_sqlite_file_opens_whole() {
    let db = Db::sqlite();
    std::fs::write(db.file(), include_bytes!("waxseal.db")).unwrap();
    all_are_kept(&db, add_many(&db, "randomblob(16)").await).await;
    deliveries_go_on(&db).await;
    keys_and_quotas_hold(&db, SQLITE_SECRETS).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_released_postgres_dump_opens_whole() {
    let db = Db::postgres();
    let mut psql = Command::new(test_postgres_server::program("psql"));
    psql.args(["-v", "ON_ERROR_STOP=1", "-f", "tests/released/postgres.sql", &db.url]);
    let restored = psql.output().unwrap();
    assert!(restored.status.success(), "{restored:?}");
    all_are_kept(&db, add_many(&db, "uuid_send(gen_random_uuid())").await).await;
    deliveries_go_on(&db).await;
    keys_and_quotas_hold(&db, POSTGRES_SECRETS).await;
}
