//! `notify`, and what the console keeps through a reload.

use std::net::TcpListener;

use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::wire::{Wire, get};
use crate::support::{Folder, OTHER_SECRET, SECRET, assert_no_secret};

/// Takes the next message, answers it with this status, and gives its text.
fn receive(chat: &TcpListener, status: u16) -> String {
    let mut wire = Wire::new(chat.accept().unwrap().0);
    let message = wire.message();
    assert_eq!(message.header("content-type").as_deref(), Some("application/json"));
    wire.send(format!("HTTP/1.1 {status} So\r\nContent-Length: 0\r\n\r\n"));
    assert_no_secret(&message.text());
    let body: serde_json::Value = serde_json::from_str(&message.text()).unwrap();
    body["text"].as_str().unwrap().to_owned()
}

#[test]
fn a_failing_upstream_is_told_with_no_console_and_again_if_the_receiver_is_down() {
    let chat = TcpListener::bind("127.0.0.1:0").unwrap();
    let notify = format!("notify = 'http://{}/${{OTHER_SECRET}}'\n", chat.local_addr().unwrap());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let gateway = Gateway::start(&format!("{notify}{HOOK}upstream = 'http://{closed}'\n"));
    let deliver = |id: u32| {
        gateway.outcome(gateway.sign("--scheme stripe", "/hook", &format!("{{\"id\":\"{id}\"}}")))
    };
    (0..3).for_each(|id| assert_eq!(deliver(id), "502 upstream-unreachable"));
    let first = receive(&chat, 503);
    assert!(
        first.contains("/hook is failing") && first.contains("(upstream-unreachable)"),
        "{first}"
    );
    assert_eq!(gateway.logged("could not be sent")["cause"], "the receiver answered 503");
    assert_eq!(receive(&chat, 200), first);

    gateway.reload(&format!("{notify}{HOOK}"));
    gateway.logged("reloaded");
    assert_eq!(deliver(3), "200");
    assert_eq!(receive(&chat, 200), "waxseal: /hook has recovered: its requests succeed again.");
}

#[test]
fn an_open_route_whose_upstream_is_down_is_told_too() {
    let chat = TcpListener::bind("127.0.0.1:0").unwrap();
    let notify = format!("notify = 'http://{}/'\n", chat.local_addr().unwrap());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let gateway = Gateway::start(&format!("{notify}{OPEN}upstream = 'http://{closed}'\n"));
    (0..3).for_each(|_| assert_eq!(gateway.outcome(get("/", &[])), "502 upstream-unreachable"));
    assert!(receive(&chat, 200).starts_with("waxseal: / is failing: 3 requests"));
}

#[test]
fn a_url_that_cannot_be_used_safely_is_refused_and_not_quoted() {
    for (start, why) in [
        ("http://chat.example/", "needs https://"),
        ("chat.example/", "must be a URL"),
        ("https://me:you@chat.example/", "cannot have a user"),
    ] {
        let folder = Folder::new();
        let top = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'";
        folder.write("gateway.toml", format!("{top}\nnotify = '{start}{SECRET}'\n{HOOK}"));
        folder.run("serve --config gateway.toml --check", "").says(2, why);
    }
}

#[test]
fn counts_and_refusals_outlast_a_reload_and_the_old_secret_stays_hidden() {
    let console = "console = { token_env = 'OTHER_SECRET' }\n";
    let gateway = Gateway::start(&format!("{console}{HOOK}"));
    let page = |path: &str| {
        let request = get(path, &[&format!("Authorization: Bearer {OTHER_SECRET}")]);
        let page = Wire::to(&gateway.admin_address).send(request).message().text();
        assert_no_secret(&page);
        page
    };
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
    for note in ["plain", SECRET] {
        let request =
            gateway.sign("--scheme stripe", "/hook", &format!(r#"{{"id":"evt_a","n":"{note}"}}"#));
        assert_eq!(gateway.outcome(request.replace("evt_a", "evt_b")), "401 bad-signature");
    }
    gateway.reload(&format!("{console}{}", HOOK.replace("\"SECRET\"", "\"OTHER_SECRET\"")));
    gateway.logged("reloaded");
    for (path, text) in [
        ("/console/", ">1 served<"),
        ("/console/", ">2 refused<"),
        ("/console/keys", "\"Last used\">20"),
        ("/console/refusals", ">evt_b<"),
        ("/console/refusal?route=/hook&number=1", "plain"),
        ("/console/refusal?route=/hook&number=2", "The request was erased"),
    ] {
        assert!(page(path).contains(text), "{text} is not in {}", page(path));
    }
}
