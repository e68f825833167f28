//! An operator's ways back from a wrong secret and a bad deployment.

use std::time::Instant;

use serde_json::Value;

use super::inbox::{GITHUB, github, inbox, listed};
use crate::support::TEST_TIMEOUT;
use crate::support::gateway::{Gateway, HOOK};

#[test]
fn what_a_wrong_secret_refused_arrives_after_the_reload_that_mends_it() {
    let route = format!("{GITHUB}inbox = true");
    let gateway = Gateway::start(&route.replace("'SECRET'", "'OTHER_SECRET'"));
    let delivery = |n| github(&format!("[{n}]"), &[&format!("X-GitHub-Delivery: {n}")]);
    for n in 0..80 {
        assert_eq!(gateway.outcome(delivery(n)), "401 bad-signature");
    }
    assert_eq!(gateway.outcome(delivery(0).replace("[0]", "[x]")), "401 bad-signature");
    gateway.reload(&route);
    gateway.logged("reloaded");
    gateway.outcome(delivery(7));
    listed(&gateway, "done", 80);
    assert_eq!(gateway.upstream.count(), 80);
}

#[test]
fn a_bad_hour_is_listed_exported_replayed_and_deleted_with_one_filter() {
    let gateway =
        Gateway::start(&format!("{HOOK}inbox = {{ events = ['invoice.*'], concurrency = 1 }}"));
    for (id, kind) in
        [("evt_1", "invoice.paid"), ("evt_12", "invoice.sent"), ("evt_3", "charge.failed")]
    {
        gateway.outcome(gateway.sign(
            "--scheme stripe",
            "/hook",
            &format!(r#"{{"id":"{id}","type":"{kind}"}}"#),
        ));
    }
    assert_eq!(listed(&gateway, "unhandled", 1)[0]["event"], "charge.failed");
    for kind in ["invoice.paid", "invoice.sent"] {
        let request = gateway.upstream.next();
        assert_eq!(
            [request.header("waxseal-event"), request.header("waxseal-replay")],
            [Some(kind.into()), None]
        );
    }
    listed(&gateway, "done", 2);
    for (filter, expected) in [
        ("evt_1", "evt_1"),
        ("evt_", "evt_3 evt_12 evt_1"),
        ("--event invoice.* --since 1h --key-id default --route /hook", "evt_12 evt_1"),
        ("--until 1h", ""),
        ("--since 2020-01-01 --contains sent", "evt_12"),
    ] {
        let exported = inbox(&gateway, &format!("export {filter}")).says(0, "").out;
        let lines = exported.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let id = |it: Value| {
            it["request"]["body"].as_str().unwrap().split('"').nth(3).unwrap().to_owned()
        };
        assert_eq!(lines.map(id).collect::<Vec<_>>().join(" "), expected, "{filter}");
    }
    inbox(&gateway, "list --contains a").says(0, "no index serves");
    inbox(&gateway, "list --since 2020-01-01T10:00").says(2, "with its zone");
    inbox(&gateway, "list --since 1h --until 2h").says(2, "must be before");
    inbox(&gateway, "delete").says(2, "say which");
    inbox(&gateway, "delete --contains=").says(2, "is empty");
    inbox(&gateway, "retry --event invoice.*").says(0, "Retrying 0");
    inbox(&gateway, "replay --event invoice.*").says(2, "nothing was changed");

    inbox(&gateway, "pause /hook").says(0, "is paused");
    gateway
        .folder
        .run("inbox replay --event invoice.* --database sqlite://etc/waxseal.db", "yes\n")
        .says(0, "Replaying 2");
    assert_eq!(listed(&gateway, "pending", 2)[0]["waits_for"], "its route to be resumed");
    assert_eq!(inbox(&gateway, "resume /hook --json").json()["paused"], false);
    for _ in 0..2 {
        assert_eq!(gateway.upstream.next().header("waxseal-replay").unwrap(), "1");
    }
    listed(&gateway, "done", 2);
    assert_eq!(inbox(&gateway, "delete --key-id default --yes --json").json()["changed"], 3);
    while gateway.logged("an operator has changed")["action"] != "delete" {}
}

#[test]
fn what_is_put_aside_is_listed_and_is_not_deleted_unasked() {
    let route = format!("{GITHUB}inbox = true\nendpoint = 'hub'");
    let gateway = Gateway::start(&route.replace("'SECRET'", "'OTHER_SECRET'"));
    for n in 0..2 {
        gateway.outcome(github(&format!("[{n}]"), &[&format!("X-GitHub-Delivery: id-{n}")]));
    }
    let (count, give_up) =
        (|| inbox(&gateway, "aside --json").out.lines().count(), Instant::now() + TEST_TIMEOUT);
    while count() < 2 {
        assert!(Instant::now() < give_up);
    }
    inbox(&gateway, "aside --route hub").says(0, "id-0");
    assert_eq!(inbox(&gateway, "aside id-1 --json").json()["route"], "hub");
    inbox(&gateway, "aside --state dead").says(2, "has no state");

    inbox(&gateway, "delete --route hub").says(2, "and 2 requests that were put aside?");
    assert_eq!(count(), 2);
    inbox(&gateway, "delete --route hub --yes").says(0, "and 2 requests that were put aside.");
    assert_eq!(count(), 0);
}

#[test]
fn a_misspelt_route_is_not_paused_and_a_backlog_is_not_deleted_unasked() {
    let gateway = Gateway::start(&format!("{GITHUB}inbox = true\nendpoint = 'hub'"));
    for _ in 0..2 {
        inbox(&gateway, "pause hob").says(2, "nothing was paused");
    }
    inbox(&gateway, "pause hub --yes").says(0, "is paused");
    gateway.outcome(github("[1]", &["X-GitHub-Delivery: 1"]));
    inbox(&gateway, "delete --route hub").says(2, "1 delivery is still pending or dead");
    listed(&gateway, "pending", 1);
    inbox(&gateway, "delete --route hub --state pending").says(0, "Deleted 1 delivery.");
}
