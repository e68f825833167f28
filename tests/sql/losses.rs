//! The database loses records, or its clock jumps.

use axum::Router;
use waxseal::store::Store;
use waxseal::{ManualClock, Quota, Rate, schemes};

use crate::database::{Db, Pool, until};
use crate::support::losses::{Captured, Service};
use crate::support::{NOW_MS, Rig, code, echo, send};

on_both! {
    a_new_database_has_lost_nothing,
    nothing_captured_passes_as_new_on_a_database_that_replaces_another_store,
    a_restart_of_the_service_alone_refuses_nothing_honest,
    a_restore_while_nothing_runs_is_noticed,
    nothing_captured_passes_as_new_after_a_restore,
    a_clock_that_goes_ahead_and_comes_back_forgets_nothing,
    a_clock_that_steps_back_locks_no_key_out,
    records_that_a_restarted_process_swept_too_early_count_as_lost,
    a_retry_of_what_a_full_share_forgot_is_flagged,
}

fn service(db: &Db) -> Service {
    Service::on(db.pool().store().build().unwrap())
}

async fn a_new_database_has_lost_nothing(db: Db) {
    let captured = Service::new(|builder| builder).capture().await;
    assert_eq!(service(&db).send(&captured).await, ["ok", "ok"]);
}

async fn nothing_captured_passes_as_new_on_a_database_that_replaces_another_store(db: Db) {
    let captured = Service::new(|builder| builder).capture().await;
    let moved = Service::on(db.pool().store().fence_if_new().build().unwrap());
    assert_eq!(moved.send(&Captured::fresh()).await, ["ok", "ok"]);
    moved.assert_fenced(&captured).await;
}

async fn a_restart_of_the_service_alone_refuses_nothing_honest(db: Db) {
    let (running, on_its_way) = (service(&db), Captured::fresh());
    let captured = running.capture().await;
    let restarted = service(&db);
    assert_eq!(restarted.send(&captured).await, ["replayed", "duplicate-delivery"]);
    assert_eq!(restarted.send(&on_its_way).await, ["ok", "ok"]);
}

async fn a_restore_while_nothing_runs_is_noticed(db: Db) {
    let running = service(&db);
    assert_eq!(running.send(&Captured::fresh()).await, ["ok", "ok"]);
    let is_file = db.server.is_none();
    let (back_up, restored) = if is_file {
        let backup = format!("{}.backup", db.file());
        (format!("VACUUM INTO '{backup}'"), Pool::to(&format!("sqlite://{backup}"), 2))
    } else {
        let copy = "CREATE TABLE old (LIKE waxseal_records INCLUDING ALL); INSERT INTO old TABLE waxseal_records";
        (copy.into(), db.pool())
    };
    db.pool().run(&back_up).await;
    let captured = running.capture().await;
    drop(running);
    if !is_file {
        restored.run("DROP TABLE waxseal_records; ALTER TABLE old RENAME TO waxseal_records").await;
    }
    Service::on(restored.store().build().unwrap()).assert_fenced(&captured).await;
}

async fn nothing_captured_passes_as_new_after_a_restore(db: Db) {
    let on_each_table = async |sql: &str| {
        for table in ["waxseal_records", "waxseal_shares"] {
            db.pool().run(&sql.replace("NAME", table)).await;
        }
    };
    let service = Service::on(db.pool().store().build().unwrap());
    assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"]);
    on_each_table("CREATE TABLE old_NAME AS SELECT * FROM NAME").await;
    let captured = service.capture().await;
    on_each_table("DELETE FROM NAME; INSERT INTO NAME SELECT * FROM old_NAME").await;
    service.assert_fenced(&captured).await;
    let restarted = Service::on(db.pool().store().build().unwrap());
    assert_eq!(restarted.send(&captured).await[0], "signed-before-start");
}

/// A layer whose store has a clock of its own.
fn on_clock(db: &Db, rig: &Rig, clock: &ManualClock) -> Router {
    let store = db.pool().store().clock(clock.clone()).build().unwrap();
    echo(
        rig.builder()
            .store(store)
            .signed_rate(Rate::per_second(10))
            .signed_quota(Quota::per_day(99)),
    )
}

async fn a_clock_that_goes_ahead_and_comes_back_forgets_nothing(db: Db) {
    let (rig, clock) = (Rig::new(schemes::hashdit()), ManualClock::from_unix_millis(NOW_MS));
    let (app, captured) = (on_clock(&db, &rig, &clock), rig.post(""));
    assert_eq!(code(&app, &captured).await, "ok");
    // The sweeper deletes this row, and so shows that it has run.
    db.pool().run("INSERT INTO waxseal_records SELECT owner, owner, 0, 0, 0, NULL, 1, 1, 1 FROM waxseal_records LIMIT 1").await;
    clock.jump_to_unix_millis(NOW_MS + 3 * 86_400_000);
    until("it has swept", async || db.pool().count("waxseal_records WHERE expires = 1").await == 0)
        .await;
    assert_eq!(code(&app, &captured).await, "replayed");
    clock.jump_to_unix_millis(NOW_MS);
    assert_eq!(code(&app, &captured).await, "replayed");
    assert_eq!(send(&app, &rig.post("")).await.verified.unwrap().usage().unwrap().used(), 2);
}

async fn a_clock_that_steps_back_locks_no_key_out(db: Db) {
    let (rig, clock) = (Rig::new(schemes::hashdit()), ManualClock::from_unix_millis(NOW_MS));
    let app = on_clock(&db, &rig, &clock);
    assert_eq!(code(&app, &rig.post("")).await, "ok");
    clock.jump_to_unix_millis(NOW_MS - 240_000);
    let restarted = on_clock(&db, &rig, &clock);
    assert_eq!([code(&app, &rig.post("")).await, code(&restarted, &rig.post("")).await], ["ok"; 2]);
    for _ in 0..7 {
        assert_eq!(code(&restarted, &rig.post("")).await, "ok");
    }
    assert_eq!(code(&restarted, &rig.post("")).await, "rate-limited");
}

async fn records_that_a_restarted_process_swept_too_early_count_as_lost(db: Db) {
    let captured = service(&db).capture().await;
    let year_2100 = ManualClock::from_unix_millis(4_102_444_800_000);
    let ahead = db.pool().store().clock(year_2100).build().unwrap();
    ahead.complete_since().await.unwrap();
    until("it has swept", async || {
        db.pool().count("waxseal_records WHERE expires < 4102444800000000000").await == 0
    })
    .await;
    drop(ahead);
    Service::on(db.pool().store().build().unwrap()).assert_fenced(&captured).await;
}

async fn a_retry_of_what_a_full_share_forgot_is_flagged(db: Db) {
    let rig = Rig::new(schemes::stripe());
    let store = db.pool().store().clock(rig.clock.clone()).records_per_key(3).build().unwrap();
    let app = echo(rig.builder().store(store).endpoint("hook"));
    let outcome = async |id| send(&app, &rig.post(format!(r#"{{"id":"{id}"}}"#))).await.outcome();
    for id in 0..10 {
        rig.pass_seconds(400);
        assert_eq!(outcome(id).await, "ok");
    }
    assert_eq!([outcome(0).await, outcome(9).await], ["flagged", "duplicate-delivery"]);
}
