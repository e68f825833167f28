//! The database's URL and files, and what reaches the log.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use test_postgres_server::PostgresServer;

use crate::support::gateway::{Gateway, HOOK, OPEN, Process};
use crate::support::wire::{Wire, get, with_headers};
use crate::support::{Folder, Run};

fn with_database(url: &str, command: &str) -> Run {
    let folder = Folder::new();
    folder.write(
        "a.toml",
        format!(
            "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\ndatabase = '{url}'\n{HOOK}"
        ),
    );
    let run = folder.run(&format!("{command} --config a.toml"), "");
    assert!(!run.err.contains("hunter"), "{}", run.err);
    run
}

#[test]
fn each_parameter_of_the_databases_url_is_obeyed_or_named() {
    for (query, status, text) in [
        ("schema=hooks", 2, "the parameter `schema` in the `database` URL is not supported"),
        ("channel_binding=require", 2, "`channel_binding`"),
        ("sslmod=verify-full", 2, "`sslmod`"),
        ("sslmode=always", 2, "`sslmode` in the `database` URL must be disable"),
        ("port=first", 2, "`port`"),
        (
            "pgbouncer=true&connect_timeout=5",
            0,
            "`connect_timeout` in the `database` URL has no effect",
        ),
        ("sslmode=no-verify&schema=public&options=-csearch_path%3Dhooks", 0, "is valid"),
    ] {
        with_database(&format!("postgres://app:hunter2@127.0.0.1:1/shop?{query}"), "serve --check")
            .says(status, text);
    }
    with_database("postgres://app:12?hunter2@127.0.0.1:1/shop", "serve --check")
        .says(2, "percent-encoded");
    with_database("sqlite://a.db?journal=off", "serve --check").says(2, "`journal`");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_host_that_is_not_local_needs_tls_unless_the_url_says_otherwise() {
    let server = PostgresServer::start("");
    // This spelling is resolved to loopback, but only by the system.
    let far = server.url().replace("127.0.0.1", "127.1");
    with_database(&far, "inbox list").says(2, "no verified TLS connection");
    with_database(&format!("{}?sslmode=no-verify", server.url()), "inbox list")
        .says(2, "does not support TLS");
    for url in [format!("{far}?sslmode=disable"), format!("{far}?sslmode=prefer"), server.url()] {
        with_database(&url, "inbox list").says(0, "");
    }
}

#[test]
fn a_file_that_was_made_beforehand_is_closed_to_others() {
    for mode in [0o644, 0o640] {
        let folder = Folder::new();
        let file = folder.write("etc/waxseal.db", "").path().join("etc/waxseal.db");
        std::fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
        let _gateway = Gateway::start_in(folder, &format!("{HOOK}inbox = true"));
        for ending in ["db", "db-wal", "db-shm"] {
            assert_eq!(
                file.with_extension(ending).metadata().unwrap().permissions().mode() & 0o777,
                0o600
            );
        }
    }
}

#[test]
fn a_head_over_the_limit_is_refused_however_it_arrives() {
    let gateway = Gateway::start(OPEN);
    let with_header = |bytes| get("/health", &[&format!("X-Filler: {}", "a".repeat(bytes))]);
    for address in [&gateway.address, &gateway.admin_address] {
        for bytes in [66_000, 100_000] {
            let mut client = Wire::to(address);
            client.send_until_blocked(with_header(bytes));
            assert_eq!(client.head().unwrap().outcome(), "431", "{bytes}");
        }
        assert_eq!(Wire::to(address).send(with_header(60_000)).message().outcome(), "200");
    }
}

#[test]
fn variables_are_read_in_every_string() {
    let settings = "tiers = { basic = '${RATE:-5/s}' }\n\
        [[route]]\npath = '${HOOK_PATH}'\nscheme = 'hashdit'\nparams = { alg = '${ALG}' }\n\
        keys = [{ id = '$KEY_ID', secret_env = 'SECRET', tier = 'basic', scopes = ['a$b'] }]\n";
    let variables = "export HOOK_PATH=/api ALG=hmac-sha512 KEY_ID=app-1";
    let gateway = Gateway::start_after(
        variables,
        Folder::new(),
        &format!("database = 'sqlite://a.db'\n{settings}"),
    );
    let call =
        gateway.sign("--scheme hashdit --param alg=hmac-sha512 --key-id app-1", "/api", "{}");
    assert_eq!(gateway.outcome(call), "200");
    assert_eq!(gateway.upstream.next().header("waxseal-scopes").unwrap(), "a$b");

    let run = |words: &str| gateway.folder.run(&format!("{words} --config etc/gateway.toml"), "");
    run("inbox list").says(0, "");
    let paypal = "[[route]]\npath = '/paypal'\nscheme = 'paypal'\nkeys = 'published'\nparams = { webhook_id = '${PAYPAL_WEBHOOK_ID}' }";
    gateway.folder.write(
        "etc/gateway.toml",
        format!("listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\n{paypal}"),
    );
    run("serve --check").says(2, "line 7: environment variable PAYPAL_WEBHOOK_ID");
    run("serve --check --no-secrets").says(0, "PAYPAL_WEBHOOK_ID");
}

#[test]
fn other_credentials_reach_the_upstream_and_are_hidden_from_people() {
    let gateway = Gateway::start(&format!("{HOOK}allow = 'unsigned-query'\ninbox = true"));
    let run =
        |words: &str| gateway.folder.run(&format!("inbox {words} --config etc/gateway.toml"), "");
    let verify = |shown: Run| {
        gateway
            .folder
            .run("verify --scheme stripe --secret-env SECRET --allow unsigned-query -", shown.bytes)
    };
    for (body, has_password) in
        [(r#"{"id":"a"}"#, false), (r#"{"id":"b","password":"private-3"}"#, true)]
    {
        let delivery =
            gateway.sign("--scheme stripe", "/hook?token=private-1&page=2&code=private-4", body);
        assert_eq!(gateway.outcome(with_headers(&delivery, &["X-Api-Key: private-2"])), "200");
        let seen = gateway.upstream.next();
        assert!(
            seen.line.contains("token=private-1")
                && seen.header("x-api-key").unwrap() == "private-2"
        );

        let id = seen.header("waxseal-delivery-id").unwrap();
        let shown = run(&format!("show {id}"))
            .says(0, "/hook?token=[hidden]&page=2")
            .says(0, "--show-secrets");
        let encoded = run(&format!("show {id} --json")).json()["request_b64"].clone();
        assert_eq!(encoded, BASE64_STANDARD.encode(&shown.bytes));
        assert!(!shown.out.contains("private"), "{}", shown.out);
        if has_password {
            verify(run(&format!("show {id} --show-secrets")).says(0, "private-3"))
                .says(0, "accepted");
        } else {
            verify(shown).says(0, "accepted");
        }
    }
}

#[test]
fn no_line_of_the_log_has_a_control_character_or_an_issued_secret() {
    let issued = format!("wxsealsk{}", "5a".repeat(32));
    for format in ["json", "text"] {
        let folder = Folder::new();
        let settings = format!(
            "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\nlog = {{ format = '{format}' }}\n{HOOK}diagnose = '9/s'"
        );
        let mut command = folder.write("a.toml", settings).waxseal("serve --config a.toml");
        let mut gateway = Process(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut lines =
            BufReader::new(gateway.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let listening = lines.find(|line| line.contains("listening")).unwrap();
        let port = listening.split("127.0.0.1:").nth(1).unwrap().split(['"', ' ']).next().unwrap();

        let signed = folder
            .run("sign --scheme stripe --secret-env OTHER_SECRET POST http://shop/hook", "")
            .out;
        let request =
            signed.replacen("/hook", &format!("/hook/\u{202e}\u{9b}\u{200f}/{issued}"), 1);
        assert_eq!(
            Wire::to(&format!("127.0.0.1:{port}")).send(request).message().outcome(),
            "401 bad-signature"
        );
        // One line is the refusal's, and one its diagnosis's.
        for line in lines.filter(|line| line.contains("/hook/")).take(2) {
            assert!(line.is_ascii() && line.contains("202e") && !line.contains("5a5a"), "{line}");
        }
    }
}
