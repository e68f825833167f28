//! `serve --check`.

use crate::support::tls::Identity;
use crate::support::{Folder, Run, SECRET, finish};

pub const TOP: &str = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:3000'\n";

pub fn check(file: impl AsRef<[u8]>) -> Run {
    let folder = Folder::new();
    folder.write("gateway.toml", file).write("old.key", SECRET);
    let identity = Identity::new();
    folder.write("fullchain.pem", identity.cert).write("privkey.pem", identity.key);
    let mut command = folder.waxseal("serve --check --config gateway.toml");
    let secrets = ["APP_1_SECRET", "APP_TOKEN", "OXPAY_KEY", "PLAID_SECRET", "STRIPE_SECRET"];
    command
        .envs(secrets.map(|it| (it, SECRET)))
        .env("WAXSEAL_MASTER_KEY", crate::support::MASTER_KEY);
    finish(&mut command, b"")
}

fn documented_files() -> Vec<String> {
    let blocks = include_str!("../../../docs/gateway.md").split("```toml\n").skip(1);
    let files = blocks.filter_map(|block| block.split("```").next());
    let whole = |file: &str| format!("{}{file}", if file.starts_with("listen") { "" } else { TOP });
    let files: Vec<String> = files.map(whole).collect();
    assert!(files.len() >= 2);
    files
}

#[test]
fn the_documented_files_load_with_any_line_ending_and_a_byte_order_mark() {
    for file in documented_files() {
        let verdict = check(&file).says(0, "is valid").out;
        check(format!("\u{feff}version = 1\n{file}").replace('\n', "\r\n")).says(0, &verdict);
    }
}

#[test]
fn a_size_may_be_spelt_as_in_a_scheme_file() {
    let route = "[[route]]\npath = '/'\nscheme = 'github'\nkeys = { secret_env = 'SECRET' }";
    let with_size = |size: &str| check(format!("{TOP}{route}\nmax_body = '{size}'"));
    for size in ["2048.0 bytes", "1.50000000000000000000000m", "2,048", "2 megabytes"] {
        with_size(size).says(0, "is valid");
    }
    with_size("1,5MB").says(2, "`max_body` must be a size");
}

#[test]
fn a_file_in_a_markdown_fence_is_read_and_keeps_its_line_numbers() {
    let file = &documented_files()[0];
    check(format!("```toml\r\n{file}```\r\n")).says(0, "is valid");
    check(format!("~~~toml\n{file}~~~\n")).says(0, "is valid");
    check(format!("\n```\n{TOP}windw = 1\n```")).says(2, "line 5: unknown field");
    check(format!("Save this:\n```toml\n{file}```\n")).says(2, "Markdown fence");
    check(format!("{file}```\n")).says(2, "Markdown fence");
}

#[test]
fn a_damaged_file_loads_or_fails_with_a_line_number() {
    const PIECES: [&str; 14] = [
        "",
        "\"",
        "\n",
        "[",
        "]",
        "{",
        "=",
        "é",
        "\0",
        "0",
        "-1",
        "1e999",
        "99999999999999999999",
        "[]",
    ];
    let (files, mut random) = (documented_files(), fastrand::Rng::with_seed(1));
    for _ in 0..150 {
        let mut file = random.choice(&files).unwrap().clone().into_bytes();
        let from = random.usize(..file.len());
        let to = file.len().min(from + random.usize(..12));
        file.splice(from..to, random.choice(PIECES).unwrap().bytes());
        let run = check(&file);
        if !run.out.contains("is valid") {
            run.says(2, "gateway.toml: line ");
        }
    }
}

