//! Two server processes on one Redis.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::{Body, Bytes};
use http::Request;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use test_redis_server::RedisServer;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinSet;
use waxseal::store::RedisStore;
use waxseal::{Key, KeyMap, Rate, Scheme, Signer, VerifyLayer, schemes};

use crate::support::handlers::Handler;
use crate::support::*;

const REDIS: &str = "WAXSEAL_TEST_REPLICA_OF";

fn limited() -> Key {
    Key::new("limited", secret("another-secret")).with_tier("hundred")
}

/// A test starts a replica by running its own program again. In that child process, this function
/// serves and never returns.
async fn serve_if_replica() {
    let Ok(url) = std::env::var(REDIS) else { return };
    let store = RedisStore::builder(url).deadline(Duration::from_secs(4)).build().unwrap();
    let api = VerifyLayer::builder(schemes::hashdit()).keys(KeyMap::from_iter([key(), limited()]));
    let api = api.tier("hundred", Rate::per_day(100)).store(store.clone());
    let webhook =
        VerifyLayer::builder(schemes::stripe()).keys(key()).store(store).endpoint("stripe");
    let webhook = webhook.lease(Duration::from_secs(2), Duration::from_secs(600)).build().unwrap();
    let app = echo(api).nest_service("/stripe", Handler::new().behind(webhook));
    println!("\nlistening on {}", serve(app).await);
    std::future::pending().await
}

#[derive(Clone)]
struct Replica {
    address: String,
    client: Client<HttpConnector, Body>,
}

impl Replica {
    async fn start(redis: &RedisServer) -> (Self, Child) {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--exact",
            std::thread::current().name().unwrap(),
            "--ignored",
            "--nocapture",
        ]);
        let mut process = command
            .env(REDIS, redis.url())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        loop {
            if let Some(address) =
                lines.next_line().await.unwrap().unwrap().strip_prefix("listening on ")
            {
                // HTTP/2, so that a thousand requests at once need no thousand sockets.
                let client = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
                return (Self { address: address.into(), client }, process);
            }
        }
    }

    /// The status, and the refusal's code or the handler's reply.
    async fn send(self, request: Request<Bytes>) -> String {
        let url = format!("http://{}{}", self.address, request.uri());
        let response = self.client.request(with_target(request, &url).map(Body::from)).await;
        let Ok(response) = response else { return "no answer".into() };
        let reply = Reply::of(response.map(Body::new)).await;
        let body = serde_json::from_slice::<serde_json::Value>(&reply.body).unwrap_or_default();
        format!("{} {}", reply.status, body["code"].as_str().unwrap_or("handled"))
    }
}

