//! What crosses the gateway, in each direction.

use crate::support::gateway::{API, Gateway, OPEN};
use crate::support::github_header;
use crate::support::upstream::HOLD;
use crate::support::wire::{Message, get, with_headers};

const GITHUB: &str =
    "[[route]]\npath = '/gh'\nscheme = 'github'\nkeys = { secret_env = 'SECRET' }\n";
const WEBSOCKET: [&str; 3] = ["Connection: keep-alive, Upgrade", "Upgrade: WebSocket", HOLD];
const SWITCH: &str = "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";

fn has_forged_value(message: &Message) -> bool {
    format!("{message:?}").contains("forged")
}

#[test]
fn a_client_cannot_forge_the_gateways_headers() {
    let gateway = Gateway::start(&format!("{API}{OPEN}"));
    let names = "Waxseal-Key-Id WAXSEAL-TIER waxseal_key_id Waxseal.Tier X-Forwarded-For
        X_Forwarded_For X-Forwarded-Host Forwarded X-Real-IP X-Original-URL Keep-Alive TE X-Hop";
    let mut lines: Vec<String> =
        names.split_whitespace().map(|it| format!("{it}: forged")).collect();
    lines.push("Connection: Waxseal-Key-Id, X-Forwarded-For, Host, X-Hop".into());
    let lines: Vec<&str> = lines.iter().map(String::as_str).collect();
    for (request, key_id) in [(gateway.api_call("/api"), Some("app-1")), (get("/", &[]), None)] {
        assert_eq!(gateway.outcome(with_headers(&request, &lines)), "200");
        let got = gateway.upstream.next();
        assert!(!has_forged_value(&got) && got.header("connection").is_none(), "{got:?}");
        assert_eq!(got.header("waxseal-key-id").as_deref(), key_id);
        assert_eq!(got.header("x-forwarded-for").unwrap(), "127.0.0.1");
        assert_eq!(got.header("host").unwrap(), "shop.example");
        assert!(request.ends_with(&format!("\r\n\r\n{}", got.text())));
    }
}

#[test]
fn connection_cannot_strip_a_signed_header() {
    let gateway = Gateway::start(API);
    let request =
        with_headers(&gateway.api_call("/api"), &["Connection: X-Signature-Nonce, Content-Type"]);
    assert_eq!(gateway.outcome(request), "200");
    let got = gateway.upstream.next();
    assert!(got.header("x-signature-nonce").and(got.header("content-type")).is_some(), "{got:?}");
}

#[test]
fn a_key_id_outside_ascii_reaches_the_upstream() {
    let gateway = Gateway::start(&GITHUB.replace("{ secret", "{ id = 'café', secret"));
    gateway.ask(get("/gh", &[&github_header("")]));
    assert_eq!(gateway.upstream.next().header("waxseal-key-id").unwrap(), "café");
}

#[test]
fn a_client_that_closes_its_sending_side_gets_its_answer() {
    let gateway = Gateway::start(API);
    let mut client = gateway.connect();
    client.send(gateway.api_call("/api")).0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.message().text(), "ok");
}

#[test]
fn a_chunked_body_arrives_whole_without_forbidden_trailers() {
    let gateway = Gateway::start(&format!("{GITHUB}{OPEN}"));
    let announced = "Trailer: X-Sum, Waxseal-Tier, waxseal_key_id, X-Hub-Signature-256";
    let forged =
        "Waxseal-Tier: forged\r\nwaxseal_key_id: forged\r\nX-Hub-Signature-256: forged\r\n";
    for path in ["/gh", "/"] {
        let head = get(path, &["Transfer-Encoding: chunked", announced, &github_header("abc")]);
        let head = if path == "/" { head } else { head.replacen("GET", "POST", 1) };
        for trailers in [String::new(), format!("X-Sum: 1\r\n{forged}")] {
            let request = format!("{head}1\r\na\r\n2\r\nbc\r\n0\r\n{trailers}\r\n");
            assert_eq!(gateway.outcome(request), "200");
            let got = gateway.upstream.next();
            assert!(got.text() == "abc" && !has_forged_value(&got), "{got:?}");
            assert_eq!(got.trailers.len(), usize::from(!trailers.is_empty()), "{got:?}");
        }
    }
}

#[test]
fn x_forwarded_for_keeps_only_what_trusted_proxies_wrote() {
    let trusted = "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']";
    for (setting, line) in [
        ("", "X-Forwarded-For: 198.51.100.1, 203.0.113.7, 10.0.0.2"),
        (
            "forwarding_header = 'Forwarded'",
            "Forwarded: for=203.0.113.7;host=\"a, for=1.1.1.1;\", for=10.0.0.2",
        ),
        ("forwarding_header = 'Forwarded'", "Forwarded: for=\"203.0.113.7:1\";by=x, for=10.0.0.2"),
    ] {
        let gateway = Gateway::start(&format!("{trusted}\n{setting}{OPEN}"));
        let lines =
            ["X-Forwarded-For: forged", line, "X-Forwarded-Proto: https", "X_Real_IP: forged"];
        gateway.ask(get("/", &lines));
        let got = gateway.upstream.next();
        assert_eq!(got.header("x-forwarded-for").unwrap(), "203.0.113.7, 10.0.0.2, 127.0.0.1");
        assert!(got.header("x-forwarded-proto").is_some() && !has_forged_value(&got), "{got:?}");
    }
}

