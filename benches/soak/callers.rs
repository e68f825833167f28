//! Good, forged, replayed, slow and abandoned requests reach a layer, whose memory must level off.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::routing::post;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::HEAP;
use crate::support::*;

/// Short, so that records begin to expire early in the run.
const WINDOW: Duration = Duration::from_secs(20);
const KINDS: [&str; 6] = ["good", "forged", "replayed", "slow", "stalled", "abandoned"];

#[derive(Default)]
struct Counts {
    sent: [AtomicU64; KINDS.len()],
    handled: AtomicU64,
}

fn wire(body: &[u8], signed_body: &[u8]) -> Vec<u8> {
    let signature = stripe_signature(now(), signed_body);
    let head = format!(
        "POST /hook HTTP/1.1\r\nhost: a\r\nstripe-signature: {signature}\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// Sends these bytes, and gives the head and body of the response.
async fn exchange(socket: &mut BufReader<TcpStream>, bytes: &[u8]) -> String {
    socket.write_all(bytes).await.unwrap();
    let mut response = String::new();
    while !response.ends_with("\r\n\r\n") {
        response.push(socket.read_u8().await.unwrap().into());
    }
    let length = response.lines().find_map(|line| line.strip_prefix("content-length: "));
    socket.take(length.unwrap().parse().unwrap()).read_to_string(&mut response).await.unwrap();
    response
}

async fn caller(address: SocketAddr, kind: usize, until: Instant, counts: Arc<Counts>) {
    let connect = async || BufReader::new(TcpStream::connect(address).await.unwrap());
    let mut kept = connect().await;
    while Instant::now() < until {
        let body = event("id", fastrand::usize(100..8 * KIB));
        let good = wire(&body, &body);
        let (start, end) = good.split_at(good.len() - 50);
        let (response, expected) = match KINDS[kind] {
            "good" => (exchange(&mut kept, &good).await, "handled"),
            "forged" => (exchange(&mut kept, &wire(&body, b"other")).await, "\"bad-signature\""),
            "replayed" => {
                assert!(exchange(&mut kept, &good).await.ends_with("handled"));
                (exchange(&mut kept, &good).await, "\"duplicate-delivery\"")
            }
            "slow" => {
                kept.write_all(start).await.unwrap();
                sleep(Duration::from_millis(500)).await;
                (exchange(&mut kept, end).await, "handled")
            }
            "stalled" => (exchange(&mut connect().await, start).await, "\"body-timeout\""),
            _ => {
                connect().await.write_all(start).await.unwrap();
                sleep(Duration::from_millis(100)).await;
                Default::default()
            }
        };
        assert!(
            response.ends_with(expected)
                || expected.starts_with('"') && response.contains(expected),
            "{response}"
        );
        counts.sent[kind].fetch_add(1, Relaxed);
        sleep(Duration::from_millis(2)).await;
    }
}

pub async fn run(length: Duration) {
    let counts = Arc::new(Counts::default());
    let seen = counts.clone();
    let handler = async move |_: Bytes| {
        seen.handled.fetch_add(1, Relaxed);
        "handled"
    };
    let layer = stripe()
        .window(WINDOW)
        .retention(WINDOW)
        .body_timeout(Duration::from_secs(10))
        .build()
        .unwrap();
    let app = axum::Router::new().route("/hook", post(handler)).route_layer(layer);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, until) = (listener.local_addr().unwrap(), Instant::now() + length);
    tokio::spawn(async { axum::serve(listener, app).await });

    let kinds = [8, 4, 4, 50, 200, 10]
        .into_iter()
        .enumerate()
        .flat_map(|(kind, callers)| vec![kind; callers]);
    let callers: JoinSet<_> =
        kinds.map(|kind| caller(address, kind, until, counts.clone())).collect();
    let mut peaks = Vec::new();
    for _ in 0..10 {
        HEAP.reset_peak_usage();
        sleep(length / 10).await;
        peaks.push(HEAP.peak_usage() / KIB);
    }
    callers.join_all().await;

    let sent = counts.sent.each_ref().map(|count| count.load(Relaxed));
    println!("{:?}\npeak KiB in each tenth: {peaks:?}", KINDS.iter().zip(sent).collect::<Vec<_>>());
    assert_eq!(
        counts.handled.load(Relaxed),
        sent[0] + sent[2] + sent[3],
        "each good request is handled once"
    );
    let most = |peaks: &[usize]| *peaks.iter().max().unwrap() as f64;
    assert!(most(&peaks[5..]) < 1.25 * most(&peaks[..5]), "memory did not level off");
}
