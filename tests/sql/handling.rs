//! Attempts, their transactions, and what follows a failure.

use std::future::{pending, ready};
use std::time::Duration;

use waxseal::inbox::State::{Dead, Done, Pending};
use waxseal::inbox::{Delivery, HandlerError};
use waxseal::{Clock, schemes};

use crate::database::{Db, Pool, until};
use crate::hook::{Handler, Hook};
use crate::support::Rig;

on_both! {
    failures_are_retried_after_each_wait_and_then_kept_with_their_errors,
    a_panic_and_a_hang_are_failures_and_a_handler_can_say_never_retry,
    writes_are_kept_only_with_the_mark,
    a_handler_that_ends_its_transaction_is_not_run_again,
    a_lost_workers_delivery_is_taken_up_and_its_late_commit_is_refused,
    a_worker_that_is_lost_after_its_commit_is_not_run_again,
    a_delivery_that_kills_every_worker_ends_dead,
    slow_handlers_hold_up_neither_senders_nor_other_endpoints,
    a_shutdown_finishes_what_is_in_hand_and_takes_no_more,
    a_pool_of_one_connection_is_enough,
}

const MINUTE: Duration = Duration::from_secs(60);

async fn with_table(db: &Db) -> Hook {
    let hook = Hook::new(db, schemes::stripe());
    hook.pool.run("CREATE TABLE credits (attempt BIGINT)").await;
    hook
}

async fn credit(hook: &Hook, delivery: &Delivery) -> Result<(), HandlerError> {
    let insert = format!("INSERT INTO credits VALUES ({})", delivery.attempt());
    hook.pool.commit(delivery, insert, ready(Ok(()))).await
}

async fn errors(hook: &Hook) -> Vec<Option<String>> {
    let details = hook.inbox.show(&hook.entries().await[0].id).await.unwrap().unwrap();
    details.attempts.into_iter().map(|attempt| attempt.error).collect()
}

async fn failures_are_retried_after_each_wait_and_then_kept_with_their_errors(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.retry([MINUTE, 10 * MINUTE]));
    let mut handler = hook.start();
    hook.event(1).await;
    for (attempt, wait) in [(1, MINUTE), (2, 10 * MINUTE)] {
        handler.next().await.fail(format!("error\0{attempt}"));
        let due = hook.until_failed(attempt).await.next_attempt.unwrap();
        let waits = due.duration_since(hook.rig.clock.now()).unwrap();
        assert!(waits >= wait && waits <= wait * 6 / 5, "{waits:?}");
        assert!(handler.is_idle());
        hook.rig.clock.advance(waits);
    }
    let last = handler.next().await;
    assert_eq!((last.delivery.attempt(), last.delivery.id()), (3, &*hook.entries().await[0].id));
    last.fail("x".repeat(5000));
    hook.until_states(&[Dead]).await;
    let kept = ["error\u{fffd}1".into(), "error\u{fffd}2".into(), "x".repeat(1000)];
    assert_eq!(errors(&hook).await, kept.map(Some));
}

async fn a_panic_and_a_hang_are_failures_and_a_handler_can_say_never_retry(db: Db) {
    let hook = Hook::new(&db, schemes::stripe());
    let endpoint =
        hook.endpoint.clone().retry([Duration::ZERO; 9]).timeout(Duration::from_millis(1));
    let workers = endpoint.start_workers(async |delivery: Delivery| match delivery.attempt() {
        1 => panic!("a bug in attempt {}", delivery.attempt()),
        2 => pending().await,
        _ => delivery.json::<u8>().map(drop),
    });
    drop(workers.unwrap());
    hook.event(1).await;
    hook.until_states(&[Dead]).await;
    let errors: Vec<_> = errors(&hook).await.into_iter().flatten().collect();
    assert_eq!(
        errors[..2],
        ["the handler panicked: a bug in attempt 1", "the handler did not finish in 1ms"]
    );
    assert!(errors[2].starts_with("the body cannot be read") && errors.len() == 3, "{errors:?}");
}

async fn writes_are_kept_only_with_the_mark(db: Db) {
    let hook = with_table(&db).await.with(|it| it.retry([Duration::ZERO; 9]));
    let mut handler = hook.start();
    hook.event(1).await;
    let first = handler.next().await;
    let fails_halfway = ready(Err("half way".into()));
    let insert = "INSERT INTO credits VALUES (1)".into();
    let error = hook.pool.commit(&first.delivery, insert, fails_halfway).await.unwrap_err();
    first.fail(error);

    let second = handler.next().await;
    credit(&hook, &second.delivery).await.unwrap();
    assert!(
        credit(&hook, &second.delivery).await.unwrap_err().to_string().contains("a second time")
    );
    second.fail("a bug");
    hook.until_states(&[Done]).await;
    assert_eq!(hook.pool.numbers("SELECT * FROM credits").await, [2]);
    assert_eq!(
        errors(&hook).await,
        [Some("half way".into()), Some("after its commit: a bug".into())]
    );
}

