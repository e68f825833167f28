//! Time a request at each size of body, in microseconds.

use std::hint::black_box;
use std::time::Instant;

use axum::Router;
use axum::body::{Body, Bytes};
use hmac::Mac;
use http::{Request, StatusCode};
use waxseal::{Key, KeyMap, Secret};

use super::peers;
use crate::support::*;

type Make = fn(usize) -> Request<Bytes>;

fn contenders() -> Vec<(&'static str, Router, Make)> {
    let with_id: Make = |size| delivery(event("id", size));
    let without_id: Make = |size| delivery(event("no", size));
    let key = Key::new("shop", Secret::new(SECRET).unwrap());
    let rotating = KeyMap::from_iter([key.add_secret(Secret::new("whsec_the-next-one").unwrap())]);
    vec![
        ("bare router", bare().with_state(()), with_id),
        ("a layer that only adds an extension", peers::marking(), with_id),
        ("waxseal", behind(stripe()), with_id),
        ("waxseal, replays allowed", behind(stripe().insecure_allow_replays()), with_id),
        ("waxseal, in a rotation", behind(stripe().keys(rotating)), with_id),
        ("waxseal, no id", behind(stripe()), without_id),
        ("by hand", peers::by_hand(false), with_id),
        ("by hand with moka", peers::by_hand(true), with_id),
        ("webhook-verify", peers::webhook_verify(bare()), with_id),
        ("standardwebhooks", peers::standardwebhooks(), |size| {
            peers::standard_delivery(event("id", size))
        }),
    ]
}

fn mac_alone(bodies: Vec<Bytes>) -> f64 {
    let (keyed, start) = (keyed(), Instant::now());
    for body in &bodies {
        black_box(keyed.clone().chain_update("1700000000.").chain_update(body).finalize());
    }
    start.elapsed().as_nanos() as f64 / bodies.len() as f64
}

pub async fn run() {
    let mut columns = Vec::new();
    for (size, is_chunked) in
        [(256, false), (KIB, false), (4 * KIB, false), (16 * KIB, false), (MIB, false), (MIB, true)]
    {
        let (mut all, count) = (contenders(), (MIB / 4 / size).clamp(2, 200));
        let times =
            interleaved(all.len() + 1, if size == MIB { 101 } else { 501 }, async |index| {
                let Some((_, app, make)) = all.get_mut(index) else {
                    return mac_alone((0..count).map(|_| event("id", size)).collect());
                };
                let shape = if is_chunked {
                    in_chunks
                } else {
                    |request: Request<Bytes>| request.map(Body::from)
                };
                time(app, (0..count).map(|_| shape(make(size))).collect(), StatusCode::OK).await
            });
        let mut times = times.await;
        times.push(times[0] + times[times.len() - 1]);
        columns.push(times);
    }
    println!(
        "| µs a request (times the limit) | 256 B | 1 KiB | 4 KiB | 16 KiB | 1 MiB | 1 MiB in 16 KiB chunks |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    let names =
        contenders().into_iter().map(|(name, ..)| name).chain(["the MAC alone", "the limit"]);
    for (row, name) in names.enumerate() {
        let cell = |times: &Vec<f64>| {
            let (micros, ratio) = (times[row] / 1000.0, times[row] / times[times.len() - 1]);
            format!("{micros:.*} ({ratio:.2})", if micros < 100.0 { 2 } else { 0 })
        };
        println!("| {name} | {} |", columns.iter().map(cell).collect::<Vec<_>>().join(" | "));
    }
}
