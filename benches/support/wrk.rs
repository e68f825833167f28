//! Sends distinct signed deliveries with wrk.

use std::ops::Range;
use std::path::Path;
use std::process::Command;

use axum::body::Bytes;

use super::{KIB, event, now, stripe_signature};

const DELIVERIES: usize = 250_000;
/// Bodies differ only in these bytes.
const ID: Range<usize> = 11..39;

/// Gives the header line that signs a body.
pub type Sign = fn(Bytes) -> String;

pub fn as_stripe(body: Bytes) -> String {
    format!("Stripe-Signature: {}", stripe_signature(now(), &body))
}

/// Gives each delivery a body and signature of its own.
pub fn write_deliveries(file: &Path, sign: Sign) {
    let line = |_| {
        let body = event("id", KIB);
        format!("{}\t{}\n", str::from_utf8(&body[ID]).unwrap(), sign(body.clone()))
    };
    std::fs::write(file, (0..DELIVERIES).map(line).collect::<String>()).unwrap();
}

/// Requests a second.
pub fn wrk(file: &Path, scheme: &str, port: u16) -> f64 {
    let sample = event("id", KIB);
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        "-c64",
        "-d1s",
        "-s",
        "loopback.lua",
        &format!("{scheme}://127.0.0.1:{port}"),
        "--",
    ]);
    let around = [&sample[..ID.start], &sample[ID.end..]].map(|it| str::from_utf8(it).unwrap());
    let output = wrk.arg(file).args(around).output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.success() && !report.contains("Non-2xx") && !report.contains("errors"),
        "{report}"
    );
    report
        .lines()
        .find_map(|line| line.strip_prefix("Requests/sec:"))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}
