//! Counts what one request costs, in figures that the machine's load does not move.
//!
//! `cargo bench --bench counts` prints them, and `.ci/check-counts` compares them with
//! `counts.txt`. It needs valgrind, and leaves a profile of each case in `target/tmp`.

mod support;

use std::alloc::System;
use std::pin::pin;
use std::process::Command;
use std::task::{Context, Poll, Waker};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use http::StatusCode;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tower::Service;
use waxseal::{Secret, VerifyLayer, schemes};

use crate::support::*;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CASES: [&str; 4] = ["stripe", "github", "hashdit", "refusal"];
const REQUESTS: usize = 2000;

/// A router, a maker of distinct requests, and the status that each must get.
fn case(name: &str) -> (Router, fn(usize) -> Request, StatusCode) {
    let github = || VerifyLayer::builder(schemes::github()).keys(Secret::new(SECRET).unwrap());
    let forged =
        |_| with_signature(&stripe_signature(now(), b""), event("id", KIB)).map(Body::from);
    match name {
        "stripe" => {
            (behind(stripe()), |_| delivery(event("id", KIB)).map(Body::from), StatusCode::OK)
        }
        "github" => (
            behind(github()),
            |_| github_delivery(event("id", KIB)).map(Body::from),
            StatusCode::OK,
        ),
        "hashdit" => (behind(partner::layer()), partner::signed_request, StatusCode::OK),
        "refusal" => (behind(stripe()), forged, StatusCode::UNAUTHORIZED),
        _ => panic!("there is no case {name}"),
    }
}

fn send(app: &mut Router, request: Request, expected: StatusCode) {
    let (mut response, mut context) = (pin!(app.call(request)), Context::from_waker(Waker::noop()));
    let response = loop {
        if let Poll::Ready(Ok(response)) = response.as_mut().poll(&mut context) {
            break response;
        }
    };
    // A duplicate delivery gets 200 too.
    let is_refused = response.extensions().get::<waxseal::Refusal>().is_some();
    assert_eq!((response.status(), is_refused), (expected, !expected.is_success()));
}

/// Callgrind counts only within the function of this name.
#[inline(never)]
fn counted_requests(app: &mut Router, requests: Vec<Request>, expected: StatusCode) {
    requests.into_iter().for_each(|request| send(app, request, expected));
}

/// Runs under callgrind, and prints the number of allocations.
fn run_case(name: &str) {
    let runtime = runtime();
    let _entered = runtime.enter();
    let (mut app, make, expected) = case(name);
    (0..REQUESTS).for_each(|number| send(&mut app, make(number), expected));
    let requests = (REQUESTS..2 * REQUESTS).map(make).collect();
    let region = Region::new(ALLOCATOR);
    counted_requests(&mut app, requests, expected);
    println!("{}", region.change().allocations + region.change().reallocations);
}

/// The instructions in SHA-256's compression, and the others.
///
/// Valgrind hides the processor's SHA extensions, so in one sum the hash would drown all else.
fn instructions(profile: &str) -> (usize, usize) {
    let (mut hashing, mut other, mut is_hash) = (0, 0, false);
    let mut lines = profile.lines();
    while let Some(line) = lines.next() {
        if let Some(function) = line.strip_prefix("fn=") {
            is_hash = function.contains("sha2::") && function.contains("compress");
        } else if line.starts_with("calls=") {
            // The next line is the callee's cost, which is counted where it is spent.
            lines.next();
        } else if line.starts_with(|first: char| first.is_ascii_digit()) {
            let count: usize = line.split(' ').nth(1).map_or(0, |count| count.parse().unwrap());
            *if is_hash { &mut hashing } else { &mut other } += count;
        }
    }
    (hashing, other)
}

fn main() {
    if let Ok(name) = std::env::var("WAXSEAL_CASE") {
        return run_case(&name);
    }
    for name in CASES.into_iter().filter(|name| wants(name)) {
        let profile = format!("{}/callgrind.{name}", env!("CARGO_TARGET_TMPDIR"));
        let output = Command::new("valgrind")
            .args(["--tool=callgrind", "--toggle-collect=*counted_requests", "--quiet"])
            .args(["--compress-strings=no", "--compress-pos=no"])
            .arg(format!("--callgrind-out-file={profile}"))
            .arg(std::env::current_exe().unwrap())
            .env("WAXSEAL_CASE", name)
            .output()
            .expect("valgrind must be installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let allocations = String::from_utf8(output.stdout).unwrap().trim().parse().unwrap();
        let (hashing, other) = instructions(&std::fs::read_to_string(profile).unwrap());
        for (what, count) in
            [("instructions", other), ("hashing", hashing), ("allocations", allocations)]
        {
            assert!(count > 0, "no {what} were counted");
            println!("{name} {what} {:.1}", count as f64 / REQUESTS as f64);
        }
    }
}
