//! `/ready` warns of a shutdown before the listener closes.

use std::time::{Duration, Instant};

use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::upstream::{HOLD, OK};
use crate::support::wire::get;

#[test]
fn a_gateway_that_is_probed_serves_on_while_it_is_not_ready() {
    let mut gateway = Gateway::start(OPEN);
    assert_eq!(gateway.admin("/ready").outcome(), "200");
    gateway.signal("TERM");
    assert_eq!(gateway.logged("")["delay"], "5s");
    assert_eq!(["/ready", "/health"].map(|path| gateway.admin(path).outcome()), ["503", "200"]);
    assert_eq!(gateway.outcome(get("/", &[])), "200");
    gateway.logged("stopped");
    assert!(gateway.process.0.wait().unwrap().success());
}

#[test]
fn a_second_signal_skips_the_delay_and_still_finishes_requests() {
    let gateway = Gateway::start(&format!("limits.shutdown_delay = '1h'{OPEN}"));
    gateway.signal("TERM");
    gateway.logged("no longer ready");
    let mut client = gateway.connect();
    client.send(get("/", &[HOLD]));
    let (_, mut page) = gateway.upstream.held();
    gateway.signal("TERM");
    gateway.logged("stopping");
    page.send(OK);
    assert_eq!(client.message().text(), "ok");
    assert_eq!(gateway.logged("stopped")["message"], "stopped");
}

#[test]
fn a_delay_that_is_set_is_kept() {
    let gateway = Gateway::start(&format!("limits.shutdown_delay = '300ms'{OPEN}"));
    let signalled = Instant::now();
    gateway.signal("TERM");
    gateway.logged("stopping");
    assert!(signalled.elapsed() >= Duration::from_millis(300));
}

#[test]
fn there_is_no_delay_for_ctrl_c_with_no_probe_or_when_it_is_zero() {
    for (setting, probe, signal) in [
        ("limits.shutdown_delay = '1h'", "/ready", "INT"),
        ("", "/health", "TERM"),
        ("limits.shutdown_delay = 0", "/ready", "TERM"),
        ("limits.shutdown_delay = '0s'", "/ready", "TERM"),
    ] {
        let gateway = Gateway::start(&format!("{setting}{OPEN}"));
        gateway.admin(probe);
        gateway.signal(signal);
        assert_eq!(gateway.logged("")["message"], "stopping", "{setting}");
    }
}

#[test]
fn an_idle_client_that_was_refused_does_not_hold_up_a_shutdown() {
    let gateway = Gateway::start(&format!("limits.shutdown_timeout = '20s'{HOOK}"));
    let mut client = gateway.connect();
    assert_eq!(client.send(get("/none", &[])).message().outcome(), "404 no-route");
    gateway.signal("INT");
    assert_eq!(gateway.logged("stopped")["message"], "stopped");
}
