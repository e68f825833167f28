//! `upstream.path` and `upstream.headers`.

use crate::support::gateway::{API, Gateway, HOOK, OPEN};
use crate::support::upstream::HOLD;
use crate::support::wire::{get, with_headers};
use crate::support::{Folder, OTHER_SECRET};

fn to(path: &str) -> String {
    format!("upstream = {{ url = 'http://UPSTREAM', path = '{path}' }}\n")
}

/// The target that the upstream gets for this request.
#[track_caller]
fn target(gateway: &Gateway, request: String) -> String {
    assert_eq!(gateway.outcome(request), "200");
    gateway.upstream.next().line.split(' ').nth(1).unwrap().to_owned()
}

#[test]
fn an_unsigned_path_does_not_decide_where_a_delivery_goes() {
    for inbox in ["", "inbox = true"] {
        let route = HOOK.replace("/hook", "/hooks/:tenant");
        let gateway = Gateway::start(&format!("{route}{}{inbox}", to("/stripe/")));
        for (id, (sent, got)) in [
            ("/hooks/a", "/stripe/"),
            ("/hooks/a/refund", "/stripe/"),
            ("/hooks/a/x?shop=1", "/stripe/?shop=1"),
        ]
        .into_iter()
        .enumerate()
        {
            let delivery = gateway.sign("--scheme stripe", sent, &format!(r#"{{"id":"{id}"}}"#));
            assert_eq!(target(&gateway, delivery), got);
        }
    }
}

#[test]
fn other_routes_keep_the_rest_of_the_path() {
    let with_parameter = API.replace("/api", "/t/:id");
    let settings =
        format!("{API}{}{with_parameter}{}{OPEN}{}", to(" v2"), to("/one/"), to("/site"));
    let gateway = Gateway::start(&settings);
    for (sent, got) in [
        ("/api", "/v2"),
        ("/api/", "/v2/"),
        ("/api/a%2Fb/c?d=%2F", "/v2/a%2Fb/c?d=%2F"),
        ("/t/7", "/one/"),
        ("/t/7/orders", "/one/orders"),
    ] {
        assert_eq!(target(&gateway, gateway.api_call(sent)), got);
    }
    assert_eq!(target(&gateway, get("/", &[])), "/site");
    assert_eq!(target(&gateway, get("http://shop.example/a?b", &[])), "/site/a?b");
}

#[test]
fn the_rest_cannot_leave_the_new_path() {
    let gateway = Gateway::start(&format!("{OPEN}{}", to("/site/")));
    for path in [
        "/../admin",
        "/a/../../admin",
        "/%2e%2e/admin",
        "/..%2fadmin",
        "/..;/admin",
        "/%252e%252e/a",
    ] {
        assert_eq!(gateway.outcome(get(path, &[])), "400 ambiguous-path", "{path}");
    }
    assert_eq!(gateway.upstream.count(), 0);
}

#[test]
fn no_route_reaches_the_path_that_another_guards() {
    let gateway = Gateway::start(&format!("{HOOK}{}{OPEN}", to("/stripe/")));
    for (path, outcome) in [
        ("/stripe/", "404 no-route"),
        ("/stripe", "404 no-route"),
        ("/a/../stripe/", "400 ambiguous-path"),
        ("/STRIPE/", "400 ambiguous-path"),
        ("/stripes", "200"),
    ] {
        assert_eq!(gateway.outcome(get(path, &[])), outcome, "{path}");
    }
    gateway.reload(&format!("{HOOK}[[route]]\npath = '/public'\nopen = true\n{}", to("/")));
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(get("/public/hook", &[])), "404 no-route");
    assert_eq!(gateway.outcome(get("/public/page", &[])), "200");
    assert_eq!(gateway.upstream.count(), 2);
}

#[test]
fn a_stored_delivery_goes_by_the_latest_path_and_headers() {
    let file = |path: &str| {
        format!(
            "{HOOK}inbox = true\nupstream = {{ url = 'http://UPSTREAM', path = '{path}', \
             headers = {{ X-Token = '${{OTHER_SECRET}}' }} }}"
        )
    };
    let gateway = Gateway::start(&file("/wrong"));
    assert_eq!(gateway.outcome(with_headers(&gateway.delivery(), &[HOLD])), "200");
    let (first, mut wire) = gateway.upstream.held();
    assert_eq!(first.line, "POST /wrong HTTP/1.1");
    gateway.reload(&file("/right"));
    gateway.logged("reloaded");
    wire.send("HTTP/1.1 404 X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    let (second, _wire) = gateway.upstream.held();
    assert_eq!(second.line, "POST /right HTTP/1.1");
    assert_eq!(second.header("x-token").unwrap(), OTHER_SECRET);
    let stored = ["db", "db-wal"].map(|ending| {
        std::fs::read(gateway.folder.path().join(format!("etc/waxseal.{ending}"))).unwrap()
    });
    let stored = String::from_utf8_lossy(&stored.concat()).into_owned();
    assert!(stored.contains("evt_1") && !stored.contains(OTHER_SECRET));
}

#[test]
fn a_routes_header_replaces_the_clients_in_every_spelling() {
    let upstream = "upstream = { url = 'http://UPSTREAM', headers = \
                    { X-App-Token = \"Bearer ${OTHER_SECRET}\\n\", X_Version = 2 } }";
    let gateway = Gateway::start(&format!("{upstream}\nlog.level = 'debug'{OPEN}"));
    let forged = ["X-App-Token: a", "x_app.token: b", "X-Version: 1", "Connection: x-app-token"];
    let chunked = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\
                   Trailer: x_app_token\r\n\r\n1\r\na\r\n0\r\nx_app_token: c\r\n\r\n";
    assert_eq!(gateway.outcome(with_headers(chunked, &forged)), "200");
    let got = gateway.upstream.next();
    assert_eq!(got.header("x-app-token").unwrap(), format!("Bearer {OTHER_SECRET}"));
    assert_eq!(got.header("x_version").unwrap(), "2");
    assert_eq!([got.header("x_app.token"), got.header("x-version")], [None, None]);
    assert_eq!(got.trailers, []);

    assert_eq!(gateway.outcome(get("/", &forged).replace("GET", "TRACE")), "200");
    assert_eq!(gateway.upstream.next().header("x-app-token"), None);
    // Each line that is read on the way is searched for secrets.
    gateway.signal("INT");
    gateway.logged("stopped");
}

#[test]
fn a_path_or_header_that_cannot_work_is_refused_at_load() {
    let check = |routes: String, message: &str| {
        let file = format!("listen = '127.0.0.1:0'\nupstream = 'http://UPSTREAM'\n{routes}");
        let folder = Folder::new();
        folder.write("a.toml", file.replace("UPSTREAM", "127.0.0.1:3000"));
        folder.run("serve --check --config a.toml", "").says(2, message);
    };
    for (field, message) in [
        ("path = ''", "is empty"),
        ("path = 'http://app/x'", "the origin goes in `url`"),
        ("path = '/a?b=1'", "takes no query"),
        ("path = '/t/:id'", "takes no parameter"),
        ("path = '/a/../b'", "must be plain"),
        ("headers.Waxseal_Key_Id = 'a'", "the gateway's own"),
        ("headers.Content-Length = 1", "framing"),
        ("headers.Transfer_Encoding = 'chunked'", "framing"),
        ("headers.Host = 'a'", "`host`"),
        ("headers = { X-A = 'a', x_a = 'b' }", "twice"),
        ("headers.A = 'Bearer $SECRET'", "`${NAME}`"),
        ("headers.A = '${MISSING}'", "MISSING"),
        ("headers.A = \"${SECRET}\\nB: c\"", "one line"),
    ] {
        check(format!("{HOOK}upstream = {{ url = 'http://UPSTREAM', {field} }}"), message);
    }
    check(format!("{HOOK}{}{OPEN}", to("/")), "lead to the same path");
    check(API.replace("/api", "/files/[...rest]") + &to("/a"), "optional or repeated");
}
