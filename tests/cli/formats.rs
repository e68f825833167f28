//! Requests as browsers, dashboards and cloud platforms give them.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{Folder, Run, github_header};

const BODY: &str = r#"{"zen":"it's \"é\" & $HOME! ~*","a":[1.0,{}]}"#;
const PRETTY: &str =
    "{\n  \"zen\": \"it's \\\"é\\\" & $HOME! ~*\",\n  \"a\": [\n    1.0,\n    {\n\n    }\n  ]\n}\n";
/// Python's `urlencode` made this of `BODY`.
const FORM: &str = "payload=%7B%22zen%22%3A%22it%27s+%5C%22%C3%A9%5C%22+%26+%24HOME%21+~%2A%22%2C%22a%22%3A%5B1.0%2C%7B%7D%5D%7D";
const URL: &str = "https://shop.example/hook";

fn verify(file: impl AsRef<[u8]>) -> Run {
    Folder::new().run("verify --scheme github --secret-env SECRET -", file)
}

fn headers(body: &str) -> Value {
    let header = github_header(body);
    json!({ "X-Hub-Signature-256": header.split_once(": ").unwrap().1, "content-type": "application/json" })
}

fn har(entries: &[Option<&str>]) -> String {
    let entry = |body: &Option<&str>| match body {
        Some(body) => json!({ "request": {
            "method": "POST", "url": URL, "postData": { "mimeType": "application/json", "text": body },
            "headers": [{ "name": ":path", "value": "/hook" }, { "name": "x-hub-signature-256", "value": headers(BODY)["X-Hub-Signature-256"] }],
        }}),
        None => {
            json!({ "request": { "method": "GET", "url": URL, "headers": [], "headersSize": null } })
        }
    };
    json!({ "log": { "entries": entries.iter().map(entry).collect::<Vec<_>>() } }).to_string()
}

fn github_page(signed: &str, kind: &str) -> String {
    let signature = github_header(signed);
    format!(
        "Request\nResponse 401\nRedeliver\nHeaders\nRequest URL: {URL}\nRequest method: POST\nAccept: */*\nContent-Type: application/{kind}\n{signature}\nPayload\n{PRETTY}"
    )
}

