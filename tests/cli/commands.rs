//! `schemes`, `verify`, `sign` and `completions`.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::{Folder, PASSPHRASE, SECRET, assert_no_secret, finish, github_header};

const STRIPE: &str = "--scheme stripe --secret-env SECRET";

#[test]
fn schemes_lists_names_and_prints_a_definition_that_loads() {
    let folder = Folder::new();
    let list = folder.run("schemes", "").says(0, "Stripe").out;
    let names: Vec<&str> = list.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(names, waxseal::schemes::names().collect::<Vec<_>>());

    folder.write("own.toml", folder.run("schemes stripe", "").out);
    let signed = folder.run(&format!("sign {STRIPE} POST https://shop.example/"), "").out;
    folder.run("verify --scheme own.toml --secret-env SECRET -", signed).says(0, "accepted");
}

#[test]
fn schemes_says_what_a_senders_scheme_or_a_file_leaves_open() {
    let folder = Folder::new();
    folder
        .run("schemes SNS --coverage", "")
        .says(0, "scheme: aws-sns\n")
        .says(0, "needs: `topic_arn`");
    folder.write("own.toml", folder.run("schemes github", "").out.replace("\"github\"", "'mine'"));
    let run = folder.run("schemes own.toml --coverage", "").says(0, "scheme: mine\n");
    run.says(0, "signed: body\nunsigned: method, host, path, query\n");
}

