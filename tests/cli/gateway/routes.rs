//! The layer's settings, as a route's fields.

use crate::support::gateway::{API, Gateway, HOOK};
use crate::support::wire::{get, with_headers};
use crate::support::{Folder, OTHER_SECRET};

#[test]
fn keys_rotate_expire_and_have_tiers() {
    let folder = Folder::new();
    folder.write("etc/new.key", format!("{OTHER_SECRET}\n"));
    let settings = r#"
        [tiers]
        partner = { rate = "1/day", burst = 2 }
        [[route]]
        path = "/api"
        scheme = "hashdit"
        keys = [
            { id = "app-1", secret_env = "SECRET", tier = "partner" },
            { id = "app-1", secret_file = "new.key" },
            { id = "gone", secret_env = "SECRET", expires = 2020-01-01T00:00:00Z },
        ]"#;
    let gateway = Gateway::start_in(folder, settings);
    let call =
        |key| gateway.outcome(gateway.sign(&format!("--scheme hashdit {key}"), "/api", "{}"));
    assert_eq!(call("--key-id app-1"), "200");
    assert_eq!(gateway.upstream.next().header("waxseal-tier").unwrap(), "partner");
    assert_eq!(call("--key-id app-1 --secret-env OTHER_SECRET"), "200");
    assert_eq!(call("--key-id app-1"), "429 rate-limited");
    assert_eq!(call("--key-id gone"), "401 key-expired");
    assert_eq!(call("--key-id nobody"), "401 bad-signature");
}

#[test]
fn a_route_takes_several_schemes_with_files_and_parameters() {
    let folder = Folder::new();
    folder.write(
        "etc/own.toml",
        folder.run("schemes hashdit", "").out.replace("\"hashdit\"", "'own'"),
    );
    let settings = r#"
        [[route]]
        path = "/"
        scheme = ["own.toml", { name = "aws-sigv4", params = { region = "eu", service = "s3" } }]
        keys = [{ secret_env = "SECRET" }, { secret_env = "OTHER_SECRET" }]"#;
    let gateway = Gateway::start_in(folder, settings);
    for (options, scheme) in [
        ("etc/own.toml --secret-env OTHER_SECRET", "own"),
        ("aws-sigv4 --param region=eu --param service=s3", "aws-sigv4"),
    ] {
        let request = gateway.sign(&format!("--key-id any --scheme {options}"), "/", "{}");
        assert_eq!(gateway.outcome(request), "200");
        let got = gateway.upstream.next();
        assert_eq!(got.header("waxseal-scheme").unwrap(), scheme);
        assert_eq!(got.header("waxseal-key-id").unwrap(), "default");
    }
}

#[test]
fn unsigned_callers_are_limited_by_their_true_address() {
    let gateway = Gateway::start(&format!("trusted_proxies = '127.0.0.1'{API}unsigned = '1/day'"));
    let from = |chain| gateway.outcome(get("/api", &[&format!("X-Forwarded-For: {chain}")]));
    assert_eq!(from("198.51.100.1, 203.0.113.7"), "200");
    assert_eq!(gateway.upstream.next().header("waxseal-key-id"), None);
    assert_eq!(from("198.51.100.2, 203.0.113.7"), "429 rate-limited");
    assert_eq!(from("203.0.113.8"), "200");
}

#[test]
fn each_setting_changes_the_second_copys_outcome() {
    for (setting, options, outcome) in [
        ("", "", "409 replayed"),
        ("insecure_allow_replays = true", "", "200"),
        ("insecure_allow_replays = 'True'", "", "200"),
        ("insecure_allow_replays = 'false'", "", "409 replayed"),
        ("max_body = 1", "", "413 body-too-large"),
        ("max_body = '0.001 kB'", "", "413 body-too-large"),
        ("max_body = '2MB'\nwindow = '30 seconds'", "", "409 replayed"),
        ("envelope = 'HashDit'\n[limits]\nconnections = '1,000'", "", "409 00001"),
        (
            "failure_budget = { rate = '9/minute', burst = '1' }",
            "--secret-env OTHER_SECRET",
            "429 too-many-failures",
        ),
        ("public_url = 'https://shop.example/edge'", "", "401 bad-signature"),
        ("window = '366d'", "--now-ms 1000000000000", "401 stale-timestamp"),
        ("envelope = 'hashdit'", "", "409 00001"),
        ("failure_budget = '1/day'", "--secret-env OTHER_SECRET", "429 too-many-failures"),
    ] {
        let gateway = Gateway::start(&format!("{API}{setting}"));
        let request =
            gateway.sign(&format!("--scheme hashdit --key-id app-1 {options}"), "/api", "{}");
        gateway.ask(&request);
        assert_eq!(gateway.outcome(&request), outcome, "{setting}");
    }
}