async fn a_handler_that_ends_its_transaction_is_not_run_again(db: Db) {
    with_table(&db).await;
    let hook = Hook::on(Pool::to(&db.url, 1), Rig::new(schemes::stripe()));
    let mut handler = hook.start();
    for (id, end) in ["COMMIT", "ROLLBACK"].into_iter().enumerate() {
        hook.event(id).await;
        let call = handler.next().await;
        let sql = format!("INSERT INTO credits VALUES (7); {end}");
        let error = hook.pool.commit(&call.delivery, sql, ready(Ok(()))).await.unwrap_err();
        assert!(error.to_string().contains("ended its transaction"), "{error}");
        call.fail(error);
    }
    hook.event("next").await;
    let call = handler.next().await;
    credit(&hook, &call.delivery).await.unwrap();
    call.succeed();
    // The first has committed its mark, and its error shows that it went no further.
    hook.until_states(&[Done, Dead, Done]).await;
    assert!(errors(&hook).await[0].as_ref().unwrap().contains("ended its transaction"));
    assert_eq!(hook.pool.numbers("SELECT * FROM credits").await, [7, 1]);
}

/// Takes the next delivery on a replica that is then killed. Its `Delivery` lives on, as it would
/// in a process that was only frozen.
async fn take_and_die(db: &Db, hook: &Hook) -> Delivery {
    let (url, rig) = (db.url.clone(), hook.rig.clone());
    let replica = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let take = async {
            Hook::on(Pool::to(&url, 2), rig)
                .with(|it| it.retry([Duration::ZERO]))
                .start()
                .next()
                .await
        };
        runtime.block_on(take).delivery
    };
    tokio::task::spawn_blocking(replica).await.unwrap()
}

async fn a_lost_workers_delivery_is_taken_up_and_its_late_commit_is_refused(db: Db) {
    let hook = with_table(&db).await.with(|it| it.concurrency(1));
    for id in 1..=3 {
        hook.event(id).await;
    }
    let frozen = take_and_die(&db, &hook).await;
    hook.rig.pass_seconds(31);
    hook.event(4).await;
    let mut handler = hook.start();
    let mut calls = 0;
    let again = loop {
        calls += 1;
        match handler.next().await {
            call if call.delivery.id() == frozen.id() => break call,
            other => other.succeed(),
        }
    };
    assert!(calls <= 2 && again.delivery.attempt() == 2);
    assert!(credit(&hook, &frozen).await.unwrap_err().to_string().contains("another worker"));
    credit(&hook, &again.delivery).await.unwrap();
    assert_eq!(hook.pool.numbers("SELECT * FROM credits").await, [2]);
    assert!(errors(&hook).await[0].as_ref().unwrap().contains("its worker died"));
}

async fn a_worker_that_is_lost_after_its_commit_is_not_run_again(db: Db) {
    let hook = with_table(&db).await;
    hook.event(1).await;
    credit(&hook, &take_and_die(&db, &hook).await).await.unwrap();
    let handler = hook.start();
    hook.rig.pass_seconds(31);
    hook.until_states(&[Done]).await;
    assert!(handler.is_idle());
    assert_eq!(errors(&hook).await, [None]);
}

async fn a_delivery_that_kills_every_worker_ends_dead(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.retry([Duration::ZERO]));
    hook.event(1).await;
    // The first two losses may not be its doing, and use no wait. Then it runs alone.
    for _ in 0..4 {
        take_and_die(&db, &hook).await;
        hook.rig.pass_seconds(31);
    }
    let _handler = hook.start();
    hook.until_states(&[Dead]).await;
    assert_eq!(errors(&hook).await.len(), 4);
}