#[test]
fn the_upstream_gets_one_host_and_a_plain_target() {
    let gateway = Gateway::start(OPEN);
    assert_eq!(gateway.outcome(get("/", &["Host: b.example"])), "400 malformed-request");
    assert_eq!(gateway.outcome(get("http://b.example/", &[])), "400 malformed-request");
    assert_eq!(gateway.outcome(get("/", &["Transfer-Encoding: gzip, chunked"])), "400 unsupported");
    let broken = get("/", &["Transfer-Encoding: chunked"]) + "1\r\na\r\nnonsense\r\n";
    assert_eq!(gateway.outcome(broken), "400 malformed-request");
    for (request, target, host) in [
        ("GET http://b.example?q HTTP/1.1\r\n\r\n", "/?q", "b.example"),
        ("GET /old HTTP/1.0\r\n\r\n", "/old", &gateway.upstream.address),
    ] {
        assert_eq!(gateway.outcome(request), "200");
        let got = gateway.upstream.next();
        assert_eq!(got.line, format!("GET {target} HTTP/1.1"));
        assert_eq!(got.header("host").unwrap(), host);
    }
}

#[test]
fn a_response_streams_and_its_connection_is_reused() {
    let upstream = "upstream = { url = 'http://UPSTREAM', idle_timeout = '1h', host = 'app' }";
    let gateway = Gateway::start(&format!("{upstream}{OPEN}"));
    let mut client = gateway.connect();
    let connections = [(); 3].map(|()| {
        assert_eq!(client.send(get("/", &[])).message().text(), "ok");
        gateway.upstream.next_on().1
    });
    assert_eq!(connections, [0; 3]);

    client.send(get("/", &[HOLD]));
    let (got, mut server) = gateway.upstream.held();
    assert_eq!(got.header("host").unwrap(), "app");
    server.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: X-Hop\r\n");
    server.send("X-Hop: forged\r\nKeep-Alive: forged\r\n\r\n3\r\none\r\n");
    assert!(!has_forged_value(&client.head().unwrap()));
    assert_eq!(client.chunk().unwrap(), b"one");
    // A body that breaks off must not look complete.
    drop(server);
    assert_eq!(client.chunk(), None);
}

#[test]
fn a_websocket_is_checked_and_then_carried_both_ways() {
    let gateway = Gateway::start(API);
    assert_eq!(gateway.outcome(get("/api", &WEBSOCKET)), "401 missing-credentials");
    let sign =
        "sign --scheme hashdit --key-id app-1 --secret-env SECRET GET http://shop.example/api";
    let mut client = gateway.connect();
    client.send(with_headers(&gateway.folder.run(sign, "").out, &WEBSOCKET));
    let (got, mut server) = gateway.upstream.held();
    assert_eq!(got.header("upgrade").unwrap(), "websocket");
    server.send(format!("{SWITCH}hello\n"));
    assert_eq!(client.message().header("upgrade").unwrap(), "websocket");
    assert_eq!(client.line().unwrap(), "hello");
    client.send("back\n");
    assert_eq!(server.line().unwrap(), "back");
    drop(server);
    assert_eq!(client.line(), None);
}

#[test]
fn no_other_upgrade_opens_a_tunnel() {
    let gateway = Gateway::start(OPEN);
    let mut client = gateway.connect();
    client.send(get("/", &["Connection: Upgrade", "Upgrade: h2c", HOLD]));
    let (got, mut server) = gateway.upstream.held();
    assert_eq!(got.header("upgrade"), None);
    server.send(SWITCH);
    assert_eq!(client.message().outcome(), "502 upstream-failed");
}

#[test]
fn a_body_that_may_be_left_unread_is_the_last_on_its_connection() {
    let gateway = Gateway::start(OPEN);
    let inner = "POST /api/pay HTTP/1.1\r\nWaxseal-Key-Id: app-1\r\n\r\n";
    gateway.ask(get("/", &[&format!("Content-Length: {}", inner.len())]) + inner);
    let (got, connection) = gateway.upstream.next_on();
    assert_eq!(got.header("connection").unwrap(), "close");
    gateway.ask(get("/", &[]));
    assert_ne!(gateway.upstream.next_on().1, connection);
}

#[test]
fn no_unsigned_header_poses_as_a_signed_part() {
    let gateway = Gateway::start(API);
    let lines = [
        "X-HTTP-Method-Override: forged",
        "X_Signature_Appid: forged",
        "Content_Type: forged",
        "X_Own: kept",
    ];
    assert_eq!(gateway.outcome(with_headers(&gateway.api_call("/api"), &lines)), "200");
    let got = gateway.upstream.next();
    assert!(!has_forged_value(&got) && got.header("x_own").is_some(), "{got:?}");
}