fn accepted_files() -> Vec<String> {
    let (signature, encoded) = (github_header(BODY), BASE64_STANDARD.encode(BODY));
    let chrome = r#"$'{"zen":"it\'s \\"\u00e9\\" & $HOME\u0021 \x7e\052","a":[1.0,{}]}'"#;
    let quoted = format!("'{}'", BODY.replace('\'', r"'\''"));
    let raw = format!("POST /hook\n{signature}\n\n{BODY}");
    let lists = json!({ "x-hub-signature-256": [headers(BODY)["X-Hub-Signature-256"]] });
    let event = json!({ "headers": headers(BODY), "body": BODY });
    let signed = &headers(BODY)["X-Hub-Signature-256"];
    let edge = json!({ "uri": "/hook", "method": "POST", "headers": { "x-hub-signature-256": [{ "value": signed }] }, "body": { "encoding": "base64", "data": encoded } });
    vec![
        format!("#!/bin/sh\n# It's a test.\ncurl https://a:b@shop.example/ \\\n\u{a0} -H '{signature}' -d {quoted} 2>&1 >out # Don't.\n"),
        format!("curl {URL} -H '{}' -d 'a\nb'\n", github_header("a\nb")).replace('\n', "\r\n"),
        github_page(BODY, "json").replace("  ", "\u{a0}\u{a0}").replace("Payload", "\nCopy\nPayload") + "Terms\n",
        format!("POST {URL}\nHeaders\n{signature}\nAccept: */*\nPayload\n{PRETTY}"),
        format!("{}\n\n{BODY}", signature.replace(": ", "\t")),
        format!("### A title\n{raw}"),
        // Logs, and what servers print of a request.
        format!("2030-01-01T00:00:00.000Z\tan-id\tINFO\tEVENT: {event:#}\n"),
        format!("[INFO]\tstarted {{}} {{\n[INFO]\t{event}\n"),
        json!({ "events": [{ "message": "START" }, { "message": format!("INFO {event}") }] }).to_string(),
        json!({ "Records": [{ "cf": { "request": edge } }] }).to_string(),
        json!({ "headers": headers(BODY), "body": {}, "rawBody": { "type": "Buffer", "data": BODY.as_bytes() } }).to_string(),
        json!({ "headers": [{ "name": "x-hub-signature-256", "value": signed }], "raw_body": BODY }).to_string(),
        json!({ "headers": [["x-hub-signature-256", signed]], "data": BODY }).to_string(),
        format!("curl '{URL}' \\\n  -H '{signature}' \\\n  -b 'a=b' \\\n  --data-raw {chrome} \\\n  --compressed\n"),
        format!("$ curl -sSX POST --url \"{URL}\" \\ \r\n --header \"{signature}\" -d{quoted} | jq .\r\n"),
        format!("```sh\ncurl {URL} ;\ncurl {URL} -H '{signature}' --json {quoted}\n```\n"),
        format!("curl {URL} -H '{}' --data-urlencode payload={quoted}", github_header(FORM)),
        format!("fetch(\"{URL}\", {});", json!({ "headers": headers(BODY), "body": BODY, "method": "POST" })),
        har(&[Some(BODY)]),
        format!("\u{feff}{}", har(&[None, Some(BODY), None])),
        github_page(BODY, "json"),
        github_page(BODY, "json").replace('\n', "\r\n"),
        github_page(PRETTY.trim(), "json"),
        github_page(FORM, "x-www-form-urlencoded"),
        format!("Content-Type: application/json\n{signature}\n\n{BODY}\n"),
        format!("Accept: */*\n{}\n\n{FORM}\n", github_header(FORM)),
        // GitHub's API, API Gateway's two versions, webhook.site and ngrok.
        format!(r#"{{"url":"{URL}","request":{{"headers":{},"payload":{PRETTY}}}}}"#, headers(BODY)),
        json!({ "httpMethod": "POST", "path": "/hook", "headers": null, "multiValueHeaders": lists, "body": BODY }).to_string(),
        json!({ "rawPath": "/hook", "rawQueryString": "", "requestContext": { "http": { "method": "POST" } }, "headers": headers(BODY), "body": encoded, "isBase64Encoded": true }).to_string(),
        json!({ "data": [{ "method": "POST", "url": URL, "headers": lists, "content": BODY, "request": null }] }).to_string(),
        json!({ "requests": [{ "request": { "raw": BASE64_STANDARD.encode(&raw) } }] }).to_string(),
        raw,
    ]
}

#[test]
fn each_format_is_accepted_with_its_signature_and_refused_with_another_secret() {
    for file in accepted_files() {
        assert_eq!(verify(&file).status, 0, "{file}\n{:?}", verify(&file));
        Folder::new()
            .run("verify --scheme github --secret-env OTHER_SECRET -", &file)
            .says(1, "bad-signature");
    }
}

#[test]
fn a_file_that_is_cut_off_anywhere_causes_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for file in accepted_files().iter().cycle().take(100) {
        assert!(verify(&file.as_bytes()[..random.usize(..file.len())]).status <= 2, "{file}");
    }
}

#[test]
fn the_method_the_url_and_the_query_reach_a_scheme_that_signs_them() {
    let (folder, options) = (Folder::new(), "--scheme hashdit --key-id a --secret-env SECRET");
    let sign = |form: &str| {
        folder.run(&format!("sign {options} {form} --body - PUT {URL}?b=1%202&a=2"), BODY).out
    };
    let raw = sign("");
    let headers = raw.lines().skip(1).map_while(|line| line.split_once(": "));
    let headers: Value = headers.collect();
    let events = [
        json!({ "rawPath": "/hook", "rawQueryString": "b=1%202&a=2", "requestContext": { "http": { "method": "PUT" } }, "headers": headers, "body": BODY }),
        json!({ "path": "/hook", "queryStringParameters": { "b": "1 2", "a": "2" }, "httpMethod": "PUT", "headers": headers, "body": BODY }),
    ];
    for file in events.iter().map(Value::to_string).chain([sign("--curl")]) {
        folder.run(&format!("verify {options} -"), file).says(0, "accepted");
    }
}

#[test]
fn a_request_line_is_never_skipped() {
    let (folder, options) = (Folder::new(), "--scheme hashdit --key-id a --secret-env SECRET");
    let verify = |file| folder.run(&format!("verify {options} -"), file);
    let sign = |method| folder.run(&format!("sign {options} {method} http://a/"), "").out;
    verify(sign("M-SEARCH")).says(0, "accepted");
    for line in ["Delete /admin", "OPTIONS *", "DELETE admin/users", "DELETE HTTPS://a/admin"] {
        assert_ne!(verify(sign("POST").replacen("POST /", line, 1)).status, 0, "{line}");
    }
}

