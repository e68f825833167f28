//! Routes with an inbox, and the commands that look into it.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use serde_json::Value;
use test_postgres_server::PostgresServer;

use crate::support::gateway::{API, Gateway, HOOK};
use crate::support::upstream::{HOLD, OK};
use crate::support::wire::with_headers;
use crate::support::{Folder, Run, SECRET, TEST_TIMEOUT, finish, github_header};

pub const GITHUB: &str =
    "[[route]]\npath = '/github'\nscheme = 'github'\nkeys = [{ secret_env = 'SECRET' }]\n";

pub fn github(body: &str, headers: &[&str]) -> String {
    let (signature, length) = (github_header(body), body.len());
    let request = format!(
        "POST /github?a=1 HTTP/1.1\r\nHost: shop\r\n{signature}\r\nContent-Length: {length}\r\n\r\n{body}"
    );
    with_headers(&request, headers)
}

pub fn answer(status: &str) -> String {
    format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
}

/// The commands run without the route's secret.
pub fn inbox(gateway: &Gateway, words: &str) -> Run {
    let mut command = gateway.folder.waxseal(&format!("inbox {words} --config etc/gateway.toml"));
    finish(command.env_remove("SECRET"), b"")
}

/// Waits until this many deliveries are in the state, and gives them.
pub fn listed(gateway: &Gateway, state: &str, count: usize) -> Vec<Value> {
    let give_up = Instant::now() + TEST_TIMEOUT;
    loop {
        let lines = inbox(gateway, &format!("list --json --state {state}")).says(0, "").out;
        if lines.lines().count() == count {
            return lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        }
        assert!(Instant::now() < give_up, "wanted {count} {state}: {lines}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn retries_dies_and_is_run_again(database: &str) {
    let gateway = Gateway::start(&format!("{database}\n{GITHUB}inbox = {{ retry = ['1ms'] }}"));
    let forged = ["Waxseal-Attempt: 9", "X-Forwarded-For: 10.0.0.1", HOLD];
    let sent = github("{\"n\": 1.0}\n", &forged);
    assert_eq!(gateway.outcome(sent.replace("1.0", "2.0")), "401 bad-signature");
    assert_eq!(gateway.outcome(&sent), "200");
    let mut ids = Vec::new();
    for attempt in ["1", "2"] {
        let (request, mut wire) = gateway.upstream.held();
        let header = |name| request.header(name).unwrap();
        assert_eq!([header("waxseal-attempt"), header("waxseal-key-id")], [attempt, "default"]);
        assert_eq!([header("x-forwarded-for"), header("host")], ["127.0.0.1", "shop"]);
        assert_eq!(request.text(), "{\"n\": 1.0}\n");
        ids.push(header("waxseal-delivery-id"));
        wire.send(answer("500 X"));
    }
    let (dead, id) = (listed(&gateway, "dead", 1).remove(0), &ids[0]);
    assert_eq!([&dead["id"], &dead["route"], &dead["state"]], [&*ids[1], "/github", "dead"]);
    assert_eq!((&dead["attempts"], id), (&2.into(), &ids[1]));
    assert_eq!(gateway.logged("dead letter")["delivery_id"], **id);
    inbox(&gateway, "list").says(0, "the upstream answered 500");

    let shown = inbox(&gateway, &format!("show {id}")).says(0, "attempt 2");
    assert!(shown.out.starts_with("POST /github?a=1 HTTP/1.1\r\n"));
    gateway
        .folder
        .run("verify --scheme github --secret-env SECRET -", shown.bytes)
        .says(0, "accepted");
    assert_eq!(inbox(&gateway, &format!("show {id} --json")).json()["history"][1]["attempt"], 2);

    inbox(&gateway, &format!("retry {id} evt_1")).says(1, "no delivery has the id \"evt_1\"");
    inbox(&gateway, "retry --state dead --route /gihtub").says(0, "only for [\"/github\"]");
    inbox(&gateway, "retry --state dead").says(0, "Retrying 1 delivery");
    gateway.upstream.held().1.send(answer("200 OK"));
    listed(&gateway, "done", 1);
    inbox(&gateway, &format!("retry {id}")).says(0, "is done").says(0, "Retrying 0");
    inbox(&gateway, &format!("replay {id}")).says(0, "Replaying 1 delivery");
    let mut running = gateway.upstream.held().1;
    inbox(&gateway, &format!("retry {id}")).says(0, "is running").says(0, "Retrying 0");
    running.send(answer("422 X\r\nWaxseal-Retry: never"));
    assert_eq!(listed(&gateway, "dead", 1)[0]["attempts"], 4);
    inbox(&gateway, "delete --state dead").says(0, "Deleted 1 delivery");
    inbox(&gateway, &format!("delete {id}")).says(1, "no delivery has");
}

#[test]
fn a_delivery_is_retried_dies_and_is_run_again_on_sqlite() {
    retries_dies_and_is_run_again("");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_delivery_is_retried_dies_and_is_run_again_on_postgres() {
    let server = PostgresServer::start("");
    retries_dies_and_is_run_again(&format!("database = '{}'", server.url()));
}

#[test]
fn what_came_while_the_upstream_was_down_outlives_the_gateway() {
    let settings = format!("{GITHUB}inbox = true{API}");
    let gateway = Gateway::start(&format!("upstream = 'http://127.0.0.1:1'\n{settings}"));
    for number in 0..30 {
        assert_eq!(gateway.outcome(github(&format!("[{number}]"), &[])), "200");
    }
    let call = gateway.api_call("/api");
    assert_eq!(gateway.outcome(&call), "502 upstream-unreachable");
    let is_unreachable = |it: &Value| it["last_error"].to_string().contains("upstream-unreachable");
    while !listed(&gateway, "pending", 30).iter().all(is_unreachable) {}
    gateway.signal("TERM");
    gateway.logged("stopped");
    let file = gateway.folder.path().join("etc/waxseal.db").metadata().unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
    // A backup or a mount of that one file has no log beside it.
    let _ = std::fs::remove_file(gateway.folder.path().join("etc/waxseal.db-wal"));

    let gateway = Gateway::start_in(gateway.folder, &settings);
    listed(&gateway, "done", 30);
    assert_eq!(gateway.upstream.count(), 30);
    assert_eq!(gateway.outcome(&call), "401 signed-before-start");
}

#[test]
fn a_shutdown_waits_for_the_attempt_in_progress() {
    let gateway = Gateway::start(&format!("{HOOK}inbox = true"));
    assert_eq!(gateway.outcome(with_headers(&gateway.delivery(), &[HOLD])), "200");
    let mut held = gateway.upstream.held().1;
    gateway.signal("TERM");
    gateway.logged("stopping");
    held.send(OK);
    assert_eq!(gateway.logged("stopped")["message"], "stopped");
    assert_eq!(listed(&gateway, "done", 1)[0]["sender_id"], "evt_1");
}

#[test]
fn a_reload_adds_an_inbox_and_moves_its_upstream() {
    let gateway = Gateway::start(GITHUB);
    let down = "inbox = { retry = '1h' }\nupstream = 'http://127.0.0.1:1'";
    gateway.reload(&format!("{GITHUB}{down}"));
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(github("[]", &[])), "200");
    let id = gateway.logged("an attempt failed")["delivery_id"].as_str().unwrap().to_owned();
    gateway.reload(&format!("{GITHUB}inbox = false"));
    assert_eq!(gateway.logged("is still forwarded")["endpoint"], "/github");
    for settings in [down, "inbox = { retry = '1h' }"] {
        gateway.reload(&format!("{GITHUB}{settings}"));
        while gateway.logged("reloaded")["routes"] != 1 {}
    }
    // The reloads may be merged, so this waits for the last one by its effect.
    while inbox(&gateway, "list --state done").out.is_empty() {
        inbox(&gateway, &format!("retry {id}")).says(0, "");
    }
    assert_eq!(gateway.upstream.next().text(), "[]");
}

#[test]
fn a_chunked_delivery_arrives_whole_and_its_token_is_not_kept() {
    let gateway =
        Gateway::start(&format!("{}inbox = true", GITHUB.replace("'github'", "'gitlab'")));
    let head = format!("POST /github HTTP/1.1\r\nHost: a\r\nX-Gitlab-Token: {SECRET}\r\n");
    assert_eq!(
        gateway.outcome(head + "Transfer-Encoding: chunked\r\n\r\n1\r\n[\r\n1\r\n]\r\n0\r\n\r\n"),
        "200"
    );
    let request = gateway.upstream.next();
    assert_eq!((request.text(), request.header("x-gitlab-token")), ("[]".into(), None));
    let id = request.header("waxseal-delivery-id").unwrap();
    let shown = inbox(&gateway, &format!("show {id}")).says(0, "content-length: 2");
    assert!(!shown.out.contains(SECRET));
}

#[test]
fn a_delivery_in_the_database_is_forgotten_there() {
    let gateway = Gateway::start(&format!("database = 'sqlite://shop.db'{HOOK}"));
    let delivery = gateway.delivery();
    assert_eq!([(); 2].map(|()| gateway.outcome(&delivery)), ["200", "200 duplicate-delivery"]);
    let name = gateway.logged("duplicate")["delivery"].as_str().unwrap().to_owned();
    gateway
        .folder
        .run(&format!("forget {name} --config etc/gateway.toml"), "")
        .says(0, "forgotten");
    assert_eq!(gateway.outcome(&delivery), "200");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_gateway_starts_while_postgres_is_down_and_gives_503_until_it_is_back() {
    let mut server = PostgresServer::start("");
    server.crash();
    let url = server.url().replace("app@", &format!("app:{SECRET}@"));
    let gateway = Gateway::start(&format!("database = '{url}'{HOOK}inbox = true"));
    assert!(gateway.first_lines.iter().any(|line| line.to_string().contains("cannot be used yet")));
    assert_eq!(gateway.outcome(gateway.delivery()), "503 store-unavailable");
    server.restart();
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
    assert_eq!(gateway.upstream.next().header("waxseal-attempt").unwrap(), "1");
}

#[test]
fn a_file_is_checked_without_touching_its_database() {
    let folder = Folder::new();
    let run = |command: &str, settings: &str| {
        folder.write(
            "a.toml",
            format!("listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\n{settings}"),
        );
        folder.run(&format!("{command} --config a.toml"), "")
    };
    let with_inbox = format!("{HOOK}inbox = true");
    let twice = format!("{with_inbox}\n{GITHUB}inbox = true\nendpoint = '/hook'");
    for (settings, status, text) in [
        (with_inbox.clone(), 0, "is valid"),
        (with_inbox.replace("stripe", "slack"), 0, "line 8: slack uses the handler's own answer"),
        (format!("{API}inbox = true"), 2, "an inbox is for webhooks"),
        (format!("{with_inbox}\nreport_only = true"), 2, "line 9: an inbox keeps only verified"),
        (format!("{HOOK}inbox = 'yes'"), 2, "`inbox` must be true or false"),
        (format!("{HOOK}inbox = {{ retries = [] }}"), 2, "did you mean `retry`?"),
        (
            format!("{HOOK}inbox = {{ order_by = '$.id' }}"),
            2,
            "line 8: \"$.id\" is not a JSON path",
        ),
        (twice, 2, "another route with an inbox has this `endpoint`"),
        (format!("database = 'shop.db'{HOOK}"), 2, "line 3: `database` must be a URL"),
        (format!("database = 'postgres://a:{SECRET}#@b'{HOOK}"), 2, "percent-encoded"),
        (format!("database = 'sqlite::memory:'{HOOK}"), 2, "would lose everything"),
        (
            format!("database = {{ url_env = 'DATABASE_URL' }}{HOOK}"),
            2,
            "DATABASE_URL: it is not set",
        ),
    ] {
        run("serve --check", &settings).says(status, text);
    }
    run("inbox list", &with_inbox).says(0, "there is no waxseal.db yet");
    run("inbox list", HOOK).says(2, "has no `database`");
    let own_prefix = "database = { url = 'postgres://db/shop', prefix = 'hooks_' }";
    run("migrations", own_prefix).says(0, "CREATE TABLE hooks_records (\n    id BYTEA");
    run("serve", &format!("database = 'sqlite://absent/a.db'{HOOK}"))
        .says(2, "cannot create absent/a.db");
    run("serve", &format!("database = 'sqlite://a.toml'{HOOK}")).says(2, "not a database");
    assert!(!folder.path().join("waxseal.db").exists());
}
