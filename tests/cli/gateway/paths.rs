//! A path is never checked under one route's rules and served as another's.

use crate::support::gateway::{API, Gateway, HOOK, OPEN};
use crate::support::wire::get;

#[test]
fn the_longest_prefix_of_whole_segments_wins() {
    let gateway = Gateway::start(&format!("{API}[[route]]\npath = '/api/status/'\nopen = true"));
    for (path, outcome) in [
        ("/api", "401 missing-credentials"),
        ("/api/statusx", "401 missing-credentials"),
        ("/api/status", "200"),
        ("/api/status/db?a=/../..", "200"),
        ("/apix", "404 no-route"),
        ("/", "404 no-route"),
        ("/api/status/../orders", "400 ambiguous-path"),
        ("/api/../internal", "400 ambiguous-path"),
    ] {
        assert_eq!(gateway.outcome(get(path, &[])), outcome, "{path}");
    }
}

#[test]
fn no_spelling_reaches_a_guarded_route_through_an_open_one() {
    let gateway = Gateway::start(&format!("{API}{OPEN}"));
    let spellings = r"/x/../api /./api //api ///api/x /x/%2e%2e/api /x/.%2E/api /x%2f..%2fapi /%61pi
        /api%2fx /api%5cx /api\x /x\..\api /\api /api;v=1/x /;/api /x/..;/api /API /aPi/x /%41pi
        /%2561pi /x/%252e%252e/api /x/%25252e%25252e/api //host/api/x /x//../api /x/y%2fz/../../api
        /api%00 /api%3fx /api%23 /api. /api%20 /a%09pi /x/..%20/api /%u0061pi /x/%c0%ae%c0%ae/api
        /ap%c4%b1 /%ef%bd%81pi http://shop.example/x/../api";
    for path in spellings.split_whitespace() {
        assert_eq!(gateway.outcome(get(path, &[])), "400 ambiguous-path", "{path}");
    }
    let complex = format!("/x/{}", "%2525252f;./\\%u002e//".repeat(300));
    assert_eq!(gateway.outcome(get(&complex, &[])), "400 ambiguous-path");
    assert_eq!(gateway.outcome("CONNECT / HTTP/1.1\r\nHost: shop.example\r\n\r\n"), "404 no-route");
    assert_eq!(gateway.upstream.count(), 0);
}

#[test]
fn an_odd_path_that_stays_in_its_route_goes_through_unchanged() {
    let gateway = Gateway::start(&(API.replace("hashdit", "rfc9421") + OPEN));
    let long = format!("/api/{}", "caf%C3%A9%20%2F".repeat(200));
    let targets = "/api/group%2Fproject /api//x /api/a/../b /api/X;v=1 /api/100%25?q=a%2cb /api/v1.
        /api/fetch/https:%2F%2Fa.example%2Fb%3Fc=%252F";
    for target in targets.split_whitespace().chain([&*long]) {
        let request = gateway.sign("--scheme rfc9421 --key-id app-1", target, "{}");
        assert_eq!(gateway.outcome(request), "200", "{target}");
        assert_eq!(gateway.upstream.next().line, format!("POST {target} HTTP/1.1"));
    }
    for path in ["/apis", "/docs//api", "/Docs/a%2Fapi", "/.well-known/x"] {
        assert_eq!(gateway.outcome(get(path, &[])), "200", "{path}");
    }
}

#[test]
fn a_guarded_path_with_a_parameter_guards_every_value_of_it() {
    let gateway = Gateway::start(&(HOOK.replace("/hook", "/hook/:id") + OPEN));
    let unsigned = "POST /hook/7 HTTP/1.1\r\nHost: shop.example\r\nContent-Length: 2\r\n\r\n{}";
    assert_eq!(gateway.outcome(unsigned), "401 missing-credentials");
    assert_eq!(gateway.upstream.count(), 0);
    assert_eq!(gateway.outcome(gateway.sign("--scheme stripe", "/hook/7", "{}")), "200");
    assert_eq!(gateway.outcome(get("/hook", &[])), "200");
}

#[test]
fn a_segment_that_may_be_a_parameter_is_guarded_as_one_unless_the_path_is_literal() {
    let route = HOOK.replace("/hook", "/odata/$batch");
    let gateway = Gateway::start(&format!("{route}{OPEN}"));
    assert_eq!(gateway.outcome(get("/odata/items", &[])), "401 missing-credentials");
    gateway.reload(&format!("{route}literal_path = true{OPEN}"));
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(get("/odata/items", &[])), "200");
    assert_eq!(gateway.outcome(get("/odata/$batch", &[])), "401 missing-credentials");
}

#[test]
fn an_open_route_does_not_grow_by_a_parameter() {
    let gateway = Gateway::start(&format!("{API}[[route]]\npath = '/api/:id'\nopen = true"));
    assert_eq!(gateway.outcome(get("/api/7", &[])), "401 missing-credentials");
}
