//! The page in headless Chromium.

use std::time::Duration;

use axum::Router;
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use serde_json::{Value, json};
use waxseal::{Allow, Key, Scheme, VerifyLayer, schemes, swagger};

use crate::support::{key, secret, serve};
use crate::{docs, example, hmac_schemes, own_scheme, run};

const SECRET: &str = "correct-horse-battery";

async fn visit(scheme: Scheme, host: &str) -> (String, Value) {
    let app = example::app(scheme, secret(SECRET), "http://unused.test").unwrap();
    let origin = format!("http://{host}:{}/", serve(app).await.port());
    let printed = run::python("try_it_out.py", &[&format!("{origin}docs")], SECRET).await;
    (origin, serde_json::from_str(&printed).unwrap())
}

/// Whether the secret appears in the clear, in hex, or inside base64 or JSON at any depth.
fn holds_secret(value: &Value) -> bool {
    match value {
        Value::String(text) => {
            let decoded = BASE64.decode(text).unwrap_or_default();
            text.contains(SECRET)
                || text.contains(&const_hex::encode(SECRET))
                || String::from_utf8_lossy(&decoded).contains(SECRET)
                || serde_json::from_str(text).is_ok_and(|inner| holds_secret(&inner))
        }
        Value::Array(all) => all.iter().any(holds_secret),
        Value::Object(all) => all.values().any(holds_secret),
        _ => false,
    }
}

