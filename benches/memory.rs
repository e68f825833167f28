//! Heap use, apart from the timings because counting slows the allocator.

mod support;

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::ConnectInfo;
use http::StatusCode;
use peak_alloc::PeakAlloc;
use tower::Service;
use waxseal::Rate;

use crate::support::*;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// Chunks come into being as they are read, as they do from a socket.
async fn peak_for_a_body(chunk: usize, declares_length: bool) -> f64 {
    let (mut app, mut request) = (behind(stripe()), delivery(event("id", MIB)));
    if !declares_length {
        request.headers_mut().remove("content-length");
    }
    let whole = request.body().clone();
    let request = request.map(|body| {
        let chunks = (0..MIB)
            .step_by(chunk)
            .map(move |at| Ok::<_, Infallible>(Bytes::copy_from_slice(&body[at..at + chunk])));
        Body::from_stream(futures_util::stream::iter(chunks))
    });
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    time(&mut app, vec![request], StatusCode::OK).await;
    (HEAP.peak_usage() - before) as f64 / whole.len() as f64
}

/// Records expire by moka's own timers here, so this waits in real time.
async fn expiry() {
    let brief = Duration::from_secs(1);
    let layer =
        stripe().window(brief * 2).retention(brief).lease(brief, brief).store_timeout(brief);
    let (mut app, before) = (behind(layer), HEAP.current_usage());
    let mut send = async |count| {
        time(&mut app, batch(count, || delivery(event("id", 64))), StatusCode::OK).await;
        HEAP.current_usage().saturating_sub(before) / KIB
    };
    let mut filled = 0;
    for _ in 0..1000 {
        filled = send(1000).await;
    }
    let mut left = filled;
    for _ in 0..200 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        left = send(1).await;
    }
    println!(
        "a million records of 9 s take {filled} KiB, and {left} KiB after 20 s of light traffic"
    );
}

async fn run() {
    for (name, chunk, declared) in [
        ("one chunk", MIB, true),
        ("16 KiB chunks", 16 * KIB, true),
        ("16 KiB chunks, undeclared", 16 * KIB, false),
    ] {
        println!(
            "1 MiB in {name}: the peak is {:.2} times the body",
            peak_for_a_body(chunk, declared).await
        );
    }

    let (mut app, before) = (behind(stripe()), HEAP.current_usage());
    for millions in 1..=10 {
        for _ in 0..1000 {
            time(&mut app, batch(1000, || delivery(event("id", 64))), StatusCode::OK).await;
        }
        println!(
            "{millions} million records: {:.1} B each",
            (HEAP.current_usage() - before) as f64 / 1e6 / f64::from(millions)
        );
    }

    drop(app);
    expiry().await;

    let (mut app, before) =
        (behind(stripe().allow_unsigned(Rate::per_day(2))), HEAP.current_usage());
    for address in 1..=4_000_000 {
        let mut request = unsigned(Bytes::new()).map(Body::from);
        request
            .extensions_mut()
            .insert(ConnectInfo(SocketAddr::from((Ipv4Addr::from(address), 1))));
        app.call(request).await.unwrap();
        if address % 1_000_000 == 0 {
            println!("{address} addresses: {} MiB", (HEAP.current_usage() - before) / MIB);
        }
    }
}

fn main() {
    runtime().block_on(run());
}