#[test]
fn an_error_in_a_route_has_its_line() {
    // These two are valid only together, and must not be blamed for another field's error.
    const SMALL_BUFFERS: &str = "max_body = 64\nmax_buffered = 64\n";
    const SLOW: &str = "{ rate = '1/day', burst = 4000 }";
    let with_key = |more: &str| format!("keys = [{{ secret_env = 'SECRET' }}]\n{more}");
    let second =
        |entry: &str| format!("keys = [\n{{ id = 'a', secret_env = 'SECRET' }},\n{entry},\n]");
    for (lines, cause) in [
        (with_key("windw = '5s'"), "line 7: unknown field \"windw\"; did you mean `window`?"),
        (with_key("window = 300"), "line 7: `window` must be a time"),
        (with_key("unsigned = '10/week'"), "line 7: `unsigned` must be a rate"),
        (with_key("unsigned_total = '1/s'"), "line 7: `unsigned_total` needs `unsigned`"),
        (with_key("public_url = 'shop.example'"), "line 7: the public URL"),
        (with_key("max_buffered = '1KiB'"), "line 7: the cap on all buffered bytes"),
        (with_key("max_body = '1GiB'"), "line 7: the cap on all buffered bytes"),
        (with_key("max_body = '9MB'\n[limits]\nmax_buffered = '8MB'"), "`limits.max_buffered`"),
        (with_key("lease = '1h'"), "line 7: the longest lease is shorter"),
        (with_key(&format!("{SMALL_BUFFERS}signed_rate = {SLOW}")), "line 9: tier \"signed\""),
        (with_key(&format!("{SMALL_BUFFERS}unsigned = {SLOW}")), "line 9: tier \"unsigned\""),
        (with_key(&format!("{SMALL_BUFFERS}diagnose = {SLOW}")), "line 9: the burst would take"),
        (with_key("envelope = 'hashdti'"), "line 7: unknown envelope \"hashdti\"; did you mean"),
        (with_key("upstream = { timeout = '1s' }"), "line 7: this `upstream` needs `url`"),
        (with_key("unsigned = { burst = 1 }"), "line 7: this `unsigned` needs `rate`"),
        (with_key("upstream = ['http://a.example']"), "line 7: `upstream` must be a URL"),
        (with_key("allow = ['unsigned-qeury']"), "line 7: unknown opt-in"),
        (with_key("report_only = 'yes'"), "line 7: `report_only` must be true or false"),
        (with_key("redis = 'redis://127.0.0.1'"), "line 7: `redis` is not a field of `route`"),
        (with_key("open = true"), "line 5: `scheme` must be left out of an open route"),
        (with_key("[[route]]\npath = '/API/'"), "line 8: an earlier route has this path"),
        (with_key("[[route]]\npath = '/b/*'"), "line 8: `path` is a prefix"),
        (with_key("[[route]]\npath = '/b'"), "line 7: this route needs a `scheme`"),
        ("keys = []".to_owned(), "line 6: `keys` is empty"),
        (second("{ id = 'b', secret_env = 'UNSET' }"), "line 8: environment variable UNSET"),
        (second(&format!("{{ secret = '{SECRET}' }}")), "line 8: a secret does not belong"),
        (second(&format!("{{ secret_env = {SECRET} }}")), "line 8: this is not TOML"),
        (second("{ secret_env = 'SECRET' }"), "line 6: give every key an `id`"),
        (second("{ id = 'b', secret_env = 'SECRET', tier = 'x' }"), "line 8: unknown tier"),
        (second("{ id = 'b', secret_file = 'old.key', algorithm = 'md5' }"), "line 8: key \"b\""),
        (second("{ id = 'b', secret_env = 'SECRET', expires = 2030-01-01 }"), "line 8: `expires`"),
    ] {
        check(format!("{TOP}[[route]]\npath = '/api'\nscheme = 'hashdit'\n{lines}")).says(2, cause);
    }
}

#[test]
fn one_run_reports_the_errors_of_all_parts() {
    let file = format!(
        "listen = '8080'\nupstream = 'http://127.0.0.1/app'\nredis = 'http://:{SECRET}@127.0.0.1'\n\
         trusted_proxies = ['10.0.0.0/33']\n[tiers]\ngold = '0/s'\n\
         [[route]]\npath = '/a'\nscheme = 'strpie'\n\
         [[route]]\npath = '/b'\nscheme = 'twilio'\nkeys = [{{ secret_env = 'SECRET' }}]"
    );
    let run = check(file).says(2, "`stripe`").says(2, "set `public_url`");
    let lines = run.err.lines().map(|line| line.split("line ").nth(1)?.split(':').next());
    assert_eq!(lines.flatten().collect::<Vec<_>>(), ["1", "2", "3", "4", "6", "9", "12"]);
}

#[test]
fn a_file_that_is_not_a_gateway_file_is_refused_with_the_cause() {
    check("").says(2, "the file needs `listen`").says(2, "needs a `[[route]]`");
    check("version = 2\nfuture = true").says(2, "line 1: `version` must be 1");
    check(b"# ok\n# \xe9\n").says(2, "line 2: this is not UTF-8");
    check(format!("{TOP}[tiers]\nredis = 'redis://:{SECRET}@127.0.0.1'"))
        .says(2, "line 4: `redis` must be above");
    check("listen = “127.0.0.1:0”").says(2, "curly quotes");
}

/// `finish` asserts that standard error does not contain the secret.
#[test]
fn a_secret_in_place_of_another_type_is_not_quoted() {
    let route = "[[route]]\npath = '/'\nscheme = 'stripe'";
    let places = [
        "version = VALUE",
        "route = VALUE",
        "tiers = VALUE",
        "tiers.gold = VALUE",
        "limits = VALUE",
        "limits.threads = VALUE",
        "log.requests = VALUE",
        "redis = VALUE",
        "redis = { url = 'redis://127.0.0.1', cluster = VALUE }",
        "trusted_proxies = VALUE",
        &format!("{route}\nkeys = VALUE"),
        &format!("{route}\nparams = VALUE"),
        &format!("{route}\nwindow = VALUE"),
        &format!("{route}\nkeys = {{ secret_env = 'SECRET', expires = VALUE }}"),
    ];
    for place in places {
        for value in [format!("'{SECRET}'"), format!("['{SECRET}']")] {
            let line = format!("line {}: ", 2 + place.lines().count());
            check(format!("{TOP}{}", place.replace("VALUE", &value))).says(2, &line);
        }
    }
}
