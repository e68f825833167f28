//! Redis loses records, or its clock jumps.

use std::process::Command;
use std::time::Duration;

use test_redis_server::RedisServer;
use waxseal::store::RedisStore;
use waxseal::{Quota, Rate, schemes};

use crate::support::losses::{Captured, Service};
use crate::support::*;

fn store(redis: &RedisServer) -> RedisStore {
    RedisStore::builder(redis.url()).deadline(Duration::from_secs(4)).build().unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nothing_captured_passes_as_new_after_a_crash_or_a_flush() {
    let losses: [fn(&mut RedisServer); 4] = [
        RedisServer::restart,
        |redis| drop(redis.cli("FLUSHALL")),
        |redis| drop(redis.cli("FLUSHDB")),
        |redis| redis.cli("KEYS *").lines().for_each(|key| drop(redis.cli(&format!("DEL {key}")))),
    ];
    for (has_snapshot, lose) in [(true, losses[0])].into_iter().chain(losses.map(|it| (false, it)))
    {
        let mut redis = RedisServer::start("");
        let service = Service::on(store(&redis));
        if has_snapshot {
            assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"]);
            redis.cli("SAVE");
        }
        let captured = service.capture().await;
        lose(&mut redis);
        service.assert_fenced(&captured).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_first_request_after_a_restart_from_a_snapshot_passes() {
    let mut redis = RedisServer::start("");
    let service = Service::on(store(&redis));
    assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"]);
    redis.cli("SAVE");
    let captured = service.capture().await;
    redis.restart();
    // Redis gives its uptime in whole seconds.
    tokio::time::sleep(std::time::Duration::from_millis(2100)).await;
    let on_its_way = Captured::fresh();
    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    assert_eq!(service.send(&on_its_way).await, ["ok", "ok"]);
    service.assert_fenced(&captured).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_move_to_a_server_that_started_from_a_snapshot_lets_no_replay_in() {
    let (old, mut new) = (RedisServer::start(""), RedisServer::start(""));
    let service = Service::on(store(&old));
    assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"]);
    old.cli("SAVE");
    let folder = new.cli("CONFIG GET dir").lines().last().unwrap().to_owned();
    std::fs::write(format!("{folder}/dump.rdb"), old.file("dump.rdb")).unwrap();
    new.restart();
    tokio::time::sleep(std::time::Duration::from_millis(2100)).await;
    let captured = service.capture().await;
    tokio::time::sleep(std::time::Duration::from_millis(600)).await;
    Service::on(store(&new)).assert_fenced(&captured).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_was_idle_or_is_new_knows_of_the_loss_too() {
    let mut redis = RedisServer::start("");
    let (busy, idle) = (Service::on(store(&redis)), Service::on(store(&redis)));
    let captured = busy.capture().await;
    redis.cli("FLUSHALL");
    idle.assert_fenced(&captured).await;

    let captured = busy.capture().await;
    redis.restart();
    Service::on(store(&redis)).assert_fenced(&captured).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restart_of_the_service_alone_refuses_nothing_honest() {
    let redis = RedisServer::start("");
    let service = Service::on(store(&redis));
    let on_its_way = Captured::fresh();
    let captured = service.capture().await;
    let restarted = Service::on(store(&redis));
    assert_eq!(restarted.send(&captured).await, ["replayed", "duplicate-delivery"]);
    assert_eq!(restarted.send(&on_its_way).await, ["ok", "ok"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_failover_to_a_replica_that_lags_lets_no_replay_in() {
    let (primary, replica) =
        (RedisServer::start("--repl-diskless-sync-delay 0"), RedisServer::start(""));
    let service = Service::on(store(&primary));
    assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"]);
    replica.cli(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert_eq!(primary.cli("WAIT 1 30000"), "1");
    replica.cli("REPLICAOF NO ONE");
    let captured = service.capture().await;
    Service::on(store(&replica)).assert_fenced(&captured).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_keeps_evicting_lets_no_replay_in_and_serves_fresh_requests() {
    for policy in ["volatile-lru", "volatile-ttl", "allkeys-lru", "allkeys-random"] {
        let redis = RedisServer::start(&format!("--maxmemory 3mb --maxmemory-policy {policy}"));
        let service = Service::on(store(&redis));
        let captured = service.capture().await;
        let port = redis.port().to_string();
        let flood = "-h 127.0.0.1 -c 1 -P 50 -n 100000 -r 100000000 SET __rand_int__ x EX 9999999";
        let mut others = Command::new("redis-benchmark");
        assert!(
            others.args(["-p", &port]).args(flood.split(' ')).output().unwrap().status.success()
        );
        assert_eq!(redis.cli("KEYS *:r:*"), "", "{policy}");
        service.assert_fenced(&captured).await;
        // A policy that picks at random may evict the partition's state again at any time.
        for _ in 0..if policy.ends_with("lru") { 50 } else { 0 } {
            assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"], "{policy}");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_single_record_that_was_evicted_is_still_known() {
    let redis = RedisServer::start("");
    let (service, captured) = (Service::on(store(&redis)), Captured::fresh());
    assert_eq!(service.send(&captured).await, ["ok", "ok"]);
    redis.cli("KEYS *:r:*").lines().for_each(|key| drop(redis.cli(&format!("DEL {key}"))));
    assert_eq!(service.send(&captured).await, ["replayed", "flagged"]);
}

#[tokio::test]
#[ignore = "needs redis-server and faketime"]
async fn no_jump_of_the_servers_clock_lets_a_replay_in_or_locks_a_key_out() {
    let redis = RedisServer::start_with_settable_clock();
    let store = store(&redis);
    let limited = |it: waxseal::VerifyLayerBuilder| it.signed_rate(Rate::per_second(10));
    let service = Service::new(|it| limited(it).store(store.clone()).endpoint("hook"));
    for seconds in [200, 900, 5 * 86_400, -240] {
        let captured = service.capture().await;
        for offset in [seconds, 0] {
            redis.set_clock(offset);
            let [call, delivery] = service.send(&captured).await;
            assert!(
                ["replayed", "signed-before-start"].contains(&call),
                "{seconds} {offset} {call}"
            );
            assert!(["duplicate-delivery", "flagged"].contains(&delivery), "{seconds} {delivery}");
            assert_eq!(service.send(&Captured::fresh()).await, ["ok", "ok"], "{seconds} {offset}");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_quota_works_on_one_address_that_enforces_slots() {
    let redis = RedisServer::start_cluster_of_one();
    let rig = Rig::new(schemes::hashdit());
    let app = echo(rig.builder().store(store(&redis)).signed_quota(Quota::per_month(2)));
    for wanted in ["ok", "ok", "quota-exceeded"] {
        assert_eq!(code(&app, &rig.post("")).await, wanted);
    }
}
