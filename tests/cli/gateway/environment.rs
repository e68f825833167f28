//! What the file takes from its surroundings: variables, secret files and Unix sockets.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use super::config::TOP;
use crate::support::gateway::{Gateway, HOOK, OPEN};
use crate::support::upstream::OK;
use crate::support::{Folder, OTHER_SECRET, SECRET, finish};

fn check(file: &str, options: &str, variables: &[(&str, &str)]) -> crate::support::Run {
    let folder = Folder::new();
    folder.write("g.toml", file).write("run/key", SECRET).write("$odd.key", SECRET);
    finish(
        folder
            .waxseal(&format!("serve --config g.toml --check {options}"))
            .envs(variables.iter().copied()),
        b"",
    )
}

#[test]
fn an_upstream_is_reached_on_a_unix_socket_in_each_spelling() {
    for url in [
        "unix:app.sock",
        "unix://$SOCKETS/app.sock",
        "unix/${SOCKETS}/app.sock",
        "http://unix:${SOCKETS}/app.sock:/",
    ] {
        let gateway = Gateway::start_after(
            "export SOCKETS=$PWD/etc",
            Folder::new(),
            &format!("upstream = '{url}'{OPEN}"),
        );
        assert_eq!(gateway.outcome("GET / HTTP/1.0\r\n\r\n"), "502 upstream-unreachable");
        assert!(
            gateway.logged("failed")["cause"]
                .as_str()
                .unwrap()
                .contains("etc/app.sock: No such file")
        );
        let listener = UnixListener::bind(gateway.folder.path().join("etc/app.sock")).unwrap();
        let mut client = gateway.connect();
        client.send("GET /a HTTP/1.0\r\n\r\n");
        let mut stream = listener.accept().unwrap().0;
        let head: Vec<_> = BufReader::new(&stream)
            .lines()
            .map_while(Result::ok)
            .take_while(|it| !it.is_empty())
            .collect();
        assert!(
            head[0] == "GET /a HTTP/1.1" && head.contains(&"host: localhost".into()),
            "{head:?}"
        );
        stream.write_all(OK.as_bytes()).unwrap();
        assert_eq!(client.message().text(), "ok");
    }
    check(
        &format!("listen = '127.0.0.1:0'\nupstream = 'unix:/{}'{OPEN}", "a".repeat(200)),
        "",
        &[],
    )
    .says(2, "too long");
    let with_path = format!("listen = '127.0.0.1:0'\nupstream = 'http://unix:/a.sock:/api'{OPEN}");
    check(&with_path, "", &[]).says(2, "with no path");
}

#[test]
fn addresses_and_paths_come_from_variables_and_a_missing_one_is_named() {
    let file = "listen = '${HOST:-127.0.0.1}:$PORT'\nupstream = '${APP}'\nredis = 'redis://${CACHE}'\n[[route]]\npath = '/'\nscheme = 'github'\n\
                keys = [{ secret_file = '$CREDENTIALS_DIRECTORY/key' }, { secret_file = '$odd.key' }]";
    let variables = [
        ("PORT", "0"),
        ("APP", "http://127.0.0.1:3000"),
        ("CACHE", "127.0.0.1"),
        ("CREDENTIALS_DIRECTORY", "run"),
    ];
    check(file, "", &variables).says(0, "is valid");
    for (at, line) in [1, 2, 3, 7].into_iter().enumerate() {
        let mut others = variables.to_vec();
        let (name, _) = others.remove(at);
        check(file, "", &others)
            .says(2, &format!("line {line}: "))
            .says(2, &format!("{name}: it is not set"));
    }
}

#[test]
fn a_secret_that_is_given_in_place_of_its_files_name_is_not_quoted() {
    let pem = "-----BEGIN PRIVATE KEY-----\nprivate/a\n-----END PRIVATE KEY-----";
    let variables = [("PEM", pem), ("SHORT", "private/a"), ("DB_FILE", "postgres://a:private@b/c")];
    for fields in [
        "tls = { cert_file = 'run/key', key_file = '${PEM}' }".into(),
        format!("tls = {{ cert_file = 'run/key', key_file = {pem:?} }}"),
        "redis = { url = 'rediss://a', client_cert_file = 'run/key', client_key_file = '$PEM' }"
            .into(),
        "database.url_env = 'DB'".into(),
        "[[route]]\npath = '/a'\nscheme = 'github'\nkeys.secret_file = '${SHORT}'".into(),
        format!("[[route]]\npath = '/a'\nscheme = 'github'\nkeys.secret_file = {pem:?}"),
    ] {
        let run = check(&format!("{TOP}{fields}{OPEN}"), "", &variables).says(2, "and not ");
        assert!(!run.err.contains("private"), "{}", run.err);
    }
}

