//! Tests against real servers. They live here because only the crate can make a [`Claim`].

mod failures;
mod format;
mod room;
mod setup;

use std::sync::Arc;
use std::time::Duration;

use test_redis_server::RedisServer;

use super::*;
use crate::Rate;
use crate::store::{Budget, Settlement, conformance};
use crate::store::{Charge, Claim, ClaimKind, Decision, Grant, Id, Store};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const GRANTED: Decision = Decision::Granted(Grant::FREE);

fn once(number: u64) -> Claim {
    let (partition, owner) = (Id::numbered(0xa), Id::numbered(0xb));
    Claim::new(partition, owner, Id::numbered(number), HOUR, ClaimKind::Once)
}

fn budget(number: u64, rate: Rate, anonymous: bool) -> Charge {
    Budget { name: Id::numbered(number), rate, anonymous }.charge(Id::numbered(0xa))
}

/// Builds the store with a deadline that is long enough for a busy machine.
fn with_long_deadline(builder: RedisStoreBuilder) -> RedisStore {
    builder.deadline(SECOND * 10).build().unwrap()
}

fn connect(server: &RedisServer) -> RedisStore {
    with_long_deadline(RedisStore::builder(server.url()))
}

fn allow_only_the_documented_user(server: &RedisServer, more: &str) {
    let manual = include_str!("../../../../docs/replicas.md");
    let user = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    assert_eq!(server.cli(&format!("{user} {more}")), "OK");
    assert_eq!(server.cli("ACL SETUSER default off"), "OK");
}

async fn conforms(builder: RedisStoreBuilder) {
    let store = with_long_deadline(builder.records_per_key(1000));
    conformance::check(store, tokio::time::sleep).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn one_server_conforms() {
    let server = RedisServer::start("");
    conforms(RedisStore::builder(server.url())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_cluster_conforms() {
    let nodes = RedisServer::start_cluster();
    for node in &nodes {
        allow_only_the_documented_user(node, "+cluster|slots");
    }
    let url = format!("redis://app:PASSWORD@127.0.0.1:{}", nodes[0].port());
    conforms(RedisStore::cluster_builder([url])).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_server_with_tls_conforms() {
    let server = RedisServer::start_with_tls("");
    allow_only_the_documented_user(&server, "");
    let url = format!("rediss://app:PASSWORD@127.0.0.1:{}", server.tls_port());
    let builder = RedisStore::builder(url)
        .root_certificates(server.file("ca.crt"))
        .client_certificate(server.file("leaf.crt"), server.file("leaf.key"));
    conforms(builder).await;
}
