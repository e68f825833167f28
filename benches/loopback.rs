//! Rates over loopback under wrk: the layer beside a bare router, and the gateway beside nginx
//! and HAProxy.
//!
//! `cargo bench --features console --bench loopback`. Needs `wrk`, `nginx` and `haproxy`.

mod support;

use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use axum::body::Bytes;
use base64::prelude::{BASE64_STANDARD, Engine};
use waxseal::{Console, Secret};

use crate::support::gateway::{Gateway, Process, free_port, route, serve};
use crate::support::wrk::{Sign, as_stripe, write_deliveries, wrk};
use crate::support::*;

const ROUNDS: usize = 41;

fn launch(command: &mut Command, port: u16) -> Process {
    let mut process = Process(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        assert!(process.0.try_wait().unwrap().is_none(), "{command:?} ended");
        std::thread::sleep(Duration::from_millis(20));
    }
    process
}

/// One process that serves `location /` with these directives.
fn nginx(directory: &Path, upstream: u16, has_tls: bool, directives: &str) -> (u16, Process) {
    let port = free_port();
    // Both servers take wrk's first choice of cipher.
    let tls = "ssl; ssl_protocols TLSv1.3; ssl_certificate tls.pem; ssl_certificate_key tls.pem";
    let tls = if has_tls { tls } else { "" };
    let paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {port}.pid; events {{}}
        http {{ access_log off; keepalive_requests 10000000; {paths}
            upstream app {{ server 127.0.0.1:{upstream}; keepalive 64; keepalive_requests 10000000; }}
            server {{ listen 127.0.0.1:{port} {tls}; location / {{ {directives} }} }} }}"
    );
    let file = directory.join(format!("{port}.conf"));
    std::fs::write(&file, config).unwrap();
    (
        port,
        launch(
            Command::new("nginx").args(["-e", "stderr", "-p"]).arg(directory).arg("-c").arg(file),
            port,
        ),
    )
}

/// One thread that checks GitHub's signature, and passes the delivery on.
fn haproxy(directory: &Path, upstream: u16) -> (u16, Process) {
    let (port, key) = (free_port(), BASE64_STANDARD.encode(SECRET));
    let config = format!(
        "global\n nbthread 1
        defaults\n mode http\n timeout client 30s\n timeout connect 5s\n timeout server 30s
        listen hook\n bind 127.0.0.1:{port}\n option http-buffer-request\n http-reuse always
            http-request set-var(txn.sent) req.hdr(x-hub-signature-256),bytes(7)
            http-request deny unless {{ req.body,hmac(sha256,{key}),hex,lower,secure_memcmp(txn.sent) -m bool }}
            server app 127.0.0.1:{upstream}\n"
    );
    let file = directory.join("haproxy.cfg");
    std::fs::write(&file, config).unwrap();
    (port, launch(Command::new("haproxy").arg("-f").arg(file), port))
}

fn as_github(body: Bytes) -> String {
    let signed = github_delivery(body);
    format!("X-Hub-Signature-256: {}", signed.headers()["x-hub-signature-256"].to_str().unwrap())
}

/// The host's speed drifts within seconds, so each ratio is of two short runs back to back.
fn compare(directory: &Path, (scheme, sign): (&str, Sign), names: [&str; 2], ports: [u16; 2]) {
    let file = directory.join("deliveries");
    let pair = |round: usize| {
        write_deliveries(&file, sign);
        let mut rates = [0.0; 2];
        for index in [round % 2, 1 - round % 2] {
            rates[index] = wrk(&file, scheme, ports[index]);
        }
        rates
    };
    let pairs: Vec<[f64; 2]> = (0..ROUNDS).map(pair).collect();
    let mut ratios: Vec<f64> = pairs.iter().map(|[plain, verifying]| verifying / plain).collect();
    ratios.sort_by(f64::total_cmp);
    let rate = |index: usize| median(pairs.iter().map(|rates| rates[index]).collect());
    let [low, middle, high] = [1, 2, 3].map(|quarter| ratios[ROUNDS * quarter / 4]);
    println!(
        "{} {:.0} a second, {} {:.0}: {middle:.2}, with quartiles {low:.2} and {high:.2}",
        names[0],
        rate(0),
        names[1],
        rate(1),
    );
}

fn without_and_with_console() -> [axum::Router; 2] {
    let layer = stripe().build().unwrap();
    let _pages =
        Console::new(Secret::new(SECRET).unwrap()).unwrap().route("/hook", &layer).into_router();
    [behind(stripe()), bare().route_layer(layer).with_state(())]
}

/// Sockets are too noisy to show a few percent, so the console's cost is also timed without them.
async fn console_in_process() {
    let mut apps = without_and_with_console();
    let run = async |index: usize| {
        time(&mut apps[index], batch(500, || delivery(event("id", KIB))), http::StatusCode::OK)
            .await
    };
    let times = interleaved(2, 501, run).await;
    println!(
        "in process, no console {:.0} ns, with it {:.0}: {:.3}",
        times[0],
        times[1],
        times[1] / times[0]
    );
}

fn main() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    if wants("layer") {
        let ports = [bare().with_state(()), behind(stripe())].map(serve);
        compare(directory, ("http", as_stripe), ["bare router", "with the layer"], ports);
    }
    if wants("console") {
        runtime().block_on(console_in_process());
        compare(
            directory,
            ("http", as_stripe),
            ["no console", "with it"],
            without_and_with_console().map(serve),
        );
    }
    if wants("haproxy") {
        let (upstream, _upstream) = nginx(directory, 1, false, "return 200;");
        let (peer, _peer) = haproxy(directory, upstream);
        let settings = format!("limits.threads = 1\n{}", route("/hook", "github", ""));
        let ours = Gateway::start(upstream, &settings);
        compare(directory, ("http", as_github), ["HAProxy", "the gateway"], [peer, ours.port]);
    }
    let (identity, pem) =
        (rcgen::generate_simple_self_signed([]).unwrap(), directory.join("tls.pem"));
    std::fs::write(&pem, identity.cert.pem() + &identity.signing_key.serialize_pem()).unwrap();
    let tls = format!("tls = {{ cert_file = {pem:?}, key_file = {pem:?} }}");
    for (part, scheme, tls) in [("gateway", "http", ""), ("tls", "https", &*tls)] {
        if wants(part) {
            let (upstream, _upstream) = nginx(directory, 1, false, "return 200;");
            let proxy =
                "proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection '';";
            let (plain, _plain) = nginx(directory, upstream, !tls.is_empty(), proxy);
            let settings = format!("{tls}\nlimits.threads = 1\n{}", route("/hook", "stripe", ""));
            let verifying = Gateway::start(upstream, &settings);
            let names = [&*format!("nginx over {scheme}"), "the gateway"];
            compare(directory, (scheme, as_stripe), names, [plain, verifying.port]);
        }
    }
}
