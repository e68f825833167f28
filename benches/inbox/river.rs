//! The same work on the `riverqueue` crate: one job a transaction, completed in the job's own.
//!
//! It has no signature to make or check, and fetches as often as its settings allow.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};
use std::time::Instant;

use riverqueue::migrate::PostgresMigrator;
use riverqueue::{
    BoxError, Client, FETCH_COOLDOWN_MIN, Job, JobArgs, QueueConfig, WorkContext, WorkOutcome,
    Workers,
};
use serde::{Deserialize, Serialize};
use sqlx::{Executor, PgPool};
use tokio::sync::mpsc::unbounded_channel;
use tokio::task::JoinSet;

use crate::SENDERS;
use crate::database::{CREDIT, TABLES};
use crate::support::{KIB, event};

#[derive(Clone, Debug, Deserialize, JobArgs, Serialize)]
#[river(kind = "delivery")]
struct Event {
    body: String,
}

/// Jobs inserted a second, and then completed a second. Its table is emptied afterwards.
pub async fn rates(url: &str, count: usize) -> [f64; 2] {
    let pool = PgPool::connect(url).await.unwrap();
    pool.execute(TABLES).await.unwrap();
    PostgresMigrator::new(pool.clone()).migrate_up().await.unwrap();
    let rates = [insert(&pool, count).await, complete(&pool, count).await];
    pool.execute("TRUNCATE river_job CASCADE").await.unwrap();
    pool.close().await;
    rates
}

async fn insert(pool: &PgPool, count: usize) -> f64 {
    let client = Client::builder(pool.clone()).build().unwrap();
    let (left, start) = (Arc::new(AtomicIsize::new(count as isize)), Instant::now());
    let mut senders = JoinSet::new();
    for _ in 0..SENDERS {
        let (left, client) = (left.clone(), client.clone());
        senders.spawn(async move {
            while left.fetch_sub(1, SeqCst) > 0 {
                let body = String::from_utf8(event("id", KIB).into()).unwrap();
                client.insert(Event { body }).await.unwrap();
            }
        });
    }
    senders.join_all().await;
    count as f64 / start.elapsed().as_secs_f64()
}

async fn complete(pool: &PgPool, count: usize) -> f64 {
    let ((done, mut handled), for_jobs) = (unbounded_channel(), pool.clone());
    let work = move |context: WorkContext, job: Job<Event>| {
        let (pool, done) = (for_jobs.clone(), done.clone());
        async move {
            let mut tx = pool.begin().await?;
            tx.execute(sqlx::query(CREDIT).bind(&job.args.body[..32])).await?;
            context.job_complete_tx(&mut tx).await?;
            tx.commit().await?;
            done.send(())?;
            Ok::<_, BoxError>(WorkOutcome::Complete)
        }
    };
    let mut workers = Workers::new();
    workers.add_fn(work).unwrap();
    let queue = QueueConfig::new(SENDERS).with_fetch_cooldown(FETCH_COOLDOWN_MIN);
    let client = Client::builder(pool.clone()).workers(workers).queue("default", queue);
    let (client, start) = (client.build().unwrap(), Instant::now());
    let mut run = client.start().unwrap();
    for _ in 0..count {
        handled.recv().await;
    }
    let rate = count as f64 / start.elapsed().as_secs_f64();
    run.stop().await.unwrap();
    rate
}
