//! The log never holds up a request.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::Folder;
use crate::support::gateway::{Gateway, HOOK, OPEN, Process};
use crate::support::wire::get;

const REFUSALS: usize = 4000;

/// Causes more lines than the pipe and the gateway's queue hold, and reads none of them.
fn with_a_stalled_log() -> Gateway {
    let gateway = Gateway::start(HOOK);
    let (mut client, request) = (gateway.connect(), get(&"/missing".repeat(64), &[]));
    for _ in 0..REFUSALS {
        assert_eq!(client.send(&request).message().outcome(), "404 no-route");
    }
    gateway
}

#[test]
fn lines_that_nobody_reads_are_dropped_and_counted() {
    let gateway = with_a_stalled_log();
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
    let metrics = gateway.admin("/metrics").text();
    let (mut written, mut dropped) = (0, 0);
    while written + dropped < REFUSALS as u64 {
        match gateway.logged("")["dropped"].as_u64() {
            Some(count) => dropped += count,
            None => written += 1,
        }
    }
    let counter = format!("\nwaxseal_gateway_log_lines_dropped_total {dropped}\n");
    assert!(metrics.contains(&counter), "{counter}{metrics}");
}

#[test]
fn a_stalled_log_does_not_hold_up_a_shutdown() {
    let mut gateway = with_a_stalled_log();
    gateway.signal("TERM");
    assert!(gateway.process.0.wait().unwrap().success());
}

#[test]
fn a_text_log_has_no_colour() {
    let folder = Folder::new();
    let top = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:3000'\nlog.format = 'text'";
    let file = format!("{top}\nlimits.connections = 10{OPEN}");
    let mut serve = folder.write("text.toml", file).waxseal("serve --config text.toml");
    let mut process = Process(serve.stderr(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(process.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.contains("INFO listening address=127.0.0.1:") && !line.contains('\x1b'), "{line}");
}
