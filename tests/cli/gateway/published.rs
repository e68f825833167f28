//! Keys that the gateway fetches from a mock on loopback, and secrets that handshakes offer.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Sender, channel};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use crate::support::Folder;
use crate::support::gateway::Gateway;

/// It gives each connection the next answer that the test has sent.
fn publisher() -> (String, Sender<String>) {
    let (listener, (answers, next)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), channel::<String>());
    let url = format!("http://{}/keys", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (body, mut stream) in next.iter().zip(listener.incoming().flatten()) {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())
                .unwrap();
        }
    });
    (url, answers)
}

#[test]
fn a_token_is_checked_with_a_fetched_key_and_its_claims_are_passed_on() {
    let ((url, answers), key) =
        (publisher(), rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let folder = Folder::new();
    folder.write("private.pem", key.serialize_pem()).write(
        "etc/acme.toml",
        format!(
            "version = 1\nname = 'acme'\nkind = 'webhook'\nalgorithm = 'ecdsa-p256-sha256'
            token = {{ header = 'Authorization', prefix = 'Bearer ' }}
            key_id = {{ token_header = 'kid' }}
            timestamp = {{ claim = 'iat', unit = 's' }}
            body_digest = {{ claim = 'hash', hash = 'sha256', encoding = 'hex' }}
            published_keys = {{ url = '{url}' }}"
        ),
    );
    let route = |path, more| format!("[[route]]\npath = '{path}'\nscheme = 'acme.toml'\n{more}\n");
    let routes = route("/broken", "keys = 'published'")
        + &route("/hook", "inbox = true\nkeys = [{ published = true, tier = 'gold' }]");
    let gateway = Gateway::start_in(folder, &format!("tiers.gold = '9/s'\n{routes}"));
    let send = |path| {
        let options = "--scheme etc/acme.toml --key-id k1 --secret-file private.pem";
        gateway.outcome(gateway.sign(options, path, "{}"))
    };
    answers.send("<html>".into()).unwrap();
    assert_eq!(send("/broken"), "503 key-lookup-failed");

    let [x, y] = [1..33, 33..65].map(|at| BASE64_URL_SAFE_NO_PAD.encode(&key.public_key_raw()[at]));
    let jwk = json!({ "kid": "k1", "kty": "EC", "crv": "P-256", "x": x, "y": y });
    answers.send(json!({ "keys": [jwk] }).to_string()).unwrap();
    assert_eq!(send("/hook"), "200");
    let seen = gateway.upstream.next();
    let claims = BASE64_STANDARD.decode(seen.header("waxseal-claims").unwrap()).unwrap();
    assert!(serde_json::from_slice::<Value>(&claims).unwrap()["iat"].is_number());
    assert_eq!(seen.header("waxseal-tier").unwrap(), "gold");
}

#[test]
fn the_first_secret_that_is_offered_is_saved() {
    let gateway = Gateway::start(
        "[[route]]\npath = '/hook'\nscheme = 'asana'\nkeys = [{ secret_env = 'SECRET' }]
        offered_secret_file = 'offered'",
    );
    for offer in ["first", "second"] {
        let answer = gateway
            .ask(format!("POST /hook HTTP/1.1\r\nHost: a\r\nX-Hook-Secret: {offer}\r\n\r\n"));
        assert_eq!(answer.header("x-hook-secret").unwrap(), offer);
    }
    assert_eq!(std::fs::read(gateway.folder.path().join("etc/offered")).unwrap(), b"first");
    assert_eq!(gateway.upstream.count(), 0);
}

#[test]
fn settings_that_cannot_work_are_named() {
    let folder = Folder::new();
    for (route, status, text) in [
        ("'paypal'\nkeys = 'published'", 2, "`webhook_id`"),
        ("'stripe'\nkeys = 'published'", 2, "names no place where its keys are published"),
        (
            "'sns'\nkeys = 'published'\nparams.topic_arn = ['arn:a', 'orders']",
            2,
            "begin with `arn:`",
        ),
        ("'Pub/Sub'\nkeys = 'published'", 2, "`audience`"),
        ("'plaid'\nkeys = 'published'", 2, "`allow = \"any-receiver\"`"),
        ("'plaid'\nkeys = 'published'\nallow = 'any-receiver'", 2, "`client_id`"),
        ("'fireblocks'\nkeys = 'published'", 2, "`params = { workspace_id = "),
        (
            "'web-bot-auth'\nkeys = [{ published = true, id = 'http://bot.example' }]",
            2,
            "is not like",
        ),
        ("'web-bot-auth'\nkeys = [{ published = true, id = 'bot.example', rate = '9/s' }]", 0, ""),
    ] {
        let top = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'";
        folder.write("a.toml", format!("{top}\n[[route]]\npath = '/a'\nscheme = {route}"));
        folder.run("serve --check --config a.toml", "").says(status, text);
    }
}
