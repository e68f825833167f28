//! The log never holds up a request, and a flood never hides what matters in it.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::Folder;
use crate::support::gateway::{API, Gateway, HOOK, OPEN, Process};
use crate::support::wire::get;

const REQUESTS: usize = 4000;
/// With this many, no route's refusals are summarised.
const ROUTES: usize = 10;

/// Causes more lines than the pipe and the gateway's queue hold, and reads none of them.
fn with_a_stalled_log() -> Gateway {
    let route = |number| HOOK.replace("/hook", &format!("/{number}"));
    let routes: String = (0..ROUTES).map(route).collect();
    let down = "[[route]]\npath = '/down'\nopen = true\nupstream = 'unix:missing.sock'";
    let gateway = Gateway::start(&format!("{HOOK}{routes}{down}"));
    let (mut client, long) = (gateway.connect(), "/missing".repeat(64));
    for number in 0..REQUESTS {
        let request = get(&format!("/{}{long}", number % ROUTES), &[]);
        assert!(client.send(request).message().outcome().starts_with("401"));
    }
    gateway
}

#[test]
fn lines_that_nobody_reads_are_dropped_and_counted() {
    let gateway = with_a_stalled_log();
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
    let metrics = gateway.admin("/metrics").text();
    let (mut written, mut dropped) = (0, 0);
    while written + dropped < REQUESTS as u64 {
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

#[test]
fn refusals_push_no_warning_or_error_out_of_a_stalled_log() {
    let gateway = with_a_stalled_log();
    assert_eq!(gateway.outcome(get("/down", &[])), "502 upstream-unreachable");
    gateway.reload("not TOML");
    while !gateway.admin("/metrics").text().contains("reloads_total{outcome=\"failed\"} 1") {}
    assert_eq!(gateway.logged("failed")["code"], "upstream-unreachable");
    assert_eq!(gateway.logged("was not loaded")["level"], "ERROR");
}

#[test]
fn a_flood_is_counted_by_route_code_and_client() {
    let gateway = Gateway::start(&format!("trusted_proxies = '127.0.0.1'{HOOK}{API}"));
    let mut proxy = gateway.connect();
    let mut send = |path, client| {
        proxy.send(get(path, &[&format!("X-Forwarded-For: 10.9.9.9, {client}")])).message()
    };
    (0..900).for_each(|_| drop(send("/hook", "192.0.2.1")));
    send("/hook", "192.0.2.2");
    send("/api", "192.0.2.3");
    send("/none", "192.0.2.4");
    gateway.signal("INT");
    let lines = std::iter::repeat_with(|| gateway.logged(""));
    let lines: Vec<_> = lines.take_while(|line| line["message"] != "stopped").collect();
    let from = |client: &'static str| lines.iter().filter(move |line| line["client"] == client);
    let summaries: Vec<_> = lines.iter().filter(|line| line["count"].is_u64()).collect();
    let counted: u64 = summaries.iter().map(|line| line["count"].as_u64().unwrap()).sum();
    let logged = from("192.0.2.1").chain(from("192.0.2.2")).count() as u64;
    assert!((500..700).contains(&logged) && logged + counted == 901, "{logged} + {counted}");
    assert_eq!(
        [&summaries[0]["route"], &summaries[0]["code"]],
        [&lines[0]["route"], &lines[0]["code"]]
    );
    assert!(summaries[0]["clients"].as_str().unwrap().starts_with("192.0.2.1 ("));
    assert!(lines[0]["peer"].as_str().unwrap().starts_with("127.0.0.1:"));
    assert_eq!([from("192.0.2.3").count(), from("192.0.2.4").count()], [1, 1]);
}

#[test]
fn a_client_cannot_choose_its_address_in_the_log() {
    let gateway = Gateway::start(HOOK);
    gateway.ask(get("/hook", &["X-Forwarded-For: 192.0.2.1"]));
    assert_eq!(gateway.logged("refused")["client"], "127.0.0.1");
}

#[test]
fn the_first_lines_say_which_store_each_route_uses() {
    let many: String = (0..300).map(|it| API.replace("/api", &format!("/api{it}"))).collect();
    let plain = HOOK.replace("/hook", "/plain");
    let gateway = Gateway::start(&format!("{HOOK}inbox = true{plain}{many}{OPEN}"));
    let lines = gateway.first_lines.iter().filter(|line| line["store"].is_string());
    let [plain, inbox, api] = lines.collect::<Vec<_>>()[..] else { panic!("not three lines") };
    for (line, route) in [(plain, "/plain"), (inbox, "/hook")] {
        let fields = ["routes", "store", "database", "file"].map(|name| &line[name]);
        assert_eq!(fields, [route, "database", "sqlite", "etc/waxseal.db"]);
    }
    assert_eq!((&api["store"], &api["count"]), (&"memory".into(), &300.into()));
    assert_eq!(api["routes"].as_str().unwrap().split(' ').count(), 100);
}

#[test]
fn the_line_about_a_store_has_no_password() {
    let gateway =
        Gateway::start(&format!("redis = 'redis+unix:///missing.sock?pass=${{SECRET}}'{API}"));
    let line = gateway.first_lines.iter().find(|line| line["routes"] == "/api").unwrap();
    assert_eq!(line["store"], "redis");
    assert!(!line.to_string().contains(crate::support::SECRET));
}
