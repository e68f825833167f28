//! The database's URL and files, and what reaches the log.

use std::os::unix::fs::PermissionsExt;

use test_postgres_server::PostgresServer;

use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::wire::{Wire, get};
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
