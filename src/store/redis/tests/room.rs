//! A key that runs out of room, and deliveries that are forgotten or were renamed.

use super::*;
use crate::store::DeliveryName;

/// A delivery that stops a replay for `needed`.
fn delivery(number: u64, needed: Duration) -> Claim {
    let kind = ClaimKind::Lease { token: number + 1, term: HOUR, body: None, variant: None };
    let claim = Claim { kind, keep: HOUR * 96, keep_when_full: Some(needed), ..once(number) };
    Claim { owner: claim.partition, ..claim }
}

fn old(number: u64) -> Claim {
    delivery(number, Duration::ZERO)
}

async fn handle(store: &RedisStore, claim: &Claim) -> Decision {
    let answer = store.claim(claim, None).await.unwrap();
    if answer == GRANTED {
        assert!(store.settle(claim, Settlement::Commit).await.unwrap());
    }
    answer
}

fn with_room(server: &RedisServer, records: u64) -> RedisStore {
    with_long_deadline(RedisStore::builder(server.url()).records_per_key(records))
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_oldest_deliveries_make_room_unless_they_are_needed_or_leased() {
    let server = RedisServer::start("");
    let store = with_room(&server, 5);
    assert_eq!(store.claim(&old(0), None).await.unwrap(), GRANTED);
    assert_eq!(handle(&store, &delivery(1, HOUR)).await, GRANTED);
    // A late retry makes an old record needed again.
    assert_eq!(handle(&store, &old(2)).await, GRANTED);
    assert_eq!(handle(&store, &delivery(2, HOUR)).await, Decision::Seen);
    for number in 3..50 {
        assert_eq!(handle(&store, &old(number)).await, GRANTED);
    }
    assert_eq!(server.cli("KEYS *:r:*").lines().count(), 5);
    assert!(matches!(handle(&store, &old(0)).await, Decision::Leased { .. }));
    for kept in [1, 2, 48, 49] {
        assert_eq!(handle(&store, &old(kept)).await, Decision::Seen, "{kept}");
    }
    for (number, wanted) in [(50, GRANTED), (51, GRANTED), (52, Decision::Full)] {
        assert_eq!(handle(&store, &delivery(number, HOUR)).await, wanted);
    }
    assert!(store.settle(&old(0), Settlement::Release).await.unwrap());
    assert_eq!(handle(&store, &delivery(52, HOUR)).await, GRANTED);
    let index = format!("waxseal:v1:{{{0}}}:i:{0}", old(0).owner);
    assert_eq!(server.cli(&format!("ZCARD {index}")), "5");
    assert!(server.cli(&format!("TTL {index}")).parse::<u64>().unwrap() > 96 * 3600);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_share_that_an_earlier_release_filled_keeps_no_delivery_out_and_still_counts() {
    let server = RedisServer::start("");
    let store = with_room(&server, 2);
    let as_released = |number| Claim { keep_when_full: None, ..old(number) };
    for (number, wanted) in [(1, GRANTED), (2, GRANTED), (3, Decision::Full)] {
        assert_eq!(handle(&store, &as_released(number)).await, wanted);
    }
    for number in 3..10 {
        assert_eq!(handle(&store, &old(number)).await, GRANTED);
    }
    let renamed = Claim { former_ids: vec![old(2).id], ..old(20) };
    for copy in [old(1), renamed.clone()] {
        assert_eq!(handle(&store, &copy).await, Decision::Seen);
    }
    let name = DeliveryName::of(&renamed).to_string().parse().unwrap();
    assert!(store.forget(&name).await.unwrap());
    assert_eq!(handle(&store, &renamed).await, GRANTED);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_mark_that_a_release_left_under_a_former_name_keeps_no_delivery_out() {
    let server = RedisServer::start("");
    let store = connect(&server);
    server.cli(&format!("SET waxseal:v1:{{{}}}:r:{} renamed", old(0).owner, Id::numbered(99)));
    let fresh = |number| Claim { former_ids: vec![Id::numbered(99)], ..delivery(number, HOUR) };
    assert_eq!([handle(&store, &fresh(21)).await, handle(&store, &fresh(22)).await], [GRANTED; 2]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_out_of_memory_trades_one_keys_old_deliveries_for_anothers_new_one() {
    let server = RedisServer::start("");
    let store = connect(&server);
    for number in 0..3000 {
        assert_eq!(handle(&store, &old(number)).await, GRANTED);
    }
    let memory = server.cli("INFO memory");
    let used = memory.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
    server.cli(&format!("CONFIG SET maxmemory {}", used.parse::<u64>().unwrap() - 100_000));
    let other = Id::numbered(0xc);
    for number in 0..200 {
        let claim = Claim { partition: other, owner: other, ..delivery(number, HOUR) };
        assert_eq!(handle(&store, &claim).await, GRANTED);
    }
    assert_eq!(handle(&store, &old(2999)).await, Decision::Seen);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_out_of_memory_trades_old_deliveries_for_new_ones() {
    let server = RedisServer::start("");
    let store = connect(&server);
    for number in 0..16 {
        assert_eq!(handle(&store, &old(number)).await, GRANTED);
    }
    server.cli("CONFIG SET maxmemory 1");
    for (number, wanted) in [(20, GRANTED), (21, GRANTED), (20, Decision::Seen)] {
        assert_eq!(handle(&store, &delivery(number, HOUR)).await, wanted);
    }
    let error = store.claim(&delivery(22, HOUR), None).await.unwrap_err().to_string();
    assert!(error.contains("maxmemory"), "{error}");
    assert_eq!(server.cli("KEYS *:r:*").lines().count(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_documented_user_can_forget_and_one_with_fewer_rights_is_told_what_it_lacks() {
    for (rights, is_enough) in [("", true), ("-zrangebyscore", false)] {
        let server = RedisServer::start("");
        allow_only_the_documented_user(&server, rights);
        let url = format!("redis://app:PASSWORD@127.0.0.1:{}", server.port());
        let store = with_long_deadline(RedisStore::builder(url).records_per_key(1));
        assert_eq!(handle(&store, &old(1)).await, GRANTED);
        let name = DeliveryName::of(&old(1));
        assert!(store.forget(&name).await.unwrap() && !store.forget(&name).await.unwrap());
        assert_eq!(handle(&store, &old(1)).await, GRANTED);
        match store.claim(&old(2), None).await {
            Ok(answer) => assert!(is_enough && answer == GRANTED),
            Err(error) => assert!(!is_enough && error.to_string().contains("+zrangebyscore")),
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_forgets_old_deliveries_too() {
    let nodes = RedisServer::start_cluster();
    let builder = RedisStore::cluster_builder([nodes[0].url()]);
    let store = with_long_deadline(builder.records_per_key(2));
    for number in 0..10 {
        assert_eq!(handle(&store, &old(number)).await, GRANTED);
    }
}
