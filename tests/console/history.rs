//! What a database keeps of the counts.

use std::time::Duration;

use waxseal::inbox::HandlerError;
use waxseal::store::SqlStore;
use waxseal::{Key, schemes};

use crate::shop::Shop;
use crate::site::{Site, assert_has, behind, console};
use crate::support::{Rig, SECRET, code, from_peer, key, request, secret, send, tampered};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn failing_attempts_show_with_their_start_and_last_error_also_after_a_restart() {
    let shop = Shop::open().await;
    let fails = async |_: waxseal::inbox::Delivery| {
        Err::<(), HandlerError>(format!("the upstream answered 500 {SECRET}").into())
    };
    let workers =
        shop.endpoint.clone().retry([Duration::from_secs(3600)]).start_workers(fails).unwrap();
    for id in ["a", "b", "c"] {
        shop.event(id).await;
    }
    while !shop.site.page("/").await.contains(">3 failed<") {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    workers.shutdown().await;
    shop.rig.pass_seconds(120);
    for site in [&shop.site, &shop.replica(key()).await.site] {
        let texts = [
            "/hook is failing: 3 attempts failed since 2023-11-14 22:13:20 UTC",
            "Last error: the upstream answered 500 &#60;secret&#62;",
            "all replicas, since <time>2023-11-14 22:13:20 UTC",
            ">3 served<",
            ">3 failed<",
        ];
        assert_has(&site.page("/").await, &texts);
    }
    shop.confirm("delete", "").await;
    assert!(!shop.files_have("answered 500"));
}

async fn replicas_add_up(store: impl Fn(&Rig) -> SqlStore) {
    let rig = Rig::new(schemes::hashdit());
    let start = || {
        let key = Key::new(key().id(), secret(SECRET).with_id("old"))
            .add_secret(secret("the-next-secret-0123456789").with_id("new"));
        let layer = rig.builder().keys(key).build().unwrap();
        let console = console().route("/api", &layer).database(&store(&rig));
        (console.monitor(), Site::of(console), behind(layer))
    };
    for body in ["1", "2"] {
        let (monitor, _, app) = start();
        assert_eq!(code(&app, &rig.post(body)).await, "ok");
        send(&app, &tampered(&rig.post(body))).await;
        assert_eq!(monitor.check().await, []);
        monitor.save().await;
    }
    rig.pass_seconds(600);
    let (_, site, _) = start();
    for page in ["/", "/?span=day", "/"] {
        assert_has(&site.page(page).await, &[">2 served<", ">2 refused<", "all replicas"]);
    }
    let texts = ["old: last used 2023-11-14 22:13:20", "new: not used since 2023-11-14 22:13:20"];
    assert_has(&site.page("/keys").await, &texts);
}

fn sqlite(folder: &tempfile::TempDir) -> sqlx::SqlitePool {
    sqlx::SqlitePool::connect_lazy(&format!("sqlite://{}/db?mode=rwc", folder.path().display()))
        .unwrap()
}

#[tokio::test]
async fn counts_and_last_uses_cover_all_replicas_and_outlast_them() {
    let folder = tempfile::tempdir().unwrap();
    replicas_add_up(|rig| {
        SqlStore::builder(sqlite(&folder)).clock(rig.clock.clone()).build().unwrap()
    })
    .await;
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn they_do_so_on_postgresql() {
    let server = test_postgres_server::PostgresServer::start("");
    let pool = sqlx::PgPool::connect_lazy(&server.url()).unwrap();
    replicas_add_up(|rig| {
        SqlStore::builder(pool.clone()).clock(rig.clock.clone()).build().unwrap()
    })
    .await;
}

#[tokio::test]
async fn strangers_add_no_rows_and_an_idle_route_writes_nothing() {
    let (rig, folder) = (Rig::new(schemes::stripe()), tempfile::tempdir().unwrap());
    let store = SqlStore::builder(sqlite(&folder)).clock(rig.clock.clone()).build().unwrap();
    let layer = rig.builder().build().unwrap();
    let (monitor, app) =
        (waxseal::Monitor::new().route("/hook", &layer).database(&store), behind(layer));
    for number in 0..3000 {
        let address = format!("10.0.{}.{}", number / 256, number % 256);
        send(&app, &from_peer(request("POST", &format!("/{number}"), ""), &address)).await;
        if number % 10 == 0 {
            rig.pass_seconds(60);
            monitor.check().await;
        }
    }
    monitor.save().await;
    let mut reader = sqlite(&folder).acquire().await.unwrap();
    let mut ask = async |sql: &'static str| {
        sqlx::query_scalar::<_, i64>(sql).fetch_one(&mut *reader).await.unwrap()
    };
    let rows = ask(
        "SELECT (SELECT count(*) FROM waxseal_counts) + (SELECT count(*) FROM waxseal_last_seen)",
    )
    .await;
    assert!((60..=85).contains(&rows), "{rows}");
    let version = ask("PRAGMA data_version").await;
    for _ in 0..20 {
        rig.pass_seconds(300);
        monitor.check().await;
    }
    assert_eq!(ask("PRAGMA data_version").await, version);
}