async fn try_it_out(scheme: Scheme, signature_header: &str) {
    let (origin, seen) = visit(scheme, "127.0.0.1").await;
    let (get, post) = (&seen["get"], &seen["post"]);
    assert_eq!([&get["status"], &post["status"]], ["200"; 2], "{get} {post}");
    assert_eq!([&get["body"]["search"], &post["body"]["note"]], [&seen["query"], &seen["note"]]);
    for (case, code) in [("wrong", "bad-signature"), ("loggedOut", "missing-credentials")] {
        assert_eq!([&seen[case]["status"], &seen[case]["body"]["code"]], ["401", code]);
    }
    assert_eq!(seen["errors"], json!([]));

    let requests = seen["requests"].as_array().unwrap();
    let signatures = requests.iter().filter_map(|sent| sent["headers"][signature_header].as_str());
    let signatures: Vec<_> = signatures.collect();
    assert_eq!(signatures.len(), 3);
    for (call, signature) in [get, post].into_iter().zip(signatures) {
        let line = format!("{signature_header}: {signature}");
        assert!(call["curl"].as_str().unwrap().contains(&line), "{call}");
    }
    for sent in requests {
        assert!(sent["url"].as_str().unwrap().starts_with(&origin), "{sent}");
        assert!(sent["headers"].get("x-waxseal-sign").is_none(), "{sent}");
    }
    assert!(requests.iter().any(|sent| sent["body"].to_string().contains("macs")));
    assert!(!holds_secret(&seen));
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn stasis() {
    try_it_out(schemes::stasis(), "x-api-sig").await;
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn hashdit() {
    try_it_out(schemes::hashdit(), "x-signature-signature").await;
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn ex876() {
    try_it_out(schemes::ex876(), "api-signature").await;
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn a_page_with_no_webcrypto_says_why_and_sends_nothing() {
    let (_, seen) = visit(schemes::stasis(), "plain.test").await;
    assert!(seen["post"]["body"].to_string().contains("over HTTPS"), "{}", seen["post"]);
    let mut requests = seen["requests"].as_array().unwrap().iter();
    assert!(!requests.any(|sent| sent["url"].as_str().unwrap().contains("notes?")));
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn the_page_says_what_to_do_when_something_goes_wrong() {
    let app = example::app(schemes::stasis(), secret(SECRET), "http://unused.test").unwrap();
    let url = format!("http://{}/docs/", serve(app).await);
    let seen: Value =
        serde_json::from_str(&run::python("mishaps.py", &[&url], SECRET).await).unwrap();
    assert_eq!(seen["repeated"], json!(["200", "200", "200"]));
    assert_eq!(seen["noticeAfterSuccess"], "");
    for (mishap, advice) in [
        ("notAuthorized", "Press Authorize"),
        ("replayed", "Wait a second"),
        ("noAnswer", "did not answer within 10 s. Press Execute"),
        ("unreachable", "could not be reached. Press Execute"),
        ("documentFails", "openapi.json could not be loaded. The server answered 500. Reload"),
        ("documentIsHtml", "but not with JSON"),
        ("scriptFails", "reload the page"),
    ] {
        assert!(seen[mishap].as_str().unwrap().contains(advice), "{mishap}: {}", seen[mishap]);
    }
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn an_upload_is_signed_with_a_passphrase_for_a_document_that_names_no_scheme() {
    let file = json!({ "type": "string", "format": "binary" });
    let form = json!({ "schema": { "type": "object", "properties": { "file": file } } });
    let responses = json!({ "200": { "description": "Stored." } });
    let put = json!({ "requestBody": { "content": { "multipart/form-data": form } }, "responses": responses });
    let document = json!({ "openapi": "3.0.3", "paths": { "/files": { "put": put } } });
    let upload = async |headers: http::HeaderMap, body: axum::body::Bytes| {
        let kind = headers["content-type"].to_str().unwrap();
        let boundary = kind.strip_prefix("multipart/form-data; boundary=").unwrap();
        let holds = |part: &[u8]| body.windows(part.len()).any(|bytes| bytes == part);
        axum::Json([holds(boundary.as_bytes()), holds(b"\r\n\xff\x00\xfe\r\n")])
    };
    let key = Key::new("app-1", secret(SECRET)).with_passphrase(secret("open-sesame"));
    let layer = VerifyLayer::builder(schemes::kucoin()).keys(key).window(Duration::from_secs(300));
    let app =
        Router::new().route("/files", axum::routing::put(upload)).layer(layer.build().unwrap());
    let app = app.merge(swagger::router("/", &schemes::kucoin(), &document).unwrap());
    let printed =
        run::python("upload.py", &[&format!("http://{}/", serve(app).await)], SECRET).await;
    let seen: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(seen["body"], json!([true, true]), "{seen}");
    assert!(!printed.contains("open-sesame"));
}

fn own_schemes() -> [Scheme; 2] {
    let with_passphrase = r#"header = "X-Sig"
        [passphrase]
        header = "X-Pass""#;
    let in_query = r#"query = "sig"
        [secret]
        encoding = "hex"
        prefix = "0011""#;
    [
        own_scheme(
            "holds-secrets",
            "hmac-sha1",
            r"{secret}\n{passphrase}{secret}",
            with_passphrase,
        ),
        own_scheme("in-query", "hmac-sha384", "", in_query),
    ]
}

#[tokio::test]
#[ignore = "needs Chromium, and Python with tests/clients/web/requirements.txt"]
async fn the_page_signs_in_every_hmac_scheme() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let (mut app, mut calls) = (Router::new(), Vec::new());
    let mut names = std::collections::HashSet::new();
    for scheme in hmac_schemes().into_iter().chain(own_schemes()) {
        let mut name = scheme.name().to_owned();
        while !names.insert(name.clone()) {
            name.push('_');
        }
        let (kind, body) = match &*name {
            "adyen" => (
                "application/json",
                r#"{"notificationItems":[{"NotificationRequestItem":{"pspReference":"é"}}, {"NotificationRequestItem":{}}]}"#,
            ),
            "binance" | "kraken" | "mandrill" | "twilio" | "twilio-shared-key" => {
                ("application/x-www-form-urlencoded", "text=%C3%A9")
            }
            _ => ("application/json", r#"{"text":"é"}"#),
        };
        calls.push(json!([name, "POST", kind, body]));
        // Kraken's nonce is in the body, and a GET has none.
        if !scheme.is_webhook() && name != "kraken" {
            calls.push(json!([name, "GET", "", ""]));
        }
        let layer = VerifyLayer::builder(scheme.clone()).keys(key()).public_url(&origin);
        let layer = layer.allow(Allow::UnsignedQuery).allow(Allow::UnsignedBody).build().unwrap();
        let api = axum::routing::any(async || "passed").layer(layer);
        app = app.route(&format!("/{name}/api"), api);
        app = app.merge(docs(&format!("/{name}/docs"), &scheme).unwrap());
    }
    calls.push(json!(["stasis", "PUT", "multipart/form-data", "é"]));
    tokio::spawn(async { axum::serve(listener, app).await });

    let arguments = [&*origin, &json!(calls).to_string()];
    let printed = run::python("every_scheme.py", &arguments, "00112233445566778899aabbccddeeff");
    let answers: Vec<Value> = serde_json::from_str(&printed.await).unwrap();
    assert_eq!(answers.len(), calls.len());
    let failed = calls.iter().zip(answers).filter(|(_, answer)| *answer != json!([200, "passed"]));
    let failed: Vec<_> = failed.map(|(call, answer)| format!("{call}: {answer}")).collect();
    assert!(failed.is_empty(), "{}", failed.join("\n"));
}