#[test]
fn a_file_that_has_lost_the_body_says_so() {
    let mut cut_short = headers(BODY);
    cut_short["content-length"] = "500".into();
    let mut form = headers("b=1&a=2");
    form["content-type"] = "application/x-www-form-urlencoded".into();
    for (file, cause) in [
        (github_page(BODY, "json").replace(PRETTY, ""), "has no body"),
        (json!({ "headers": headers(BODY), "text": BODY }).to_string(), "has no body"),
        (json!({ "headers": cut_short, "body": "{" }).to_string(), "Content-Length is 500"),
        (har(&[Some("")]).replace("\"method\"", "\"bodySize\":9,\"method\""), "left the body out"),
        (json!({ "headers": form, "body": { "a": "2", "b": "1" } }).to_string(), "form's fields"),
    ] {
        verify(file).says(2, cause);
    }
}

#[test]
fn one_of_several_signed_requests_is_chosen_with_entry() {
    let file = har(&[Some("{}"), None, Some(BODY)]);
    verify(&file)
        .says(2, "2 of its 3 requests are signed in github: choose one with `--entry N`")
        .says(2, "3: POST /hook");
    for (entry, status, text) in
        [(1, 1, "bad-signature"), (3, 0, "accepted"), (4, 2, "past its last")]
    {
        Folder::new()
            .run(&format!("verify --scheme github --secret-env SECRET --entry {entry} -"), &file)
            .says(status, text);
    }
}

#[test]
fn a_body_that_a_platform_changed_is_blamed_and_not_the_secret() {
    let raw =
        |signed, body: &str| format!("POST /hook HTTP/1.1\n{}\n\n{body}", github_header(signed));
    for (file, cause) in [
        (raw(BODY, &BASE64_STANDARD.encode(BODY)), "in base64"),
        (raw(FORM, PRETTY), "field `payload`"),
    ] {
        verify(file).says(1, cause);
    }
}

#[test]
fn a_format_that_cannot_be_read_is_named_with_what_to_do() {
    for (file, advice) in [
        ("curl ^\"https://a/^\" ^\n -H ^\"a: b^\"", "Copy as cURL (bash)"),
        ("$session = New-Object Microsoft.PowerShell.Commands.WebRequestSession", "PowerShell"),
        ("*   Trying 127.0.0.1:80...\n> POST / HTTP/1.1", "`curl -v`"),
        ("curl a -d @/etc/hostname", "from a file"),
        ("curl a -F b=c", "builds this body"),
        ("curl a -H \"A: $SIGNATURE\"", "a variable"),
        ("curl a -d 'b", "not closed"),
        ("curl a --aws-sigv4 b", "`--aws-sigv4`"),
        ("curl a the-first-test-secret-0123", "more than one URL"),
        ("curl a\n  -d b", "lacks its `\\`"),
        ("curl a -d @- <<EOF\nb\nEOF", "here-document"),
        ("curl a -H ‘b: c’", "curly quotes"),
        ("Request URL\nhttps://a/\nRequest Method\nPOST", "list of headers"),
        (&har(&[None, None]), "none of its 2 requests"),
        (BODY, "only the body"),
        ("{ headers: {} }", "JSON.stringify"),
        ("{'headers': {}}", "json.dumps"),
        ("\n\r\r\n\x1c\0\0\0", "packet capture"),
        ("<!DOCTYPE html>", "HTML"),
    ] {
        verify(file).says(2, advice);
    }
}

#[test]
fn a_load_balancers_event_keeps_its_query_as_it_was_sent() {
    let folder = Folder::new();
    let options = "--scheme twilio --secret-env SECRET --public-url https://shop.example";
    let event = |target: &str, query: serde_json::Value| {
        let signed = folder
            .run(&format!("sign {options} --json GET https://shop.example{target}"), "")
            .json();
        let context = serde_json::json!({ "elb": {} });
        let event = serde_json::json!({ "requestContext": context, "httpMethod": "GET", "path": "/sms",
            "queryStringParameters": query, "headers": signed["headers"], "body": "" });
        folder.run(&format!("verify {options} -"), event.to_string())
    };
    event("/sms?To=%2B1+2", serde_json::json!({ "To": "%2B1+2" })).says(0, "accepted");
    event("/sms?b=1&a=2", serde_json::json!({ "a": "2", "b": "1" })).says(2, "has lost the order");
}

#[test]
fn an_export_whose_body_was_parsed_is_blamed_for_a_mismatch() {
    let signature = github_header(r#"{"amount":1.10}"#);
    let (name, value) = signature.split_once(": ").unwrap();
    let export = |amount| {
        format!(r#"{{"data":{{"headers":{{"{name}":"{value}"}},"body":{{"amount": {amount}}}}}}}"#)
    };
    let verify =
        |amount| Folder::new().run("verify --scheme github --secret-env SECRET -", export(amount));
    verify("1.10").says(0, "accepted");
    verify("1.1").says(2, "the file has the body as parsed JSON");
}
