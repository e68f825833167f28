//! Pages on other origins.

use std::net::SocketAddr;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use tower_http::cors::{AllowHeaders, AllowMethods, CorsLayer};
use waxseal::{KeyMap, Rate, VerifyLayer, schemes};

use crate::support::Folder;
use crate::support::gateway::{API, Gateway, OPEN};
use crate::support::upstream::HOLD;
use crate::support::wire::{Message, Wire, get, with_headers};

const APP: &str = "Origin: https://app.example";
const ALLOWED: &str = "access-control-allow-origin";

fn start() -> Gateway {
    Gateway::start(&format!("{API}unsigned = '1/day'\ncors = ['https://app.example']{OPEN}"))
}

fn preflight(origin: &str) -> String {
    let wishes =
        ["Access-Control-Request-Method: PUT", "Access-Control-Request-Headers: x-signature-appid"];
    with_headers(&get("/api", &[origin]), &wishes).replace("GET", "OPTIONS")
}

#[test]
fn a_preflight_costs_nothing_and_a_page_can_read_a_refusal() {
    let gateway = start();
    for _ in 0..3 {
        let answer = gateway.ask(preflight(APP));
        assert_eq!(
            [answer.outcome(), answer.header(ALLOWED).unwrap()],
            ["200", "https://app.example"]
        );
        assert_eq!(answer.header("access-control-allow-methods").unwrap(), "PUT");
        assert_eq!(answer.header("access-control-allow-headers").unwrap(), "x-signature-appid");
    }
    assert_eq!(gateway.ask(preflight("Origin: https://app.example.net")).header(ALLOWED), None);
    assert_eq!(gateway.upstream.count(), 0);
    let signed = with_headers(&gateway.api_call("/api"), &[APP]);
    for (request, outcome) in [
        (get("/api", &[APP]), "200"),
        (get("/api", &[APP]), "429 rate-limited"),
        (signed.replace("1.0", "2.0"), "401 bad-signature"),
        (signed, "200"),
    ] {
        let answer = gateway.ask(request);
        assert_eq!(
            [answer.outcome(), answer.header(ALLOWED).unwrap()],
            [outcome, "https://app.example"]
        );
        let exposed = answer.header("access-control-expose-headers").unwrap();
        assert_eq!(exposed, "ratelimit,ratelimit-policy,retry-after");
    }
    assert_eq!(gateway.logged("refused")["method"], "GET");
    assert_eq!(gateway.ask(get("/page", &[APP])).header(ALLOWED), None);
}

#[test]
fn an_options_that_is_no_preflight_is_checked_and_forwarded() {
    let (gateway, options) = (start(), get("/api", &[APP]).replace("GET", "OPTIONS"));
    assert_eq!(gateway.ask(&options).text(), "ok");
    assert_eq!(gateway.outcome(&options), "429 rate-limited");
}

#[test]
fn the_upstreams_own_permission_is_replaced() {
    let gateway = Gateway::start(&format!("{OPEN}cors = 'https://app.example'"));
    for (origin, allowed) in
        [(APP, Some("https://app.example")), ("Origin: https://other.example", None)]
    {
        let mut client = gateway.connect();
        client.send(get("/", &[origin, HOLD]));
        gateway.upstream.held().1.send(
            "HTTP/1.1 200 OK\r\nAccess-Control-Allow-Origin: *\r\nVary: Accept\r\n\
             Access-Control-Allow-Credentials: true\r\nAccess-Control-Expose-Headers: X-Total\r\n\
             Connection: close\r\nContent-Length: 0\r\n\r\n",
        );
        let answer = client.message();
        assert_eq!(answer.header(ALLOWED).as_deref(), allowed);
        assert_eq!(answer.header("access-control-allow-credentials"), None);
        assert!(
            answer
                .header("access-control-expose-headers")
                .unwrap()
                .ends_with("retry-after, X-Total")
        );
        assert!(answer.header("vary").unwrap().starts_with("Accept, origin"));
    }
}

#[test]
fn an_origin_is_taken_as_people_paste_it() {
    let list = "' HTTPS://App.Example:443/', 'http://localhost:5173/, http://[0:0:0:0:0:0:0:1]:80'";
    let gateway = Gateway::start(&format!("{API}cors = [{list}]{OPEN}cors = '*'"));
    for origin in ["https://app.example", "http://localhost:5173", "http://[::1]"] {
        let answer = gateway.ask(preflight(&format!("Origin: {origin}")));
        assert_eq!(answer.header(ALLOWED).unwrap(), origin);
    }
    assert_eq!(gateway.ask(get("/", &[APP])).header(ALLOWED).unwrap(), "*");
}

#[test]
fn an_origin_that_could_never_match_is_refused_at_load() {
    for (origin, message) in [
        ("", "a list of origins"),
        ("app.example", "a list of origins"),
        ("https://", "a list of origins"),
        ("https://app.example/login", "no path"),
        ("https://*.example", "no `*` within"),
        ("null", "any page"),
        ("wss://app.example", "origins of pages"),
        ("htps://app.example", "origins of pages"),
        ("https://bücher.example", "xn--"),
        ("https://app.example:99999", "ports from"),
    ] {
        let top = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:3000'";
        let folder = Folder::new();
        folder.write("a.toml", format!("{top}{OPEN}cors = ['{origin}']"));
        folder.run("serve --check --config a.toml", "").says(2, message).says(2, "line 6");
    }
}

#[test]
fn the_recipe_for_rust_answers_as_the_gateway_does() {
    let verify = VerifyLayer::builder(schemes::hashdit()).keys(KeyMap::new());
    let verify = verify.allow_unsigned(Rate::per_day(1)).build().unwrap();
    let cors = CorsLayer::new()
        .allow_origin([HeaderValue::from_static("https://app.example")])
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(
            ["ratelimit", "ratelimit-policy", "retry-after"].map(HeaderName::from_static),
        )
        .max_age(Duration::from_secs(7200));
    let app = axum::Router::new().route("/api", axum::routing::get(async || "ok"));
    let app =
        app.route_layer(verify).layer(cors).into_make_service_with_connect_info::<SocketAddr>();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    runtime.spawn(async { axum::serve(listener, app).await });

    let seen_by_page = |answer: Message| {
        let outcome = answer.outcome();
        let is_cors = |name: &str| name.starts_with("access-control-") || name == "vary";
        let mut headers = answer.headers;
        headers.retain(|(name, _)| is_cors(name) || name == "ratelimit-policy");
        headers.sort();
        (outcome, headers)
    };
    let (gateway, other) = (start(), "Origin: https://other.example");
    for request in [
        preflight(APP),
        preflight(other),
        get("/api", &[APP]),
        get("/api", &[APP]),
        get("/api", &[other]),
    ] {
        let own = Wire::to(&address).send(&request).message();
        assert_eq!(seen_by_page(own), seen_by_page(gateway.ask(&request)), "{request}");
    }
}