fn signed(scheme: Scheme, key: Key, path: &str) -> Request<Bytes> {
    Signer::new(scheme, key)
        .unwrap()
        .sign(Request::post(path).body(r#"{"id":"evt_1"}"#).unwrap())
        .unwrap()
}

async fn send_at_once(
    replicas: &[Replica; 2],
    requests: impl Iterator<Item = Request<Bytes>>,
) -> HashMap<String, usize> {
    let sends = replicas
        .iter()
        .cycle()
        .zip(requests)
        .map(|(replica, request)| replica.clone().send(request));
    let mut counts = HashMap::new();
    for outcome in sends.collect::<JoinSet<_>>().join_all().await {
        *counts.entry(outcome).or_default() += 1;
    }
    counts
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn records_and_rates_hold_across_processes() {
    serve_if_replica().await;
    let redis = RedisServer::start("");
    let ((first, _first), (second, _second)) =
        (Replica::start(&redis).await, Replica::start(&redis).await);
    let replicas = [first, second];

    let counts =
        send_at_once(&replicas, std::iter::repeat_n(signed(schemes::hashdit(), key(), "/"), 1000))
            .await;
    assert_eq!((counts["200 handled"], counts["409 replayed"]), (1, 999));
    let counts = send_at_once(
        &replicas,
        std::iter::repeat_n(signed(schemes::stripe(), key(), "/stripe"), 1000),
    )
    .await;
    assert_eq!(counts["200 handled"], 1, "{counts:?}");
    let counts =
        send_at_once(&replicas, (0..1000).map(|_| signed(schemes::hashdit(), limited(), "/")))
            .await;
    assert_eq!((counts["200 handled"], counts["429 rate-limited"]), (100, 900));
}

/// Redis keeps its own time, so this test has to wait.
async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_replica_blocks_a_delivery_only_until_its_lease_ends() {
    serve_if_replica().await;
    let redis = RedisServer::start("");
    let ((doomed, mut process), (survivor, _survivor)) =
        (Replica::start(&redis).await, Replica::start(&redis).await);
    let delivery = signed(schemes::stripe(), key(), "/stripe");
    tokio::spawn(doomed.send(with_header(delivery.clone(), "do", "wait")));
    until(async || !redis.cli("KEYS *:r:*").is_empty()).await;
    assert_eq!(survivor.clone().send(delivery.clone()).await, "503 delivery-in-progress");
    process.kill().await.unwrap();
    until(async || survivor.clone().send(delivery.clone()).await == "200 handled").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nothing_passes_unchecked_while_redis_is_killed_and_restarted() {
    serve_if_replica().await;
    let mut redis = RedisServer::start("--appendonly yes --appendfsync always");
    let ((first, _first), (second, _second)) =
        (Replica::start(&redis).await, Replica::start(&redis).await);
    let (replicas, stop) = ([first, second], Arc::new(AtomicBool::new(false)));
    let (passed, unavailable) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let callers =
        (0..8).map(|_| (replicas.clone(), stop.clone(), passed.clone(), unavailable.clone()));
    let callers = callers.map(|(replicas, stop, passed, unavailable)| async move {
        let mut handled = Vec::new();
        while !stop.load(SeqCst) {
            let request = signed(schemes::hashdit(), key(), "/");
            for (outcome, count) in
                send_at_once(&replicas, std::iter::repeat_n(request.clone(), 2)).await
            {
                match (&*outcome, count) {
                    ("200 handled", 1) => {
                        passed.fetch_add(1, SeqCst);
                        handled.push(request.clone());
                    }
                    ("503 store-unavailable", _) => drop(unavailable.fetch_add(count, SeqCst)),
                    ("401 signed-before-start", _) => {}
                    other => assert_eq!(other, ("409 replayed", 1)),
                }
            }
        }
        handled
    });
    let callers: JoinSet<_> = callers.collect();
    let grows = async |counter: &AtomicUsize| {
        let goal = counter.load(SeqCst) + 100;
        until(async || counter.load(SeqCst) > goal).await;
    };

    grows(&passed).await;
    redis.kill();
    grows(&unavailable).await;
    let fresh = (0..50).map(|_| signed(schemes::hashdit(), key(), "/"));
    assert_eq!(send_at_once(&replicas, fresh).await["503 store-unavailable"], 50);
    redis.restart();
    grows(&passed).await;
    stop.store(true, SeqCst);

    let handled: Vec<_> = callers.join_all().await.concat();
    until(async || {
        send_at_once(&replicas, handled[..2].iter().cloned()).await.get("409 replayed") == Some(&2)
    })
    .await;
    assert_eq!(
        send_at_once(&replicas, handled.iter().cloned()).await["409 replayed"],
        handled.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn replicas_share_a_quota_exactly_on_one_server_and_on_a_cluster() {
    let (server, nodes) = (RedisServer::start(""), RedisServer::start_cluster());
    let patient = |builder: waxseal::store::RedisStoreBuilder| {
        builder.deadline(Duration::from_secs(60)).build().unwrap()
    };
    quotas::a_quota_of_1000_admits_1000(|| patient(RedisStore::builder(server.url()))).await;
    quotas::a_quota_of_1000_admits_1000(|| patient(RedisStore::cluster_builder([nodes[0].url()])))
        .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_key_has_one_quota_in_all_schemes_and_it_lasts_through_a_restart_of_redis() {
    let mut server = RedisServer::start("--appendonly yes --appendfsync always");
    for (scheme, expected) in [(schemes::hashdit(), "ok"), (schemes::stasis(), "quota-exceeded")] {
        let (rig, store) = (Rig::new(scheme), RedisStore::new(server.url()).unwrap());
        let app = echo(rig.builder().store(store).signed_quota(waxseal::Quota::per_day(1)));
        assert_eq!(code(&app, &rig.post("")).await, expected);
        server.restart();
    }
}
