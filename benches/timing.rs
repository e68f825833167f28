//! Whether the time of a refusal tells how much of a signature is right, after dudect.
//!
//! Two classes of wrong signature go through a `Verifier` in random order: wrong in the first
//! byte, and wrong only in the last. Welch's t beyond 10 is a leak. As a control, the same run with
//! one comparison that stops at the first difference must show a leak.

mod support;

use std::convert::Infallible;
use std::hint::black_box;
use std::time::Instant;

use futures_util::FutureExt;
use hmac::Mac;
use waxseal::{Secret, Verifier, schemes};

use crate::support::*;

const SAMPLES: usize = 2_000_000;
const LEAK: f64 = 10.0;

fn compare_with_early_exit(ours: &[u8], sent: &[u8]) -> bool {
    ours.iter().zip(sent).all(|(ours, sent)| black_box(ours) == sent)
}

/// The greatest |t| over several cuts of the slow tail, which is mostly interrupts.
fn greatest_t(adds_leak: bool) -> f64 {
    let verifier = Verifier::new(schemes::github(), Secret::new(SECRET).unwrap()).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    // Each body differs, so the bytes sent look alike in both classes. With one body, the classes
    // would also differ in what the parser reads, and the time of that tells no secret.
    let inputs = (0..SAMPLES).map(|number| {
        let body = format!("{number:08}");
        let right: [u8; 32] = keyed().chain_update(&body).finalize().into_bytes().into();
        let (class, mut sent) = (random.usize(..2), right);
        sent[class * 31] ^= random.u8(1..);
        (class, body, right, sent)
    });
    let timed = inputs.collect::<Vec<_>>().into_iter().map(|(class, body, right, sent)| {
        let signature = format!("sha256={}", const_hex::encode(sent));
        let request = http::Request::post("/").header("x-hub-signature-256", signature);
        let request = request.body(body).unwrap();
        let handler = async |_, _| Ok::<_, Infallible>(http::Response::new(""));
        let start = Instant::now();
        let response = verifier.handle(request, handler).now_or_never();
        black_box(adds_leak && compare_with_early_exit(&right, &sent));
        let time = start.elapsed();
        assert_eq!(response.unwrap().unwrap().status(), 401);
        (time.as_nanos() as f64, class)
    });
    let mut samples: Vec<(f64, usize)> = timed.collect();
    samples.sort_by(|a, b| a.0.total_cmp(&b.0));
    let t_below = |share: f64| {
        let cut = samples[(SAMPLES as f64 * share) as usize].0;
        let [(mean_a, error_a), (mean_b, error_b)] = [0, 1].map(|class| {
            let times = || {
                samples.iter().filter(move |one| one.1 == class && one.0 <= cut).map(|one| one.0)
            };
            let count = times().count() as f64;
            let mean = times().sum::<f64>() / count;
            (mean, times().map(|time| (time - mean).powi(2)).sum::<f64>() / (count - 1.0) / count)
        });
        (mean_a - mean_b).abs() / (error_a + error_b).sqrt()
    };
    [0.6, 0.75, 0.9, 0.99, 0.999].map(t_below).into_iter().fold(0.0, f64::max)
}

fn main() {
    let (ours, control) = (greatest_t(false), greatest_t(true));
    println!("waxseal: |t| = {ours:.1}\nearly exit: |t| = {control:.1}");
    assert!(control > LEAK, "the check did not catch a known leak");
    assert!(ours < LEAK, "the comparison leaks");
}
