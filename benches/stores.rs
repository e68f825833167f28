//! Requests a second through a layer on each store, with 64 callers and the server on this machine.
//!
//! `cargo bench --features redis,sql --bench stores`. Needs Redis and PostgreSQL.

mod support;

use std::time::Instant;

use axum::Router;
use axum::body::Body;
use futures_util::future::join_all;
use http::StatusCode;
use sqlx::postgres::PgPool;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use test_postgres_server::PostgresServer;
use test_redis_server::RedisServer;
use waxseal::store::{MemoryStore, RedisStore, SqlStore, Store};

use crate::support::*;

const CALLERS: usize = 64;
const EACH: usize = 100;

async fn rate(app: Router, make: fn(usize) -> http::Request<Body>) -> f64 {
    let mut numbers = 0..;
    let round = async |_| {
        let batches: Vec<Vec<_>> =
            (0..CALLERS).map(|_| numbers.by_ref().take(EACH).map(make).collect()).collect();
        let start = Instant::now();
        let call = |requests| async { time(&mut app.clone(), requests, StatusCode::OK).await };
        join_all(batches.into_iter().map(call)).await;
        (CALLERS * EACH) as f64 / start.elapsed().as_secs_f64()
    };
    interleaved(1, 9, round).await[0]
}

async fn report(name: &str, store: impl Store + Clone) {
    let hook = behind(stripe().store(store.clone()).endpoint("shop"));
    let deliveries = rate(hook, |_| delivery(event("id", KIB)).map(Body::from)).await;
    let calls = rate(behind(partner::layer().store(store)), partner::signed_request).await;
    println!("| {name} | {deliveries:.0} | {calls:.0} |");
}

fn main() {
    let (redis, postgres) = (RedisServer::start(""), PostgresServer::start("-c fsync=on"));
    let folder = tempfile::tempdir().unwrap();
    runtime().block_on(async {
        println!("| a second | Stripe deliveries | tiered API requests |\n| --- | --- | --- |");
        report("memory", MemoryStore::new()).await;
        report("Redis", RedisStore::new(redis.url()).unwrap()).await;
        let file = SqliteConnectOptions::new().filename(folder.path().join("records.db"));
        let pool = SqlitePool::connect_with(file.create_if_missing(true)).await.unwrap();
        report("SQLite", SqlStore::open(pool).await.unwrap()).await;
        let pool = PgPool::connect(&postgres.url()).await.unwrap();
        report("PostgreSQL", SqlStore::open(pool).await.unwrap()).await;
    });
}