#[test]
fn a_password_keeps_its_dollar_signs_and_an_empty_variable_counts_as_not_set() {
    let variables = [("CACHE", "127.0.0.1"), ("EMPTY", ""), ("EMPTY_FILE", "run/key")];
    for url in ["redis://:a$UNSET$$@${CACHE}", "redis://:a${bc}d@a", "redis://a:${EMPTY:-6379}"] {
        let file = format!("{TOP}redis = '{url}'{}", HOOK.replace("SECRET", "EMPTY"));
        check(&file, "", &variables).says(0, "is valid");
    }
    let file =
        format!("{TOP}redis = 'redis://:${{PASSWORD}}@a'\ndatabase = '${{DATABASE_URL}}'{OPEN}");
    check(&file, "", &[]).says(2, "DATABASE_URL: it is not set");
    check(&file, "--no-secrets", &[]).says(0, "is valid");
}

#[test]
fn a_variable_that_is_not_set_is_read_from_the_file_that_its_twin_names_and_again_at_a_reload() {
    let folder = Folder::new();
    folder.write("key", format!("{OTHER_SECRET}\n")).write("url", "\u{feff}sqlite://a.db\r\n");
    let settings = format!("database.url_env = 'DB'\n{}", HOOK.replace("SECRET", "KEY"));
    let gateway = Gateway::start_after("export KEY_FILE=key DB_FILE=url", folder, &settings);
    assert!(gateway.folder.path().join("etc/a.db").exists());
    assert_eq!(gateway.outcome(gateway.delivery()), "401 bad-signature");
    gateway.folder.write("key", SECRET);
    gateway.reload(&settings);
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(gateway.delivery()), "200");
}

#[test]
fn a_check_without_secrets_needs_none_and_still_finds_every_other_mistake() {
    let file = r#"listen = "127.0.0.1:0"
        admin_listen = "127.0.0.1:0"
        upstream = "http://127.0.0.1:3000"
        admin_token_env = "A"
        console = { token_env = "B" }
        master_key_env = "C"
        database = { url_env = "D" }
        redis = { url_env = "E" }
        tls = { cert_file = "none.pem", key_file = "${F}/none.pem" }
        tiers.gold = "5/s"
        route = [
            { path = "/a", scheme = "discord", keys = [{ secret_file = "${F}/a" }], inbox = true },
            { path = "/b", scheme = "okx", keys = [{ id = "b", secret_env = "G", passphrase_env = "H", tier = "gold" }] },
            { path = "/c", scheme = "recommended", keys = "database" },
            { path = "/d", scheme = "plaid", allow = "any-receiver", params = { client_id = "d" }, keys = [{ published = true, secret_env = "I" }] },
        ]"#;
    check(file, "--no-secrets", &[]).says(0, "4 routes; its secrets were not checked");
    check(file, "", &[]).says(2, "`--no-secrets` checks only that");
    for (from, to, error) in [
        ("\"gold\" }", "\"glod\" }", "unknown tier"),
        ("\"okx\"", "\"twilio\"", "set `public_url`"),
        ("params = { client_id = \"d\" },", "", "set it in `params`"),
        ("secret_file = \"${F}/a\"", "", "needs `secret_env` or `secret_file`"),
        (", key_file = \"${F}/none.pem\"", "", "needs `key_file`"),
        ("admin_listen", "# ", "`console` needs `admin_listen`"),
    ] {
        check(&file.replace(from, to), "--no-secrets", &[]).says(2, error);
    }
    Folder::new().run("serve --config g.toml --no-secrets", "").says(2, "--check");
}

#[test]
fn no_scheme_needs_its_secret_for_a_check_without_secrets() {
    let route = |name| {
        format!(
            "[[route]]\npath = '/{name}'\nscheme = '{name}'\npublic_url = 'https://shop.example'\nkeys.secret_env = 'UNSET'\nanswer_handshakes = true\nallow = 'any-receiver'\n"
        )
    };
    let routes: String = waxseal::schemes::names().map(route).collect();
    let run = check(
        &format!("listen = '127.0.0.1:0'\nupstream = 'unix:a'\n{routes}"),
        "--no-secrets",
        &[],
    );
    let is_expected = |line: &&str| line.contains("`params`") || line.contains("handshake");
    assert_eq!(run.err.lines().filter(|line| !is_expected(line)).collect::<Vec<_>>(), [""; 0]);
    assert!(!run.err.contains("passphrase"), "{}", run.err);
}
