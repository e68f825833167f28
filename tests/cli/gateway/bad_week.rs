//! An inbox through lost files, changed routes and upstreams that fail.

use std::fs;

use super::inbox::{GITHUB, answer, github, inbox, listed};
use crate::support::Folder;
use crate::support::gateway::{API, Gateway, HOOK};
use crate::support::upstream::HOLD;
use crate::support::wire::with_headers;

const DOWN: &str = "upstream = 'http://127.0.0.1:1'\n";

fn killed(mut gateway: Gateway) -> Folder {
    gateway.process.0.kill().unwrap();
    gateway.process.0.wait().unwrap();
    gateway.folder
}

#[test]
fn a_deleted_file_gives_503_and_the_gateway_is_not_ready() {
    let gateway = Gateway::start(&format!("{GITHUB}inbox = true"));
    assert_eq!(gateway.outcome(github("[1]", &[])), "200");
    fs::remove_file(gateway.folder.path().join("etc/waxseal.db")).unwrap();
    assert_eq!(gateway.outcome(github("[2]", &[])), "503 store-unavailable");
    assert!(gateway.admin("/ready").outcome().starts_with("503"));
}

#[test]
fn a_full_inbox_is_not_ready_and_shows_in_the_metrics() {
    let gateway = Gateway::start(&format!("{DOWN}{GITHUB}inbox = {{ max_size = '2KiB' }}"));
    let outcomes: Vec<_> =
        (0..4).map(|n| gateway.outcome(github(&format!("[{n}]"), &[]))).collect();
    assert_eq!([&outcomes[0], &outcomes[3]], ["200", "503 inbox-full"]);
    assert!(gateway.admin("/ready").outcome().starts_with("503"));
    gateway.logged("an attempt failed");
    let metrics = gateway.admin("/metrics").text();
    for name in [
        "waxseal_inbox_disk_free_bytes ",
        "waxseal_inbox_fill_ratio{route=\"/github\"} 0.",
        "outcome=\"failed\"",
    ] {
        assert!(metrics.contains(name), "{name}");
    }
}

#[test]
fn a_file_that_would_strand_deliveries_does_not_start_and_says_what_to_do() {
    let gateway = Gateway::start(&format!("{DOWN}{GITHUB}inbox = true"));
    assert_eq!(gateway.outcome(github("[1]", &[])), "200");
    let (folder, renamed) = (killed(gateway), GITHUB.replace("/github", "/hub"));
    for route in [GITHUB.to_owned(), format!("{renamed}inbox = true")] {
        folder.write("etc/gateway.toml", format!("listen = '127.0.0.1:0'\n{DOWN}{route}"));
        folder
            .run("serve --config etc/gateway.toml", "")
            .says(2, "`endpoint = \"/github\"`")
            .says(2, "inbox delete");
    }
    let gateway =
        Gateway::start_in(folder, &format!("{renamed}inbox = true\nendpoint = '/github'"));
    assert_eq!(gateway.upstream.next().text(), "[1]");
}

#[test]
fn a_burst_needs_no_temporary_folder() {
    let setup = "export SQLITE_TMPDIR=/proc TMPDIR=/proc";
    let gateway = Gateway::start_after(setup, Folder::new(), &format!("{GITHUB}inbox = true"));
    let mut wires: Vec<_> = (0..64).map(|_| gateway.connect()).collect();
    for (n, wire) in wires.iter_mut().enumerate() {
        wire.send(github(&format!("[{n},\"{}\"]", "x".repeat(20_000)), &[]));
    }
    assert!(wires.iter_mut().all(|wire| wire.message().outcome() == "200"));
}

#[test]
fn all_routes_attempts_share_a_bound_on_descriptors() {
    let route = |n| format!("{}inbox = true\n", GITHUB.replace("/github", &format!("/github{n}")));
    let gateway = Gateway::start_after(
        "ulimit -n 256",
        Folder::new(),
        &(0..8).map(route).collect::<String>(),
    );
    for (route, n) in (0..8).flat_map(|route| (0..12).map(move |n| (route, n))) {
        let request =
            github(&format!("[{n}]"), &[HOLD]).replace("/github", &format!("/github{route}"));
        assert_eq!(gateway.outcome(request), "200");
    }
    // Each route gets an attempt, however many the first ones have taken.
    let mut held = Vec::new();
    while held.last().is_none_or(|(request, _): &(crate::support::wire::Message, _)| {
        !request.line.contains("/github7")
    }) {
        held.push(gateway.upstream.held());
    }
    let running = listed(&gateway, "pending", 96).iter().filter(|it| it["attempts"] != 0).count();
    assert!(running <= 32, "{running}");
}

#[test]
fn the_upstreams_answer_is_kept_and_its_retry_after_is_obeyed() {
    let upstream =
        "upstream = { url = 'http://UPSTREAM', headers = { X-Own = 'Bearer own-password' } }";
    let gateway = Gateway::start(&format!("{GITHUB}inbox = true\n{upstream}"));
    gateway.outcome(github("[]", &[HOLD]));
    let body = r#"{"error":"slow down, own-password","api_key":"hunter2hunter2"}"#;
    let head = format!(
        "HTTP/1.1 429 X\r\nRetry-After: 120\r\nLocation: /b\r\nContent-Length: {}",
        body.len()
    );
    gateway.upstream.held().1.send(format!("{head}\r\n\r\n{body}"));
    assert_eq!(gateway.logged("an attempt failed")["retry_in_ms"], 120_000);
    while listed(&gateway, "pending", 1)[0]["last_answer"].is_null() {}
    let entry = listed(&gateway, "pending", 1).remove(0);
    assert_eq!(
        entry["last_answer"],
        format!(
            "Location: /b\n{}",
            body.replace("hunter2hunter2", "[hidden]").replace("own-password", "[hidden]")
        )
    );
    assert_eq!(entry["waits_for"], "the time of its next attempt");
}

#[test]
fn a_504_holds_the_ordering_key() {
    let gateway = Gateway::start(&format!("{GITHUB}inbox = {{ order_by = 'id', retry = '1ms' }}"));
    gateway.outcome(github(r#"{"id":1,"n":1}"#, &[HOLD]));
    gateway.outcome(github(r#"{"id":1,"n":2}"#, &[]));
    gateway.upstream.held().1.send(answer("504 X"));
    while !inbox(&gateway, "list --json").out.contains("an attempt that gave no answer") {}
    let [second, first] = &listed(&gateway, "pending", 2)[..] else { unreachable!() };
    assert!(second["waits_for"].as_str().unwrap().contains(first["id"].as_str().unwrap()));
    assert_eq!(gateway.upstream.count(), 0);
}

#[test]
fn a_copy_that_is_sent_to_another_path_first_does_not_keep_the_real_one_from_its_own() {
    let gateway = Gateway::start(&format!("{HOOK}inbox = {{ concurrency = 1 }}"));
    let real = with_headers(&gateway.delivery(), &[]);
    for request in [real.replacen("/hook", "/hook/other", 1), real] {
        assert_eq!(gateway.outcome(request), "200");
    }
    assert!([(); 2].map(|()| gateway.upstream.next().line)[1].contains(" /hook "));
}

#[test]
fn an_embedded_inbox_leaves_an_apis_records_in_memory() {
    let gateway = Gateway::start(&format!("{HOOK}inbox = true{API}"));
    let call = gateway.api_call("/api");
    fs::remove_file(gateway.folder.path().join("etc/waxseal.db")).unwrap();
    assert_eq!([(); 2].map(|()| gateway.outcome(&call)), ["200", "409 replayed"]);
}