#[test]
fn verify_needs_no_receiver_and_says_when_it_has_none() {
    let folder = Folder::new();
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let public = BASE64_STANDARD.encode(rcgen::PublicKeyData::subject_public_key_info(&pair));
    folder.write("private.pem", pair.serialize_pem()).write("public", public);
    let sign = |body: &str| {
        folder.write("body", body);
        let options = "--scheme circle --secret-file private.pem --key-id k --body body";
        folder.run(&format!("sign {options} POST https://shop.example/"), "").says(0, "").out
    };
    let verify = |more: &str, capture: &str| {
        folder.run(&format!("verify --scheme circle --secret-file public {more}-"), capture)
    };
    let event = sign(r#"{"subscriptionId":"ours"}"#);
    verify("", &event).says(0, "No receiver is named").says(0, "`subscription_id`");
    let named = verify("--param subscription_id=ours ", &event).says(0, "accepted");
    assert!(!named.out.contains("receiver"), "{}", named.out);
    verify("--param subscription_id=theirs ", &event).says(1, "wrong-scope");
    let test = sign(r#"{"notificationType":"webhooks.test"}"#);
    verify("--param subscription_id=ours ", &test).says(0, "the sender's test");
}

#[test]
fn an_error_in_the_options_is_named() {
    let folder = Folder::new();
    folder.write("empty", "").write("bad.toml", "version = 1\nnmae = 'x'\n");
    for (options, cause) in [
        ("--scheme strpie --secret-env SECRET", "did you mean `stripe`"),
        ("--scheme bad.toml --secret-env SECRET", "line 2"),
        ("--scheme stripe", "--secret-env"),
        ("--scheme stripe --secret-env NO_SUCH_NAME", "NO_SUCH_NAME: it is not set"),
        (&format!("--scheme stripe --secret-env {SECRET}"), "not the secret itself"),
        (&format!("--scheme stripe --secret={SECRET}"), "unexpected argument"),
        (&format!("--scheme stripe --secret-file {SECRET}"), "not the secret itself"),
        ("--scheme stripe --secret-file empty", "empty"),
        ("--scheme twilio --secret-env SECRET", "--public-url"),
        ("--scheme okx --secret-env SECRET", "--passphrase-env"),
        ("--scheme aws-sigv4 --secret-env SECRET", "--param"),
        ("--scheme stripe --secret-env SECRET --param region", "NAME=VALUE"),
        ("--scheme stripe --secret-env SECRET --allow unsigned-qeury", "`unsigned-query`"),
    ] {
        folder.run(&format!("verify {options} -"), "GET / HTTP/1.1\n\n").says(2, cause);
    }
    let failed = folder.run(&format!("verify {STRIPE} --json missing.http"), "").says(2, "missing");
    assert_eq!(failed.json()["verdict"], "error");
}

#[test]
fn sign_refuses_what_it_could_not_send_as_signed() {
    let folder = Folder::new();
    for (arguments, cause) in [
        ("POST /hook", "must begin with https://"),
        ("POST https://shop.example/é", "percent-encode"),
        (&format!("POST https://me:{SECRET}@shop.example/"), "user name or password"),
        ("https://shop.example/ POST", "method and then the URL"),
        ("POST https://shop.example/ -H Content-Length:3", "cannot set content-length"),
    ] {
        folder.run(&format!("sign {STRIPE} {arguments}"), "").says(2, cause);
    }
}

#[test]
fn what_sign_prints_verify_accepts() {
    let folder = Folder::new();
    // Valid as text, hex and base64. An editor's byte-order mark and line ending are dropped.
    folder.write("key", format!("\u{feff}{}\r\n", "0123abcd".repeat(8)));
    folder.write("json", r#"{"id":"1"}"#).write("form", "a=1&b=2");
    for (scheme, body) in [
        ("hashdit", "json"),
        ("0xpay-webhook", "json"),
        ("binance", "form"),
        ("twilio", "form"),
        ("square", "json"),
        ("okx", "json"),
        ("gitlab", "json"),
        ("svix", "json"),
        ("rfc9421", "json"),
        ("cavage --param dialect=kong", "json"),
        ("aws-sigv4 --param region=eu-west-1 --param service=s3", "json"),
    ] {
        let options = format!("--scheme {scheme} --secret-file key --passphrase-env PASSPHRASE");
        for url in ["https://shop.example/a/b", "http://shop.example:8080"] {
            let sign = format!("sign {options} --key-id app-1 POST {url} --body {body}");
            let signed = folder.run(&sign, "").says(0, "HTTP/1.1").bytes;
            folder.run(&format!("verify {options} -"), &signed).says(0, "accepted");
        }
    }
}

#[test]
fn a_key_id_is_checked_only_if_it_is_given() {
    let (folder, options) = (Folder::new(), "--scheme hashdit --secret-env SECRET");
    let signed =
        folder.run(&format!("sign {options} --key-id a GET https://shop.example/"), "").out;
    folder.run(&format!("verify {options} -"), &signed).says(0, "accepted");
    folder.run(&format!("verify {options} --key-id b -"), &signed).says(1, "No key has the id");
}

#[test]
fn a_refusal_comes_with_its_diagnosis() {
    let folder = Folder::new();
    let request = format!("POST / HTTP/1.1\n{}\n\n{{\"a\": 1}}", github_header(r#"{"a":1}"#));
    let verify = |more| folder.run(&format!("verify --scheme github {more} -"), &request);
    let report = verify("--secret-env SECRET --json").says(1, "").json();
    assert_eq!((&report["verdict"], &report["code"]), (&"refused".into(), &"bad-signature".into()));
    let mistake = &report["diagnosis"]["mistakes"][0];
    assert_eq!(mistake["code"], "body-reserialised");
    verify("--secret-env SECRET").says(1, mistake["text"].as_str().unwrap());

    let unexplained = verify("--secret-env OTHER_SECRET").says(1, "secret is probably wrong");
    assert_no_secret(&unexplained.out);
}

#[test]
fn a_stale_request_is_also_checked_at_its_own_time() {
    let folder = Folder::new();
    let sign = format!("sign {STRIPE} --now-ms 1500000000000 POST https://shop.example/");
    let signed = folder.run(&sign, "").out;
    let verify = |options: &str| folder.run(&format!("verify {options} -"), &signed);
    verify(STRIPE).says(1, "stale-timestamp").says(1, "right: with `--now-ms 1500000000000`");
    verify(&format!("{STRIPE} --now-ms 1500000000000")).says(0, "accepted");
    verify(&format!("{STRIPE} --now-ms {}", u64::MAX)).says(1, "stale-timestamp");
    let wrong = verify("--scheme stripe --secret-env OTHER_SECRET --json").json();
    assert_eq!(wrong["when_fresh"]["code"], "bad-signature");
}

#[test]
fn output_to_a_pipe_holds_no_escape_sequence() {
    let request = format!("POST / HTTP/1.1\n{}\n\n\x1b[2J\u{9b}\u{202e}", github_header("other"));
    for arguments in ["-", "--json -", "\x1b[2J.http"] {
        let words = format!("verify --scheme github --secret-env SECRET {arguments}");
        let run = Folder::new().run(&words, &request);
        let said = run.out + &run.err;
        assert!(said.contains("[2J") && !said.contains(['\x1b', '\u{9b}', '\u{202e}']), "{said}");
    }
}

#[test]
fn a_credential_in_the_output_causes_a_warning() {
    let sign = "sign --scheme okx --key-id a --secret-env SECRET --passphrase-env PASSPHRASE";
    let run = Folder::new().run(&format!("{sign} GET https://shop.example/"), "");
    assert!(run.says(0, "warning: this scheme sends").out.contains(PASSPHRASE));
}

#[test]
fn a_closed_pipe_is_success() {
    for words in ["schemes", "completions bash"] {
        let (folder, (reader, writer)) = (Folder::new(), std::io::pipe().unwrap());
        drop(reader);
        let output = folder.waxseal(words).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    }
}

#[test]
fn help_has_examples_and_shells_have_completions() {
    let folder = Folder::new();
    for command in ["", "schemes", "verify", "sign", "serve"] {
        folder.run(&format!("{command} --help"), "").says(0, "Example");
    }
    for shell in ["bash", "zsh", "fish"] {
        folder.run(&format!("completions {shell}"), "").says(0, "secret-env");
    }
}

#[test]
#[ignore = "needs python3"]
fn a_terminal_gets_colour_and_no_secret() {
    const ON_A_TERMINAL: &str =
        "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    let folder = Folder::new();
    folder.write("request", "GET / HTTP/1.1\n\n");
    let run = |words: &str, no_colour: &str| {
        let mut python = folder.command("python3");
        python.args(["-c", ON_A_TERMINAL, env!("CARGO_BIN_EXE_waxseal")]);
        finish(python.args(words.split(' ')).env("NO_COLOR", no_colour), b"")
    };
    run(&format!("verify {STRIPE} request"), "").says(1, "\x1b[1;31mrefused");
    assert!(run(&format!("verify {STRIPE} request"), "1").out.starts_with("refused"));
    let sign = "sign --scheme gitlab --secret-env SECRET POST https://shop.example/";
    assert_no_secret(&run(sign, "").says(2, "--show-secrets").out);
    run(&format!("{sign} --show-secrets"), "").says(0, SECRET);
}

#[test]
fn a_public_url_that_repeats_the_path_is_named() {
    let (folder, options) = (Folder::new(), "--scheme hashdit --secret-env SECRET");
    let signed = folder.run(&format!("sign {options} GET https://shop.example/api"), "").out;
    let verify = format!("verify {options} --public-url https://shop.example/api -");
    folder.run(&verify, signed).says(1, "--public-url repeats the path");
}
