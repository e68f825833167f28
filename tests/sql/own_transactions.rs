//! Handlers that choose their transaction's role and isolation, or begin it themselves.

use std::future::ready;
use std::time::Duration;

use sqlx::{AssertSqlSafe, Executor};
use waxseal::inbox::State::Done;
use waxseal::inbox::{Delivery, HandlerError};
use waxseal::schemes;

use crate::database::{Db, Pool};
use crate::hook::Hook;

on_both! {
    a_transaction_of_ones_own_is_done_once_it_is_committed,
}

const CREDIT: &str = "INSERT INTO public.credits SELECT count(*) FROM public.credits";

async fn with_table(db: &Db) -> Hook {
    let hook = Hook::new(db, schemes::stripe());
    hook.pool.run("CREATE TABLE credits (n BIGINT)").await;
    if db.server.is_some() {
        hook.pool.run("CREATE ROLE tenant; GRANT ALL ON credits TO tenant").await;
    }
    hook
}

async fn credit(pool: &Pool, delivery: &Delivery, commits: bool) -> Result<(), HandlerError> {
    macro_rules! on {
        ($pool:ident) => {{
            let mut tx = $pool.begin().await?;
            delivery.mark_done(&mut tx).await?;
            tx.execute("INSERT INTO credits VALUES (1)").await?;
            if commits { tx.commit().await? } else { tx.rollback().await? }
        }};
    }
    match pool {
        Pool::Postgres(pool) => on!(pool),
        Pool::Sqlite(pool) => on!(pool),
    }
    Ok(())
}

async fn a_transaction_of_ones_own_is_done_once_it_is_committed(db: Db) {
    let hook = with_table(&db).await.with(|it| it.retry([Duration::ZERO]));
    let mut handler = hook.start();
    hook.event(1).await;
    let first = handler.next().await;
    let stale = first.delivery.clone();
    credit(&hook.pool, &stale, false).await.unwrap();
    first.succeed();

    let second = handler.next().await;
    assert!(hook.entries().await[0].last_error.as_ref().unwrap().contains("did not commit"));
    assert!(
        credit(&hook.pool, &stale, true).await.unwrap_err().to_string().contains("another worker")
    );
    credit(&hook.pool, &second.delivery, true).await.unwrap();
    assert!(
        credit(&hook.pool, &second.delivery, true)
            .await
            .unwrap_err()
            .to_string()
            .contains("is done")
    );
    second.fail("a bug after the commit");
    hook.until_states(&[Done]).await;
    assert_eq!(hook.pool.count("credits").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn another_driver_gets_exactly_once_under_a_role_with_no_rights_on_the_inbox() {
    let db = Db::postgres();
    let hook = with_table(&db).await;
    let (client, connection) =
        tokio_postgres::connect(&db.url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute("SET ROLE tenant; SET search_path = ''").await.unwrap();
    hook.event(1).await;
    let call = hook.start().next().await;
    let mark = call.delivery.mark_done_sql().unwrap();
    assert!(client.batch_execute("SELECT public.waxseal_mark_done(1, 0, 1)").await.is_err());
    for is_first in [true, false] {
        client
            .batch_execute(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {CREDIT}"))
            .await
            .unwrap();
        assert_eq!(client.execute(&mark, &[]).await.is_ok(), is_first);
        client.batch_execute("COMMIT").await.unwrap();
    }
    call.fail("it was killed here");
    hook.until_states(&[Done]).await;
    assert_eq!(hook.pool.count("credits").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_commit_may_set_its_role_path_and_isolation_and_its_conflicts_are_free() {
    let db = Db::postgres();
    let hook = with_table(&db).await.with(|it| it.retry([]));
    let pool = hook.pool.clone();
    let handle = move |delivery: Delivery| {
        let (pool, settings) = (pool.clone(), "SET LOCAL ROLE tenant; SET LOCAL search_path = ''");
        async move {
            let sql = format!("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; {settings}; {CREDIT}");
            pool.commit(&delivery, sql, ready(Ok(()))).await
        }
    };
    drop(hook.endpoint.start_workers(handle).unwrap());
    hook.events(0..60).await;
    crate::database::until("all are done", async || {
        hook.rig.pass_seconds(1);
        hook.inbox.backlogs().await.unwrap()[0].pending == 0
    })
    .await;
    assert_eq!(
        hook.pool.numbers("SELECT n FROM credits ORDER BY n").await,
        (0..60).collect::<Vec<_>>()
    );
    let Pool::Postgres(pool) = &hook.pool else { unreachable!() };
    pool.execute(AssertSqlSafe("SELECT * FROM waxseal_queue")).await.unwrap();
}
