//! Redis records of format version 1.
//!
//! `redis_records.tsv` has the Unix time of the dump, and then the commands that restore it.
//! `redis_requests.jsonl` has a request for each kind of record, and the answer that it must get.

use test_redis_server::RedisServer;
use waxseal::store::RedisStore;
use waxseal::{Allow, Rate};

use crate::support::*;

/// Restores the dump as if it had just been made.
fn restore(server: &RedisServer) {
    let (dumped_at, commands) = include_str!("redis_records.tsv").split_once('\n').unwrap();
    let now: u64 = server.cli("TIME").lines().next().unwrap().parse().unwrap();
    let age = now - dumped_at.parse::<u64>().unwrap();
    // Unix seconds have ten digits, and microseconds have sixteen.
    let shift = |word: &str| match (word.len(), word.parse::<u64>()) {
        (10, Ok(seconds)) => (seconds + age).to_string(),
        (16, Ok(micros)) => (micros + age * 1_000_000).to_string(),
        _ => word.to_owned(),
    };
    let argument = |text: &str| text.split(' ').map(shift).collect::<Vec<_>>().join(" ");
    let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    for line in commands.lines() {
        let arguments: Vec<String> = line.split('\t').map(argument).collect();
        redis::Cmd::new().arg(arguments).exec(&mut connection).unwrap();
    }
}

async fn outcome(row: &rows::Row, server: &RedisServer) -> &'static str {
    let store = RedisStore::builder(server.url()).deadline(std::time::Duration::from_secs(4));
    let mut builder = row.builder().store(store.build().unwrap()).endpoint("shop");
    if row.text("expect") == "rate-limited" {
        builder = builder.signed_rate(Rate::per_day(1)).allow_unsigned(Rate::per_day(1));
    }
    let app = echo(builder.allow(Allow::UnsignedBody));
    let reply = send(&app, &from_peer(row.request(), "192.0.2.1")).await;
    if reply.header("seen") == "true" { "seen-before" } else { reply.code() }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_records_that_the_release_wrote_still_count() {
    let (restored, empty) = (RedisServer::start(""), RedisServer::start(""));
    restore(&restored);
    let rows = rows::read("tests/released/redis_requests.jsonl");
    assert_eq!(rows.len(), 16);
    for row in &rows {
        assert_eq!(outcome(row, &restored).await, row.text("expect"), "{}", row.text("id"));
        // This shows that the record caused the answer, and not some fault in the request.
        assert_eq!(outcome(row, &empty).await, "ok", "{}", row.text("id"));
    }
}
