//! Timeouts, reloads and shutdown.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use test_redis_server::RedisServer;

use crate::support::gateway::{API, Gateway, HOOK, OPEN};
use crate::support::upstream::{HOLD, OK};
use crate::support::wire::{get, with_headers};
use crate::support::{Folder, OTHER_SECRET, SECRET};

#[test]
fn a_head_that_stalls_gets_408() {
    let gateway =
        Gateway::start(&format!("limits = {{ header_timeout = '1s', idle_timeout = '1h' }}{OPEN}"));
    assert_eq!(gateway.outcome("GET / HTTP/1.1\r\nHost: "), "408 header-timeout");
    assert_eq!(gateway.connect().line(), None);
}

#[test]
fn a_silent_connection_is_closed() {
    let gateway = Gateway::start(&format!(
        "limits = {{ header_timeout = '1h', idle_timeout = '500ms' }}{OPEN}"
    ));
    let mut idle = gateway.connect();
    assert_eq!(idle.send(get("/", &[])).message().outcome(), "200");
    assert_eq!(idle.line(), None);

    // With a second request waiting, the gateway has no reason to read from this client.
    let mut stalled = gateway.connect();
    stalled.send(get("/", &[HOLD]) + &get("/", &[]));
    gateway.upstream.next();
    let (_, mut server) = gateway.upstream.held();
    server.send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart");
    assert!(stalled.try_message().is_none());
    assert_eq!(server.line(), None);
}

#[test]
fn an_upload_that_stalls_is_not_blamed_on_the_upstream() {
    let gateway = Gateway::start(&format!(
        "upstream = {{ url = 'http://UPSTREAM', timeout = '500ms' }}{OPEN}"
    ));
    assert_eq!(gateway.outcome(get("/", &["Content-Length: 9"]) + "part"), "408 body-timeout");
}

#[test]
fn a_reload_keeps_records_and_budgets_and_survives_a_bad_file() {
    let settings = format!("{API}signed_rate = '2/day'\nrestart_fence = true\n");
    let gateway = Gateway::start(&settings);
    let (sent, on_its_way) = (gateway.api_call("/api"), gateway.api_call("/api"));
    assert_eq!(gateway.outcome(&sent), "200");

    gateway.reload("[[route]]\npath = '/api'\nopen = 1");
    assert!(gateway.logged("old settings stay")["error"].to_string().contains("line 6"));
    assert_eq!(gateway.outcome(get("/api", &[])), "401 missing-credentials");

    gateway.reload(&format!("limits.threads = 3{settings}{OPEN}"));
    gateway.logged("need a restart");
    assert_eq!(gateway.logged("reloaded")["routes"], 2);
    assert_eq!(gateway.outcome(get("/new", &[])), "200");
    assert_eq!(gateway.outcome(&sent), "409 replayed");
    assert_eq!(gateway.outcome(&on_its_way), "200");
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "429 rate-limited");
}

