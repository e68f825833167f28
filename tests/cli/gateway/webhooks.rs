//! A delivery reaches the upstream until it succeeds once.

use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::upstream::{HOLD, OK};
use crate::support::wire::{Wire, get, with_headers};

#[test]
fn a_retry_is_let_through_unless_the_first_try_succeeded_or_may_still_be_running() {
    let answer = |status| format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
    for (answer, first, retry) in [
        (answer(200), "200", "200 duplicate-delivery"),
        (answer(500), "500", "200"),
        (answer(504), "504", "503 delivery-in-progress"),
        (String::new(), "502 upstream-failed", "200"),
    ] {
        let gateway = Gateway::start(&format!("{HOOK}upstream = 'http://UPSTREAM'"));
        let (delivery, mut client) = (gateway.delivery(), gateway.connect());
        client.send(with_headers(&delivery, &[HOLD]));
        gateway.upstream.held().1.send(answer.replace("X\r", "X\r\nConnection: close\r"));
        assert_eq!(client.message().outcome(), first);
        assert_eq!(gateway.outcome(&delivery), retry, "after {first}");
    }
}

#[test]
fn a_slow_upstream_gives_504_and_the_lease_holds() {
    let upstream = "upstream = { url = 'http://UPSTREAM', timeout = '50ms' }";
    let gateway = Gateway::start(&format!("{upstream}{HOOK}"));
    let delivery = with_headers(&gateway.delivery(), &[HOLD]);
    assert_eq!(gateway.outcome(&delivery), "504 upstream-timeout");
    assert_eq!(gateway.outcome(&delivery), "503 delivery-in-progress");
}

#[test]
fn an_unreachable_upstream_gives_502_and_releases_the_lease() {
    // Bound and not listening, so that no other server can have the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let gateway =
        Gateway::start(&format!("upstream = 'http://{}'{HOOK}", closed.local_addr().unwrap()));
    let delivery = gateway.delivery();
    assert_eq!(gateway.outcome(&delivery), "502 upstream-unreachable");
    assert!(gateway.logged("failed")["cause"].is_string());
    gateway.reload(HOOK);
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(&delivery), "200");
}

#[test]
fn a_delivery_waits_for_an_upstream_that_is_restarting() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let (_context, socket) = (runtime.enter(), tokio::net::TcpSocket::new_v4().unwrap());
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let upstream = format!("upstream = 'http://{}'", socket.local_addr().unwrap());
    let gateway = Gateway::start(&format!("{upstream}\nlimits.threads = 1{HOOK}{OPEN}"));
    let mut provider = gateway.connect();
    provider.send(gateway.delivery());
    // Other requests do not wait. This one also shows that the delivery has had its first try.
    assert_eq!(gateway.outcome(get("/", &[])), "502 upstream-unreachable");

    let listener = socket.listen(1).unwrap().into_std().unwrap();
    listener.set_nonblocking(false).unwrap();
    let mut server = Wire::new(listener.accept().unwrap().0);
    assert_eq!(server.message().text(), r#"{"id":"evt_1"}"#);
    server.send(OK);
    assert_eq!(provider.message().outcome(), "200");
}

#[test]
fn an_equal_event_is_flagged_and_each_route_has_its_own_records() {
    let first = HOOK.replace("stripe", "github");
    let second = first.replace("/hook", "/other") + "drop_equal_events = true";
    let gateway = Gateway::start(&(first + &second));
    let send = |path| gateway.outcome(gateway.sign("--scheme github", path, "{}"));
    for (path, flag) in [("/hook", None), ("/hook", Some("true")), ("/other", None)] {
        assert_eq!(send(path), "200");
        assert_eq!(gateway.upstream.next().header("waxseal-seen-before").as_deref(), flag);
    }
    assert_eq!(send("/other"), "200 duplicate-delivery");
}

#[test]
fn a_handshake_is_answered_by_the_gateway() {
    let gateway = Gateway::start(&(HOOK.replace("stripe", "slack") + "answer_handshakes = true"));
    let body = r#"{"type":"url_verification","challenge":"c-123"}"#;
    assert!(gateway.ask(gateway.sign("--scheme slack", "/hook", body)).text().contains("c-123"));
    assert_eq!(gateway.upstream.count(), 0);
}
