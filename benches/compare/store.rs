//! What a second thread, and ten times the records, do to the rate.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use axum::Router;
use http::StatusCode;
use waxseal::ManualClock;
use waxseal::store::MemoryStore;

use crate::support::*;

/// Requests a second through one layer, from the first thread's start to the last one's end.
fn rate(layer: Option<&waxseal::VerifyLayer>, threads: usize) -> f64 {
    const EACH: usize = 20_000;
    let ready = Barrier::new(threads);
    let work = || {
        let mut app = layer.cloned().into_iter().fold(bare(), Router::route_layer).with_state(());
        let (runtime, requests) = (runtime(), batch(EACH, || delivery(event("id", KIB))));
        ready.wait();
        let start = Instant::now();
        runtime.block_on(time(&mut app, requests, StatusCode::OK));
        (start, Instant::now())
    };
    let (starts, ends): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).unzip()
    });
    (threads * EACH) as f64
        / (*ends.iter().max().unwrap() - *starts.iter().min().unwrap()).as_secs_f64()
}

pub fn threads() {
    for (name, layer) in [("a bare router", None), ("waxseal", Some(stripe().build().unwrap()))] {
        let layer = layer.as_ref();
        let gains = (0..61).map(|_| rate(layer, 2) / rate(layer, 1));
        println!("{name}: two threads have {:.2} times one thread's rate", median(gains.collect()));
    }
}

async fn filled(records: usize) -> Router {
    let mut app = behind(stripe());
    for _ in 0..records / 1000 {
        time(&mut app, batch(1000, || delivery(event("id", 64))), StatusCode::OK).await;
    }
    app
}

pub async fn records() {
    let mut apps = [filled(1_000_000).await, filled(10_000_000).await];
    let run = async |index: usize| {
        time(&mut apps[index], batch(200, || delivery(event("id", KIB))), StatusCode::OK).await
    };
    let times = interleaved(2, 301, run).await;
    println!(
        "\na million records {:.0} ns, ten million {:.0} ns: {:.2} times",
        times[0],
        times[1],
        times[1] / times[0]
    );
}

/// Under steady traffic, a claim searches several time slices and not just one.
pub async fn steady_traffic() {
    let spread = |seconds: u64| async move {
        let clock = ManualClock::from_unix_millis(0);
        let store = MemoryStore::with_capacity_and_clock(24_000_000, clock.clone());
        let retention = Duration::from_secs(1000);
        let mut app = behind(stripe().store(store).endpoint("shop").retention(retention));
        for _ in 0..1000 {
            time(&mut app, batch(1000, || delivery(event("id", 64))), StatusCode::OK).await;
            clock.advance(Duration::from_secs(seconds));
        }
        app
    };
    let mut apps = [spread(0).await, spread(1).await];
    let run = async |index: usize| {
        time(&mut apps[index], batch(200, || delivery(event("id", KIB))), StatusCode::OK).await
    };
    let times = interleaved(2, 301, run).await;
    println!(
        "a million records from one moment {:.0} ns, from a whole retention {:.0} ns: {:.2} times",
        times[0],
        times[1],
        times[1] / times[0]
    );
}