#[test]
fn a_reload_sees_a_change_in_any_file_and_keeps_the_routes_that_have_none() {
    let folder = Folder::new();
    let definition = folder.run("schemes hashdit", "").out;
    folder.write("etc/own.toml", &definition).write("etc/app.key", SECRET);
    let route = API.replace("hashdit", "own.toml").replace(r#"env = "SECRET""#, "file = 'app.key'");
    let settings = format!("{route}{HOOK}failure_budget = '1/day'\n");
    let gateway = Gateway::start_in(folder, &settings);
    let call_after_reload = |settings: &str, options: &str| {
        gateway.reload(settings);
        gateway.logged("reloaded");
        gateway.outcome(gateway.sign(
            &format!("--scheme hashdit --key-id app-1 {options}"),
            "/api",
            "{}",
        ))
    };
    assert_eq!(gateway.outcome(get("/hook", &[])), "401 missing-credentials");
    assert_eq!(call_after_reload(&settings, ""), "200");

    gateway.folder.write("etc/app.key", OTHER_SECRET);
    assert_eq!(call_after_reload(&settings, ""), "401 bad-signature");
    gateway.folder.write("etc/own.toml", definition.replace("hmac-sha256", "hmac-sha512"));
    let options = "--secret-env OTHER_SECRET --param alg=hmac-sha512";
    assert_eq!(call_after_reload(&settings, options), "200");
    assert_eq!(gateway.outcome(get("/hook", &[])), "429 too-many-failures");

    let tiered = settings.replace("id = ", "tier = 'a', id = ") + "[tiers]\n";
    for (rate, second) in [("9/s", "200"), ("1/day", "429 rate-limited")] {
        let settings = format!("{tiered}a = '{rate}'");
        assert_eq!([(); 2].map(|()| call_after_reload(&settings, options)), ["200", second]);
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_reload_does_not_forget_that_the_clock_was_set_back() {
    let folder = Folder::new();
    folder.write("clock", "+0");
    let setup = "export LD_PRELOAD=$(faketime -m now printenv LD_PRELOAD) \
                 FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1";
    let gateway =
        Gateway::start_after(setup, folder, &format!("{API}restart_fence = true\nwindow = '2s'"));
    let (signed_at, request) = (Instant::now(), gateway.api_call("/api"));
    assert_eq!(gateway.outcome(&request), "200");
    // By then the request's record has ended.
    std::thread::sleep(Duration::from_secs(8));

    gateway.reload(&format!("{API}restart_fence = true\nwindow = '2s'\nmax_body = 999"));
    gateway.logged("reloaded");
    gateway.folder.write("clock", format!("-{}", signed_at.elapsed().as_secs()));
    assert_eq!(gateway.outcome(&request), "503 clock-moved-back");
}

/// `with_room` gives the settings of a store in which one key has room for that many records.
fn a_reload_makes_room(with_room: impl Fn(usize) -> String) {
    let gateway = Gateway::start(&(with_room(2) + API));
    let calls = [(); 3].map(|()| gateway.api_call("/api"));
    assert_eq!(
        calls.each_ref().map(|call| gateway.outcome(call)),
        ["200", "200", "503 store-full"]
    );
    gateway.reload(&format!("{}{API}window = 0", with_room(100)));
    gateway.logged("old settings stay");
    assert_eq!(gateway.outcome(&calls[2]), "503 store-full");

    gateway.reload(&format!("# The lines move.\n{}{API}", with_room(100)));
    assert_eq!(gateway.logged("re")["message"], "reloaded");
    assert_eq!([0, 2].map(|index| gateway.outcome(&calls[index])), ["409 replayed", "200"]);
    gateway.reload(&format!("redis = {{ url = 'redis://UPSTREAM', prefix = 'other' }}{API}"));
    gateway.logged("need a restart");
    assert_eq!(gateway.outcome(&calls[2]), "409 replayed");
}

#[test]
fn a_reload_resizes_the_memory_store_and_keeps_its_records() {
    a_reload_makes_room(|records| format!("limits.memory_records = {}", 2 * records));
}

#[test]
#[ignore = "needs redis-server"]
fn a_reload_resizes_a_keys_room_in_redis() {
    let redis = RedisServer::start("");
    a_reload_makes_room(|records| {
        format!("redis = {{ url = '{}', records_per_key = {records} }}", redis.url())
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_shutdown_waits_for_the_commit_of_a_route_that_a_reload_removed() {
    let mut redis = RedisServer::start("--appendonly yes --appendfsync always");
    let settings = format!("redis = '{}'", redis.url());
    let mut gateway = Gateway::start(&format!("{settings}{HOOK}"));
    let (delivery, mut provider) = (gateway.delivery(), gateway.connect());
    provider.send(with_headers(&delivery, &[HOLD]));
    let (_, mut handler) = gateway.upstream.held();
    gateway.reload(&format!("{settings}{OPEN}"));
    gateway.logged("reloaded");
    redis.kill();
    handler.send(OK);
    assert_eq!(provider.message().outcome(), "200");

    gateway.signal("TERM");
    gateway.logged("stopping");
    redis.restart();
    assert_eq!(gateway.logged("stopped")["message"], "stopped");
    assert!(gateway.process.0.wait().unwrap().success());
    let next = Gateway::start(&format!("{settings}{HOOK}"));
    assert_eq!(next.outcome(&delivery), "200 duplicate-delivery");
}

#[test]
fn the_restart_fence_refuses_what_was_signed_before_the_start() {
    let before = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() - 1;
    let gateway = Gateway::start(&format!("{API}restart_fence = true"));
    let early =
        gateway.sign(&format!("--scheme hashdit --key-id app-1 --now-ms {before}"), "/api", "");
    assert_eq!(gateway.outcome(early), "401 signed-before-start");
}

#[test]
fn a_shutdown_finishes_requests_and_abandoned_deliveries() {
    let mut gateway = Gateway::start(&format!("{HOOK}{OPEN}"));
    let (mut waiting, mut provider, mut idle) =
        (gateway.connect(), gateway.connect(), gateway.connect());
    waiting.send(get("/", &[HOLD]));
    let (_, mut page) = gateway.upstream.held();
    provider.send(with_headers(&gateway.delivery(), &[HOLD]));
    let (_, mut handler) = gateway.upstream.held();
    drop(provider);
    assert_eq!(gateway.admin("/health").outcome(), "200");

    gateway.signal("TERM");
    gateway.logged("stopping");
    assert_eq!(idle.line(), None);
    page.send(OK);
    assert_eq!(waiting.message().text(), "ok");
    assert_eq!(waiting.line(), None);
    assert_eq!(gateway.admin("/health").outcome(), "503");
    handler.send(OK);
    assert_eq!(gateway.logged("stopped")["message"], "stopped");
    assert!(gateway.process.0.wait().unwrap().success());
}

#[test]
fn a_shutdown_waits_no_longer_than_its_timeout() {
    let gateway = Gateway::start(&format!("limits.shutdown_timeout = '50ms'{OPEN}"));
    let mut client = gateway.connect();
    client.send(get("/", &[HOLD]));
    let _held = gateway.upstream.held();
    gateway.signal("INT");
    assert_eq!(gateway.logged("stopped with requests in flight")["connections"], 1);
}

#[test]
fn an_address_in_use_is_named() {
    let gateway = Gateway::start(OPEN);
    let file = format!("listen = '{0}'\nupstream = 'http://{0}'{OPEN}", gateway.address);
    gateway
        .folder
        .write("second.toml", file)
        .run("serve --config second.toml", "")
        .says(2, "cannot listen");
}