async fn slow_handlers_hold_up_neither_senders_nor_other_endpoints(db: Db) {
    let hook = with_table(&db).await.with(|it| it.concurrency(20));
    let mut handler = hook.start();
    let mut stuck = Vec::new();
    for id in 0..20 {
        hook.event(id).await;
        stuck.push(handler.next().await);
    }
    // Some are slow before their commit, and some after it.
    for call in &stuck[..10] {
        credit(&hook, &call.delivery).await.unwrap();
    }
    hook.event("one over the concurrency").await;
    let endpoint = hook.inbox.endpoint("other");
    let other = Hook { endpoint, ..hook.replica(&db) }.with(|it| it);
    other.event(1).await;
    credit(&hook, &Handler::start(&other.endpoint).next().await.delivery).await.unwrap();
    assert!(handler.is_idle());
    stuck.pop().unwrap().succeed();
    assert_eq!(handler.next().await.field("id"), "one over the concurrency");
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite_a_transaction_that_stays_open_is_ended_with_its_cause() {
    let db = Db::sqlite();
    let hook = with_table(&db).await.with(|it| it.commit_timeout(Duration::from_millis(50)));
    hook.event(1).await;
    let call = hook.start().next().await;
    let (is_open, opened) = tokio::sync::oneshot::channel();
    let hang = async { is_open.send(()).map(|()| pending()).unwrap().await };
    let committing =
        hook.pool.commit(&call.delivery, "INSERT INTO credits VALUES (1)".into(), hang);
    let (committed, ()) = tokio::join!(committing, async {
        opened.await.unwrap();
        hook.event(2).await;
    });
    assert!(committed.unwrap_err().to_string().contains("do slow work before `commit`"));
    assert_eq!(hook.pool.count("credits").await, 0);
    let wrong = call.delivery.commit(async |_: &mut sqlx::PgConnection| Ok(())).await.unwrap_err();
    assert_eq!(wrong.to_string(), "the inbox is on SQLite, and `commit` wants PostgreSQL");
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite_a_statement_that_never_ends_is_interrupted() {
    let db = Db::sqlite();
    let hook = with_table(&db).await.with(|it| it.commit_timeout(Duration::from_millis(50)));
    hook.event(1).await;
    let call = hook.start().next().await;
    let endless = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";
    hook.pool.commit(&call.delivery, endless.into(), ready(Ok(()))).await.unwrap_err();
    hook.event(2).await;
    credit(&hook, &call.delivery).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_worker_that_cannot_read_its_body_holds_up_no_writer() {
    let db = Db::postgres();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    let pool = sqlx::PgPool::connect(&db.url).await.unwrap();
    let mut blocker = pool.begin().await.unwrap();
    sqlx::query("LOCK waxseal_deliveries").execute(&mut *blocker).await.unwrap();
    let mut handler = hook.start();
    let locks = async |which| hook.pool.count(&format!("pg_locks WHERE {which}")).await;
    until("the worker waits for its body", async || locks("NOT granted").await == 1).await;
    let held = "locktype = 'advisory' AND pid IN (SELECT pid FROM pg_locks WHERE NOT granted)";
    assert_eq!(locks(held).await, 0);
    blocker.commit().await.unwrap();
    assert_eq!(handler.next().await.field("id"), "1");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_open_transactions_leave_the_pool_and_senders_alone() {
    let db = Db::postgres();
    let hook = with_table(&db).await;
    let pool = hook.pool.clone();
    let workers =
        hook.endpoint.start_workers(move |delivery| {
            let pool = pool.clone();
            async move {
                pool.commit(&delivery, "INSERT INTO credits VALUES (1)".into(), pending()).await
            }
        });
    drop(workers.unwrap());
    for id in 0..40 {
        hook.event(id).await;
    }
    let open = "pg_stat_activity WHERE state = 'idle in transaction' AND query LIKE 'INSERT%'";
    until("half the pool is in use", async || hook.pool.count(open).await == 5).await;
    hook.event("last").await;
}

async fn a_shutdown_finishes_what_is_in_hand_and_takes_no_more(db: Db) {
    let hook = Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(1));
    hook.event(1).await;
    hook.event(2).await;
    let mut handler = hook.start();
    let call = handler.next().await;
    let mut shutdown = std::pin::pin!(handler.workers.shutdown());
    assert!(futures_util::FutureExt::now_or_never(&mut shutdown).is_none());
    call.succeed();
    shutdown.await;
    let entries = hook.entries().await.into_iter().map(|it| (it.state, it.attempts));
    assert_eq!(entries.collect::<Vec<_>>(), [(Done, 1), (Pending, 0)]);
}

async fn a_pool_of_one_connection_is_enough(db: Db) {
    with_table(&db).await;
    let hook = Hook::on(Pool::to(&db.url, 1), Rig::new(schemes::stripe()));
    hook.event(1).await;
    let call = hook.start().next().await;
    credit(&hook, &call.delivery).await.unwrap();
    call.succeed();
    hook.until_states(&[Done]).await;
}

/// The workers renew by Tokio's clock, and real connections rule out pausing that.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs ten seconds of real time"]
async fn a_long_handler_keeps_its_lease_and_is_stopped_once_it_has_lost_it() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    let mut call = hook.start().next().await;
    let lease = async || hook.pool.numbers("SELECT alive_until FROM waxseal_workers").await[0];
    let first = lease().await;
    hook.rig.pass_seconds(20);
    until("it is renewed", async || lease().await == first + 20_000_000_000).await;
    assert!(!call.answer.is_closed());
    hook.pool.run("UPDATE waxseal_queue SET worker = 2").await;
    tokio::time::timeout(Duration::from_secs(20), call.answer.closed()).await.unwrap();
}
