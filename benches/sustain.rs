//! One Stripe key at 1,000 deliveries a second with default settings, until well after its share of
//! the store is full. Every delivery must be handled, and every replay within the window refused.
//!
//! The part `memory` runs five hours on an injected clock. Redis has a clock of its own, so the
//! part `redis` takes 20 real minutes.

mod support;

use std::collections::VecDeque;
use std::time::{Duration, Instant, UNIX_EPOCH};

use axum::Router;
use axum::body::{Body, Bytes};
use futures_util::future::join_all;
use http::Request;
use test_redis_server::RedisServer;
use tower::ServiceExt;
use waxseal::store::RedisStore;
use waxseal::{Clock, ManualClock, Refusal};

use self::support::{behind, event, now, runtime, stripe, stripe_signature, wants, with_signature};

const PER_SECOND: usize = 1000;
/// A delivery is replayed when it is this old, which is just inside the window.
const REPLAY_AFTER_SECONDS: usize = 295;

/// What became of the request, and how long that took.
async fn send(app: &Router, request: &Request<Bytes>) -> (&'static str, Duration) {
    let (request, start) = (request.clone().map(Body::from), Instant::now());
    let response = app.clone().oneshot(request).await.unwrap();
    (response.extensions().get::<Refusal>().map_or("handled", Refusal::code), start.elapsed())
}

/// `next_second` lets a second pass, and gives the time.
async fn run(app: &Router, seconds: usize, mut next_second: impl AsyncFnMut() -> u64) {
    let (mut captured, mut slowest, mut slow) = (VecDeque::new(), Duration::ZERO, 0);
    let (first, start) = (event("id", 256), Instant::now());
    let signed = |time, body: Bytes| with_signature(&stripe_signature(time, &body), body);
    let mut time = next_second().await;
    assert_eq!(send(app, &signed(time, first.clone())).await.0, "handled");
    for second in 0..seconds {
        time = next_second().await;
        let mut batch: Vec<_> = (0..PER_SECOND).map(|_| signed(time, event("id", 256))).collect();
        for some in batch.chunks(20) {
            for (outcome, took) in join_all(some.iter().map(|request| send(app, request))).await {
                assert_eq!(outcome, "handled", "in second {second}");
                (slowest, slow) = (slowest.max(took), slow + usize::from(took.as_millis() >= 10));
            }
        }
        captured.extend(batch.pop());
        if captured.len() > REPLAY_AFTER_SECONDS {
            assert_eq!(send(app, &captured.pop_front().unwrap()).await.0, "duplicate-delivery");
        }
    }
    let late_retry = send(app, &signed(time, first)).await.0;
    assert_eq!(late_retry, "handled", "the store never had to forget, so this showed nothing");
    let (count, took) = (seconds * PER_SECOND, start.elapsed());
    println!(
        "{count} deliveries were handled in {took:.0?}; {slow} took 10 ms, the slowest {slowest:.1?}"
    );
}

async fn in_memory() {
    let clock = ManualClock::from_unix_millis(1_700_000_000_000);
    let app = behind(stripe().clock(clock.clone()));
    let next_second = async || {
        clock.advance(Duration::from_secs(1));
        clock.now().duration_since(UNIX_EPOCH).unwrap().as_secs()
    };
    run(&app, 5 * 3600, next_second).await;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().filter(|line| line.starts_with("VmHWM")).for_each(|line| println!("{line}"));
}

async fn on_redis() {
    let server = RedisServer::start("");
    let app = behind(stripe().store(RedisStore::new(server.url()).unwrap()).endpoint("shop"));
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    let next_second = async || (ticks.tick().await, now()).1;
    run(&app, 20 * 60, next_second).await;
    let memory = server.cli("INFO memory");
    let used = memory.lines().find(|line| line.starts_with("used_memory:")).unwrap();
    println!("{} keys, {used}", server.cli("DBSIZE"));
}

fn main() {
    runtime().block_on(async {
        if wants("memory") {
            in_memory().await;
        }
        if wants("redis") {
            on_redis().await;
        }
    });
}