#[test]
fn a_client_that_is_still_sending_receives_its_refusal() {
    let gateway = Gateway::start(API);
    let request = gateway.sign("--scheme hashdit --key-id app-1", "/api", &"x".repeat(8 << 20));
    assert_eq!(gateway.outcome(request), "413 body-too-large");
}

#[test]
fn all_routes_share_one_limit_on_buffered_bodies() {
    let route = |path| HOOK.replace("/hook", path).replace("stripe", "github") + "max_body = '1MB'";
    let gateway = Gateway::start(&format!(
        "limits.max_buffered = '2500kB'{}",
        ["/a", "/b", "/c"].map(route).concat()
    ));
    let delivery = |path| gateway.sign("--scheme github", path, &"x".repeat(1_000_000));
    let uploads = ["/a", "/b"].map(|path| {
        let (request, mut provider) = (delivery(path), gateway.connect());
        provider.send(&request[..request.len() - 1]);
        std::thread::sleep(std::time::Duration::from_millis(200));
        provider
    });
    assert_eq!(gateway.outcome(delivery("/c")), "200");
    let [mut oldest, mut other] = uploads;
    assert_eq!(oldest.message().outcome(), "503 buffer-full");
    assert_eq!(other.send("x").message().outcome(), "200");
}

#[test]
fn report_only_tells_the_upstream_and_the_log() {
    let gateway = Gateway::start(&format!("{API}report_only = true"));
    let altered = gateway.api_call("/api").replace("1.0}", "2.0}");
    assert_eq!(gateway.outcome(with_headers(&altered, &["Waxseal-Refusal: none"])), "200");
    let got = gateway.upstream.next();
    assert_eq!(got.header("waxseal-refusal").unwrap(), "bad-signature");
    assert_eq!((got.header("waxseal-key-id"), &*got.text()), (None, r#"{"n": 2.0}"#));
    assert_eq!(gateway.logged("would refuse")["code"], "bad-signature");
}

#[test]
fn a_refusal_is_logged_counted_and_diagnosed() {
    let gateway = Gateway::start(&format!("{API}diagnose = '1/min'\n[log]\nrequests = true"));
    gateway.ask(gateway.api_call("/api?token=hidden"));
    let served = gateway.logged("served");
    assert!(served["path"] == "/api" && !served.to_string().contains("hidden"), "{served}");

    let respaced = gateway.sign("--scheme hashdit --key-id app-1", "/api", r#"{"a":1}"#);
    gateway.ask(respaced.replace("length: 7", "length: 8").replace(":1}", ": 1}"));
    let refused = gateway.logged("refused");
    assert!(refused["code"] == "bad-signature" && refused["route"] == "/api", "{refused}");
    assert!(gateway.logged("diagnosed").to_string().contains("body-reserialised"));

    let metrics = gateway.admin("/metrics").text();
    for line in [
        r#"waxseal_requests_total{scheme="hashdit",outcome="bad-signature"} 1"#,
        r#"waxseal_gateway_responses_total{route="/api",status="2xx"} 1"#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    assert_eq!(gateway.outcome(get("/metrics", &[])), "404 no-route");
}

/// The gateway turns the layer's own log lines off by the name of a module in the library.
#[test]
fn a_refusal_has_one_line_in_the_log() {
    let gateway = Gateway::start(API);
    for path in ["/api/first", "/api/second"] {
        gateway.ask(get(path, &[]));
        assert_eq!(gateway.logged("")["path"], path);
    }
}

#[test]
fn a_path_in_the_log_is_truncated_and_escaped() {
    let gateway = Gateway::start(API);
    gateway.ask(get(&format!("/\u{9b}2J{}", "é".repeat(2000)), &[]));
    let path = gateway.logged("refused")["path"].as_str().unwrap().to_owned();
    assert!(path.starts_with("/\\u009b2J") && path.len() < 600, "{path}");
}
