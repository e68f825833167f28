//! PostgreSQL's own trouble costs no delivery, and no retry.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use sqlx::{Connection, Executor, PgConnection, PgPool};
use waxseal::inbox::State::{Done, Pending};
use waxseal::inbox::{Delivery, Workers};
use waxseal::schemes;

use crate::database::{Db, Pool, until};
use crate::hook::Hook;
use crate::support::{Rig, code};
use crate::switch::Switch;

/// Workers with no retry at all, whose handler writes a row.
fn credit_with_no_retries(hook: &Hook, attempts: &Arc<AtomicUsize>) -> Workers {
    let (pool, attempts) = (hook.pool.clone(), attempts.clone());
    let credit = move |delivery: Delivery| {
        let (pool, attempts) = (pool.clone(), attempts.clone());
        async move {
            let outcome = pool
                .commit(&delivery, "INSERT INTO credits VALUES (1)".into(), ready(Ok(())))
                .await;
            attempts.fetch_add(1, SeqCst);
            outcome
        }
    };
    hook.endpoint.clone().retry([]).start_workers(credit).unwrap()
}

async fn until_all_are_credited(hook: &Hook, count: i64) {
    until("all are finished", async || {
        hook.rig.pass_seconds(2);
        hook.inbox.backlogs().await.is_ok_and(|it| it[0].pending == 0)
    })
    .await;
    hook.until_counted(Done, count as u64).await;
    assert_eq!(hook.pool.count("credits").await, count);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_name_that_points_at_a_standby_for_a_while_kills_no_delivery() {
    let db = Db::postgres();
    db.pool().run("CREATE TABLE credits (n BIGINT)").await;
    let primary = db.server.as_ref().unwrap();
    let switch = Switch::to(primary.port()).await;
    let hook = Hook::on(Pool::to(&switch.url, 10), Rig::new(schemes::stripe()));
    hook.event("first").await;
    // It lags, and has none of what follows.
    let standby = primary.standby();
    Pool::to(&standby.url(), 1).run("SELECT pg_wal_replay_pause()").await;
    switch.point_at(standby.port(), false);
    let _workers = credit_with_no_retries(&hook, &Arc::default());
    assert!(hook.inbox.check().await.unwrap_err().to_string().contains("standby"));
    assert!(hook.inbox.backlogs().await.is_err());
    switch.point_at(primary.port(), true);
    hook.events(0..49).await;
    until_all_are_credited(&hook, 50).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_database_with_no_free_connection_uses_up_no_retry() {
    let db = Db::postgres();
    let pool = sqlx::pool::PoolOptions::new()
        .acquire_timeout(Duration::from_millis(200))
        .connect_lazy(&db.url);
    let hook = Hook::on(Pool::Postgres(pool.unwrap()), Rig::new(schemes::stripe()));
    db.pool().run("CREATE TABLE credits (n BIGINT)").await;
    let attempts = Arc::<AtomicUsize>::default();
    let _workers = credit_with_no_retries(&hook, &attempts);
    // One after the other, so that the store has opened all of its own connections.
    for id in 0..2 {
        hook.event(id).await;
    }
    hook.until_counted(Done, 2).await;

    let (mut hogs, Pool::Postgres(pool)) = (Vec::new(), &hook.pool) else { unreachable!() };
    until("the pool has its connections back", async || pool.num_idle() == pool.size() as usize)
        .await;
    while let Some(idle) = pool.try_acquire() {
        hogs.push(idle.detach());
    }
    while let Ok(connection) = PgConnection::connect(&db.url).await {
        hogs.push(connection);
    }
    hook.events(2..12).await;
    until("each has failed", async || attempts.load(SeqCst) >= 12).await;
    hook.until_counted(Pending, 10).await;
    drop(hogs);
    until_all_are_credited(&hook, 12).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_duplicate_is_not_acknowledged_before_the_synchronous_standby_has_the_first() {
    let mut db = Db::postgres();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(0).await;
    let mut standby = db.server.as_ref().unwrap().standby();
    db.pool().run("ALTER SYSTEM SET synchronous_standby_names = '*'").await;
    standby.crash();
    db.server.as_mut().unwrap().restart();
    let verify = hook.rig.builder().store_timeout(Duration::from_millis(300));
    let app = axum::Router::new().fallback_service(hook.endpoint.receiver(verify).unwrap());
    let sent = hook.rig.post(r#"{"id":"1"}"#);
    assert_eq!(code(&app, &sent).await, "store-unavailable");
    let waiting = "pg_stat_activity WHERE wait_event = 'SyncRep'";
    until("the commit waits", async || db.pool().count(waiting).await > 0).await;

    // After a restart, the primary shows what it has committed only locally.
    db.server.as_mut().unwrap().restart();
    assert_eq!(db.pool().count("waxseal_queue").await, 2);
    assert_eq!(code(&app, &sent).await, "store-unavailable");
    standby.restart();
    until("it is acknowledged", async || code(&app, &sent).await == "duplicate-delivery").await;
    standby.promote();
    assert_eq!(Pool::to(&standby.url(), 1).count("waxseal_queue").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn no_acknowledgement_waits_for_a_handlers_slow_commit() {
    let db = Db::postgres();
    let hook = Hook::new(&db, schemes::stripe());
    hook.pool
        .run(
            "CREATE TABLE credits (n BIGINT); \
             CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS \
             'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END'; \
             CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON credits INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION slow()",
        )
        .await;
    let mut blocker = PgPool::connect(&db.url).await.unwrap().begin().await.unwrap();
    blocker.execute("SELECT pg_advisory_xact_lock(1)").await.unwrap();
    let _workers = credit_with_no_retries(&hook, &Arc::default());
    hook.event(1).await;
    until("its COMMIT waits", async || hook.pool.count("pg_locks WHERE NOT granted").await == 1)
        .await;
    hook.event(2).await;
    assert_eq!(hook.post(r#"{"id":"1"}"#).await.code(), "duplicate-delivery");
    Hook { endpoint: hook.inbox.endpoint("other"), ..hook.replica(&db) }
        .with(|it| it)
        .event(1)
        .await;
    blocker.commit().await.unwrap();
    hook.until_counted(Done, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL, and fifteen seconds of real time"]
async fn idle_workers_let_the_database_rest() {
    let db = Db::postgres();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    for name in ["hook", "b", "c", "d"] {
        drop(hook.inbox.endpoint(name).start_workers(async |_| Ok(())).unwrap());
    }
    hook.until_states(&[Done]).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    let server = db.server.as_ref().unwrap();
    hook.pool.run("ALTER SYSTEM SET log_statement = 'all'").await;
    hook.pool.run("SELECT pg_reload_conf()").await;
    tokio::time::sleep(Duration::from_secs(10)).await;
    let transactions = server.log().matches("statement: COMMIT").count();
    assert!((5..=20).contains(&transactions), "{transactions}");
}
