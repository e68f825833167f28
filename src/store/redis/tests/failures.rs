//! Servers that die, stall, fill up or move.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

async fn once_recovered(store: &RedisStore, claim: &Claim) -> Decision {
    for _ in 0..300 {
        match store.claim(claim, None).await {
            Ok(answer) => return answer,
            Err(_) => tokio::time::sleep(SECOND / 20).await,
        }
    }
    panic!("the store did not recover: {:?}", store.claim(claim, None).await);
}

fn lease(number: u64) -> Claim {
    Claim {
        kind: ClaimKind::Lease { token: number, term: HOUR, body: None, variant: None },
        ..once(number)
    }
}

fn spread(number: u64) -> Claim {
    Claim { partition: Id::numbered(number), ..once(number) }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn it_fails_while_redis_is_down_and_recovers_by_itself() {
    let mut server = RedisServer::start("--appendonly yes --appendfsync always");
    server.kill();
    let store = connect(&server);
    for number in 1..=2 {
        store.claim(&once(number), None).await.unwrap_err();
        store.charge(&[budget(1, Rate::per_hour(1), true)]).await.unwrap_err();
        server.restart();
        assert_eq!(store.claim(&once(number), None).await.unwrap(), GRANTED);
        assert_eq!(store.claim(&once(1), None).await.unwrap(), Decision::Seen);
        server.kill();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_node_fails_only_its_own_partitions_until_it_is_back() {
    let mut nodes = RedisServer::start_cluster();
    let store = with_long_deadline(RedisStore::cluster_builder(nodes.iter().map(RedisServer::url)));
    for number in 0..30 {
        assert_eq!(store.claim(&spread(number), None).await.unwrap(), GRANTED);
    }
    let lost = nodes[1].cli("KEYS *:r:*").lines().count();
    assert!((1..30).contains(&lost));
    nodes[1].kill();
    let mut failed = Vec::new();
    for number in 0..30 {
        match store.claim(&spread(number), None).await {
            Ok(answer) => assert_eq!(answer, Decision::Seen),
            Err(_) => failed.push(number),
        }
    }
    assert_eq!(failed.len(), lost);
    nodes[1].restart();
    let claim = Claim { id: Id::numbered(99), ..spread(failed[0]) };
    assert_eq!(once_recovered(&store, &claim).await, GRANTED);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_moved_slot_is_followed() {
    let nodes = RedisServer::start_cluster();
    let store = with_long_deadline(RedisStore::cluster_builder([nodes[0].url()]));
    assert_eq!(store.claim(&spread(1), None).await.unwrap(), GRANTED);
    let slot = nodes[0].cli(&format!("CLUSTER KEYSLOT {}", once(1).partition));
    let successor = &nodes[if slot.parse::<u16>().unwrap() <= 5460 { 1 } else { 0 }];
    successor.cli("CLUSTER BUMPEPOCH");
    for node in [successor].into_iter().chain(&nodes) {
        assert_eq!(
            node.cli(&format!("CLUSTER SETSLOT {slot} NODE {}", successor.cli("CLUSTER MYID"))),
            "OK"
        );
    }
    assert_eq!(store.claim(&once(1), None).await.unwrap(), GRANTED);
    assert_eq!(successor.cli(&format!("KEYS *{}*:r:*", once(1).partition)).lines().count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_successor_of_a_dead_node_is_found() {
    let mut nodes = RedisServer::start_cluster();
    let store = with_long_deadline(RedisStore::cluster_builder(nodes.iter().map(RedisServer::url)));
    assert_eq!(store.claim(&once(1), None).await.unwrap(), GRANTED);
    nodes.sort_by_key(|node| node.cli("KEYS *:r:*").is_empty());
    let [dead, successor, other] = &mut nodes;
    dead.kill();
    store.claim(&once(2), None).await.unwrap_err();
    let slot = successor.cli(&format!("CLUSTER KEYSLOT {}", once(1).partition));
    let handover = format!("CLUSTER SETSLOT {slot} NODE {}", successor.cli("CLUSTER MYID"));
    successor.cli("CLUSTER BUMPEPOCH");
    assert_eq!([successor.cli(&handover), other.cli(&handover)], ["OK", "OK"]);
    assert_eq!(once_recovered(&store, &once(2)).await, GRANTED);
}

/// Relays to `port`. Once `cut` is set, it closes a connection in place of its next reply.
async fn relay(port: u16, cut: Arc<AtomicBool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let (mut from_client, mut to_client) = client.into_split();
            let (mut from_server, mut to_server) = server.into_split();
            let cut = cut.clone();
            tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
            tokio::spawn(async move {
                let mut reply = [0; 4096];
                while let Ok(length @ 1..) = from_server.read(&mut reply).await {
                    let decision = reply[..length].windows(11).any(|it| it == b"*8\r\n:1\r\n:-1");
                    if decision && cut.swap(false, Ordering::SeqCst) {
                        break;
                    }
                    let _ = to_client.write_all(&reply[..length]).await;
                }
            });
        }
    });
    own_port
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lost_reply_costs_no_delivery_and_never_looks_like_a_replay() {
    let (single, nodes) = (RedisServer::start(""), RedisServer::start_cluster());
    let cut = Arc::new(AtomicBool::new(false));
    let url = |port| format!("redis://127.0.0.1:{port}");
    let mut relays = Vec::new();
    for node in &nodes {
        relays.push(relay(node.port(), cut.clone()).await);
        node.cli(&format!("CONFIG SET cluster-announce-port {}", relays[relays.len() - 1]));
    }
    let announced = |node: &RedisServer| {
        let known = node.cli("CLUSTER NODES");
        relays.iter().all(|port| known.contains(&format!(":{port}@")))
    };
    for _ in 0..300 {
        if !nodes.iter().all(announced) {
            tokio::time::sleep(SECOND / 10).await;
        }
    }
    let builders = [
        RedisStore::builder(url(relay(single.port(), cut.clone()).await)),
        RedisStore::cluster_builder([url(relays[0])]),
    ];
    for store in builders.map(with_long_deadline) {
        cut.store(true, Ordering::SeqCst);
        store.claim(&once(1), None).await.unwrap_err();
        assert_eq!(once_recovered(&store, &once(1)).await, Decision::Seen);
        cut.store(true, Ordering::SeqCst);
        assert_eq!(store.claim(&lease(2), None).await.unwrap(), GRANTED);
        assert!(!cut.load(Ordering::SeqCst));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restart_or_a_killed_connection_costs_no_commit() {
    let mut server = RedisServer::start("--appendonly yes --appendfsync always");
    let store = connect(&server);
    for number in 1..=2 {
        assert_eq!(store.claim(&lease(number), None).await.unwrap(), GRANTED);
        match number {
            1 => assert_eq!(server.cli("CLIENT KILL TYPE normal"), "1"),
            _ => server.restart(),
        }
        assert!(store.settle(&lease(number), Settlement::Commit).await.unwrap());
        assert_eq!(store.claim(&lease(number), None).await.unwrap(), Decision::Seen);
    }
}

/// The address moves to the new primary, as a hosted Redis's name does, while the old one lives on.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_demoted_primary_is_left_for_its_successor() {
    let (old, new) = (RedisServer::start(""), RedisServer::start(""));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let ports = [old.port(), new.port()];
    tokio::spawn(async move {
        for port in ports {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    });
    let store = with_long_deadline(RedisStore::builder(url));
    assert_eq!(store.claim(&lease(1), None).await.unwrap(), GRANTED);
    assert_eq!(old.cli(&format!("REPLICAOF 127.0.0.1 {}", new.port())), "OK");
    assert_eq!(store.claim(&lease(2), None).await.unwrap(), GRANTED);
    assert_eq!(new.cli("KEYS *:r:*").lines().count(), 1);
}

#[test]
fn the_readonly_that_redis_6_wraps_is_recognised() {
    let reply = b"-ERR Error running script (call to f_0): @user_script:1: @user_script: 1: \
                  -READONLY You can't write against a read only replica.\r\n";
    let error = redis::parse_redis_value(reply).and_then(redis::Value::extract_error).unwrap_err();
    assert_eq!(trouble::Trouble::of(&error), trouble::Trouble::WrongServer);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_stalled_server_is_given_up_at_the_deadline() {
    let server = RedisServer::start("");
    let store = RedisStore::builder(server.url()).deadline(SECOND / 4).build().unwrap();
    once_recovered(&store, &once(1)).await;
    server.cli("CLIENT PAUSE 60000 WRITE");
    let error = store.claim(&once(2), None).await.unwrap_err().to_string();
    assert!(error.ends_with("gave no answer in 250ms"), "{error}");
    server.cli("CLIENT UNPAUSE");
    assert_eq!(once_recovered(&store, &once(1)).await, Decision::Seen);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_flushed_script_or_a_connection_closed_while_idle_costs_no_request() {
    let server = RedisServer::start("");
    let store = connect(&server);
    assert_eq!(store.claim(&once(1), None).await.unwrap(), GRANTED);
    server.cli("SCRIPT FLUSH");
    assert_eq!(store.claim(&once(2), None).await.unwrap(), GRANTED);
    assert_eq!(server.cli("CLIENT KILL TYPE normal"), "1");
    tokio::time::pause();
    tokio::time::advance(SECOND * 60).await;
    tokio::time::resume();
    assert_eq!(store.claim(&once(3), None).await.unwrap(), GRANTED);
}

#[test]
#[ignore = "needs redis-server"]
fn it_needs_a_runtime_and_outlives_one() {
    use futures_util::FutureExt;

    let server = RedisServer::start("");
    let store = connect(&server);
    store.claim(&once(1), None).now_or_never().unwrap().unwrap_err();
    for number in 1..=3 {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            assert_eq!(once_recovered(&store, &once(number)).await, GRANTED);
            // Leaves a task that the runtime drops unfinished.
            assert!(store.claim(&once(0), None).now_or_never().is_none());
        });
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_out_of_memory_grants_nothing() {
    let server = RedisServer::start("");
    let store = connect(&server);
    assert_eq!(store.claim(&once(1), None).await.unwrap(), GRANTED);
    server.cli("CONFIG SET maxmemory 1");
    let error = store.claim(&once(2), None).await.unwrap_err().to_string();
    assert!(error.contains("maxmemory"), "{error}");
    server.cli("CONFIG SET maxmemory 0");
    assert_eq!(store.claim(&once(1), None).await.unwrap(), Decision::Seen);
    assert_eq!(store.claim(&once(2), None).await.unwrap(), GRANTED);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_flood_of_addresses_is_capped_and_resets_nobody() {
    let server = RedisServer::start("");
    let store = connect(&server);
    let taken = async |number| {
        let answer = store.charge(&[budget(number, Rate::per_hour(1), true)]).await.unwrap();
        matches!(answer, Decision::Granted(_))
    };
    let admitted = join_all((0..5000).map(taken)).await.into_iter().filter(|&it| it).count();
    assert_eq!(admitted, 2048 + 1024);
    let key_prefix = format!("waxseal:v1:{{{}}}", once(0).partition);
    assert_eq!(server.cli(&format!("ZCARD {key_prefix}:a")), "2048");
    assert_eq!(server.cli(&format!("HLEN {key_prefix}:c")), "1024");
    assert_eq!(server.cli(&format!("KEYS {key_prefix}:*")).lines().count(), 3);

    // Even when entries are free again, an address that used up an overflow cell stays limited.
    server.cli(&format!("DEL {key_prefix}:a"));
    assert!(!join_all((2048..5000).map(taken)).await.contains(&true));
}
