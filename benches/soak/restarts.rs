//! A sender keeps to Slack's retry schedule while the gateway's upstream and Redis restart.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::routing::post;
use http::Request;
use test_redis_server::RedisServer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{Instant, interval, sleep, sleep_until, timeout};
use waxseal::{Secret, Signer, schemes};

use crate::support::gateway::{Gateway, free_port, route, wire};
use crate::support::*;

/// The wait before each attempt, in seconds, and how long the sender waits for an answer.
const SCHEDULE: [u64; 4] = [0, 0, 60, 300];
const PATIENCE: Duration = Duration::from_secs(3);
const EVENTS_A_SECOND: u32 = 100;
/// The outages fall in the first third of each cycle. A minute is two and a half cycles, so an event
/// that met an outage has its next retry while all is up, and only the gateway can then lose it.
const CYCLE: Duration = Duration::from_secs(24);
const REDIS_STOPS_AT: Duration = Duration::from_secs(5);
/// How long the upstream and Redis stay down in successive cycles, in milliseconds.
const OUTAGES: [u64; 3] = [2500, 0, 700];

/// How often the upstream has finished with each body.
type Handled = Arc<Mutex<HashMap<Bytes, usize>>>;

/// An upstream on a runtime of its own, so that stopping it breaks its connections as a crash does.
struct Upstream {
    stop: oneshot::Sender<bool>,
    thread: std::thread::JoinHandle<()>,
}

impl Upstream {
    fn start(port: u16, handled: Handled) -> Self {
        let handler = async move |body: Bytes| {
            sleep(Duration::from_millis(fastrand::u64(..100))).await;
            *handled.lock().unwrap().entry(Bytes::copy_from_slice(&body)).or_default() += 1;
        };
        let (stop, stopped) = oneshot::channel();
        let serve = async move {
            let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
            let (begin, begun) = oneshot::channel::<()>();
            let server = axum::serve(listener, axum::Router::new().route("/hook", post(handler)));
            let server = tokio::spawn(
                server.with_graceful_shutdown(async { _ = begun.await }).into_future(),
            );
            if stopped.await == Ok(true) {
                drop(begin);
                server.await.unwrap().unwrap();
            }
        };
        Self { stop, thread: std::thread::spawn(|| runtime().block_on(serve)) }
    }

    fn stop(self, is_graceful: bool) {
        self.stop.send(is_graceful).unwrap();
        block_in_place(|| self.thread.join().unwrap());
    }
}

/// Signs the event afresh and sends it. Returns whether the sender saw a success in time.
async fn attempt(port: u16, signer: &Signer, body: &Bytes) -> bool {
    let request = Request::post("/hook").header("connection", "close").body(body.clone()).unwrap();
    let exchange = async {
        let (mut stream, mut response) =
            (TcpStream::connect(("127.0.0.1", port)).await?, Vec::new());
        stream.write_all(&wire(&signer.sign(request).unwrap())).await?;
        stream.read_to_end(&mut response).await.map(|_| response.starts_with(b"HTTP/1.1 200"))
    };
    timeout(PATIENCE, exchange).await.is_ok_and(|answer| answer.expect("the gateway answers"))
}

/// Delivers one event, and returns how many retries that took.
async fn deliver(port: u16, signer: Arc<Signer>, handled: Handled) -> usize {
    let body = event("event_id", 200);
    let times_handled = || handled.lock().unwrap().get(&body).copied().unwrap_or(0);
    for (retries, wait) in SCHEDULE.into_iter().enumerate() {
        sleep(Duration::from_secs(wait)).await;
        if attempt(port, &signer, &body).await {
            let times = times_handled();
            assert!(times > 0, "an event was acknowledged and not handled");
            // The copy may come before, during or after an outage.
            sleep(Duration::from_millis(fastrand::u64(..4000))).await;
            attempt(port, &signer, &body).await;
            assert_eq!(times_handled(), times, "a finished delivery was handled again");
            return retries;
        }
    }
    panic!("every retry of an event was turned away");
}

pub async fn run(length: Duration) {
    let mut redis = RedisServer::start("--appendonly yes --appendfsync always");
    let (port, handled) = (free_port(), Handled::default());
    let mut upstream = Upstream::start(port, handled.clone());
    let gateway = Gateway::start(
        port,
        &format!("redis = '{}'\n{}", redis.url(), route("/hook", "slack", "")),
    );
    let signer = Arc::new(Signer::new(schemes::slack(), Secret::new(SECRET).unwrap()).unwrap());

    let (started, gateway_port, seen) = (Instant::now(), gateway.port, handled.clone());
    let sender = tokio::spawn(async move {
        let (mut events, mut ticks) =
            (JoinSet::new(), interval(Duration::from_secs(1) / EVENTS_A_SECOND));
        while ticks.tick().await < started + length {
            events.spawn(deliver(gateway_port, signer.clone(), seen.clone()));
        }
        events.join_all().await
    });
    let mut cycles = 0;
    while let cycle_start = Duration::from_secs(1) + CYCLE * cycles
        && cycle_start < length
    {
        let outage = Duration::from_millis(OUTAGES[cycles as usize % OUTAGES.len()]);
        sleep_until(started + cycle_start).await;
        upstream.stop(cycles % 2 == 1);
        sleep(outage).await;
        upstream = Upstream::start(port, handled.clone());

        sleep_until(started + cycle_start + REDIS_STOPS_AT).await;
        redis.kill();
        sleep(outage).await;
        block_in_place(|| redis.restart());
        cycles += 1;
    }
    let retries = sender.await.unwrap();

    let by_attempt = [0, 1, 2, 3].map(|count| retries.iter().filter(|it| **it == count).count());
    let handled = handled.lock().unwrap();
    let twice = handled.values().filter(|times| **times > 1).count();
    println!(
        "{} events through {cycles} restarts each of the upstream and Redis; acknowledged at each \
         attempt: {by_attempt:?}; handled more than once: {twice}",
        retries.len()
    );
    assert_eq!(handled.len(), retries.len(), "every event is handled");
}
