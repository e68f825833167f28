//! Stalled strangers cannot use up the connections.

use std::time::Duration;

use crate::support::Folder;
use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::upstream::{HOLD, OK};
use crate::support::wire::{Wire, get, with_headers};

/// Opens a connection whose body the gateway is waiting for, and sends one byte of that.
fn stalled_upload(gateway: &Gateway, request: &str) -> Wire {
    let (head, _) = request.split_once("\r\n\r\n").unwrap();
    let mut wire = gateway.connect();
    wire.send(format!("{head}\r\nExpect: 100-continue\r\n\r\n"));
    assert_eq!(wire.head().unwrap().line, "HTTP/1.1 100 Continue");
    wire.send("{");
    wire
}

/// Gives the gateway time to find that its connections have nothing more to say.
fn settle() {
    std::thread::sleep(Duration::from_millis(300));
}

#[test]
fn the_upload_that_has_stalled_the_longest_makes_room() {
    let gateway = Gateway::start(&format!("limits.connections = 3{HOOK}"));
    let delivery = gateway.delivery();
    let [mut oldest, mut second, _third] = [(); 3].map(|()| stalled_upload(&gateway, &delivery));
    // A trickle does not count as progress.
    oldest.send("\"");
    settle();
    assert_eq!(gateway.outcome(&delivery), "200");
    assert_eq!(oldest.message().outcome(), "503 too-many-connections");
    assert_eq!(second.send(r#""id":"evt_1"}"#).message().outcome(), "200 duplicate-delivery");
    assert!(gateway.admin("/metrics").text().contains("waxseal_gateway_evictions_total 1"));
}

#[test]
fn a_stranger_makes_room_wherever_it_stalls() {
    let upgrade = ["Connection: upgrade", "Upgrade: websocket"];
    let switching = format!("HTTP/1.1 101 OK\r\n{}\r\n\r\n", upgrade.join("\r\n"));
    let endless = format!("HTTP/1.1 200 OK\r\n\r\n{}", "x".repeat(32 << 20));
    for (name, sent, answer) in [
        ("silent", String::new(), None),
        ("in its head", "POST /hook HTTP/1.1\r\nHost: ".to_owned(), None),
        ("idle", get("/", &[]), None),
        ("idle after a refusal", get("/hook", &[]), None),
        ("uploading to an open route", get("/", &["Content-Length: 9"]) + "x", None),
        ("on a WebSocket", with_headers(&get("/", &upgrade), &[HOLD]), Some(switching)),
        ("not reading", get("/", &[HOLD]), Some(endless)),
    ] {
        let gateway = Gateway::start(&format!("limits.connections = 1{HOOK}{OPEN}"));
        let mut stranger = gateway.connect();
        stranger.send(sent);
        let _server = answer.map(|answer| {
            let (_, mut server) = gateway.upstream.held();
            server.send_until_blocked(answer);
            server
        });
        settle();
        assert_eq!(gateway.outcome(gateway.delivery()), "200", "{name}");
    }
}

#[test]
fn a_request_that_is_being_served_never_makes_room() {
    let gateway = Gateway::start(&format!("limits.connections = 2{HOOK}{OPEN}"));
    let serving = [gateway.delivery(), get("/", &[])].map(|request| {
        let mut client = gateway.connect();
        client.send(with_headers(&request, &[HOLD]));
        (client, gateway.upstream.held().1)
    });
    settle();
    assert_eq!(gateway.outcome(get("/", &[])), "503 too-many-connections");
    for (mut client, mut server) in serving {
        server.send(OK);
        assert_eq!(client.message().outcome(), "200");
    }
}

#[test]
fn a_low_soft_limit_on_descriptors_is_raised() {
    let gateway = Gateway::start_after("ulimit -S -n 64", Folder::new(), HOOK);
    let delivery = gateway.delivery();
    let mut uploads: Vec<_> = (0..100).map(|_| stalled_upload(&gateway, &delivery)).collect();
    assert_eq!(uploads[0].send(r#""id":"evt_1"}"#).message().outcome(), "200");
}

#[test]
fn under_a_low_hard_limit_deliveries_and_health_checks_still_get_through() {
    let settings = format!("limits = {{ threads = 2, header_timeout = '1h' }}{HOOK}");
    let gateway = Gateway::start_after("ulimit -n 256", Folder::new(), &settings);
    assert!(gateway.first_lines[0].to_string().contains("`limits.connections` is lowered"));
    let _silent: Vec<_> = (0..300).map(|_| gateway.connect()).collect();
    let _silent: Vec<_> = (0..100).map(|_| Wire::to(&gateway.admin_address)).collect();
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
    assert_eq!(gateway.admin("/health").outcome(), "200");
}
