//! The gateway's resident memory across reloads of a large file, and under a flood of large bodies.
//!
//! `cargo bench --bench gateway_memory [reload] [bodies]`

mod support;

use std::net::TcpListener;
use std::time::Duration;

use axum::body::Bytes;
use hmac::Mac;
use http::Request;

use crate::support::gateway::{Gateway, route, wire};
use crate::support::*;

const RELOADS: usize = 5;

/// Each `version` gives every key another id.
fn many_keys(version: usize) -> String {
    let key = |index| format!("{{ id = 'app-{version}-{index}', secret_env = 'SECRET' }},\n");
    let keys: String = (0..100_000).map(key).collect();
    format!("[[route]]\npath = '/api'\nscheme = 'hashdit'\nkeys = [\n{keys}]")
}

/// Each `version` gives every route another path and key.
fn many_routes(version: usize, more: &str) -> String {
    let table = |index| {
        let table = route(&format!("/v{version}/tenant-{index}/hook"), "stripe", more);
        table.replace("{ secret_env", &format!("{{ id = '{version}-{index}', secret_env"))
    };
    (0..10_000).map(table).collect()
}

fn reloads() {
    const MORE: &str = "upstream = 'http://127.0.0.1:3001'\nfailure_budget = '10/s'";
    let files: [(&str, &dyn Fn(usize) -> String); 3] = [
        ("100,000 keys", &many_keys),
        ("10,000 routes", &|version| many_routes(version, "")),
        ("the same, each with an upstream and a failure budget", &|it| many_routes(it, MORE)),
    ];
    println!(
        "| file | changed | MiB at the start | after {RELOADS} reloads | peak | peak to start |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for (name, file) in files {
        for (changed, step) in [("nothing", 0), ("everything", 1)] {
            let gateway = Gateway::start(3000, &file(0));
            let start = gateway.memory("VmRSS");
            (1..=RELOADS).for_each(|count| gateway.reload(&file(count * step)));
            let [settled, peak] = ["VmRSS", "VmHWM"].map(|field| gateway.memory(field));
            let growth = peak / start;
            println!(
                "| {name} | {changed} | {start:.0} | {settled:.0} | {peak:.0} | {growth:.2} |"
            );
            assert!(growth < 2.0, "a reload doubled the memory");
        }
    }
}

/// Sends copies of one captured delivery to several routes, and hangs up on each. The upstream
/// takes connections and reads nothing, so the gateway cannot let go of a body that it accepted.
fn bodies() {
    const COPIES: usize = 60;
    let paused = TcpListener::bind("127.0.0.1:0").unwrap();
    let paths = ["/a", "/b", "/c", "/d", "/e", "/f"];
    let routes = paths.map(|path| route(path, "github", "max_body = '25MiB'")).concat();
    // The cap is on address space, of which each thread's heap reserves 64 MiB.
    let settings = format!("limits.threads = 2\n{routes}");
    let port = paused.local_addr().unwrap().port();
    let gateway = Gateway::start_after("ulimit -v 1048576", port, &settings);

    let body = event("id", 25_000_000);
    let signature = const_hex::encode(keyed().chain_update(&body).finalize().as_bytes());
    let requests = paths.map(|path| {
        let request =
            Request::post(path).header("x-hub-signature-256", format!("sha256={signature}"));
        wire(&request.body(Bytes::clone(&body)).unwrap())
    });
    std::thread::scope(|scope| {
        for request in &requests {
            // A copy for which there is no room is cut off.
            scope.spawn(|| {
                (0..COPIES / paths.len()).for_each(|_| drop(gateway.connect().send(request)))
            });
        }
    });
    std::thread::sleep(Duration::from_secs(2));

    paused.set_nonblocking(true).unwrap();
    let held: Vec<_> = paused.incoming().map_while(Result::ok).collect();
    let [resident, reserved] = ["VmHWM", "VmPeak"].map(|field| gateway.memory(field));
    println!(
        "{COPIES} copies of 25 MB on {} routes under a cap of 1 GiB: {} reached the upstream, and \
         the peak was {resident:.0} MiB resident, of {reserved:.0} MiB of address space",
        paths.len(),
        held.len()
    );
    assert!(!held.is_empty(), "no copy was accepted");
    assert_eq!(gateway.connect().ask(b"GET /a HTTP/1.1\r\nhost: a\r\n\r\n").unwrap().0, 401);
}

fn main() {
    if wants("reload") {
        reloads();
    }
    if wants("bodies") {
        bodies();
    }
}
