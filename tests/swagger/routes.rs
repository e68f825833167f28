//! The routes behind the page, with no browser.

use axum::Router;
use axum::body::{Body, Bytes};
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use hmac::{KeyInit, Mac};
use serde_json::{Value, json};
use waxseal::{schemes, swagger};

use crate::support::{Reply, request, secret, send, send_body};
use crate::{docs, example};

async fn post(app: &Router, step: &str, question: Value) -> Reply {
    send(app, &request("POST", &format!("/docs/{step}"), question.to_string())).await
}

fn call() -> Value {
    json!({ "method": "GET", "url": "http://localhost/notes?text=a%20b", "headers": [], "body": "" })
}

#[tokio::test]
async fn the_two_steps_and_an_hmac_make_a_request_that_passes() {
    let app = example::app(schemes::stasis(), secret("a-secret"), "http://unused.test").unwrap();
    let prepared = post(&app, "prepare", json!({ "keyId": "app-1", "call": call() })).await.json();
    let message = prepared["messages"][0]["pieces"][0]["bytes"].as_str().unwrap();
    let mac = hmac::Hmac::<sha2::Sha512>::new_from_slice(b"a-secret").unwrap();
    let mac = mac.chain_update(BASE64.decode(message).unwrap()).finalize().into_bytes();
    let question = json!({ "call": prepared["call"], "macs": [BASE64.encode(mac)] });
    let signed = post(&app, "attach", question).await.json();

    let headers: Vec<(String, String)> = serde_json::from_value(signed["headers"].clone()).unwrap();
    let request = http::Request::get(signed["url"].as_str().unwrap());
    let request = headers.into_iter().fold(request, |all, (name, value)| all.header(name, value));
    let reply = send(&app, &request.body(Bytes::new()).unwrap()).await;
    assert_eq!(reply.json()["search"]["text"], "a b", "{reply:?}");
}

#[tokio::test]
async fn a_bad_signing_request_is_refused_with_its_cause() {
    let app = docs("/docs", &schemes::stasis()).unwrap();
    let with = |name: &str, value: Value| {
        let mut call = call();
        call[name] = value;
        json!({ "keyId": "app-1", "call": call })
    };
    for (step, question, cause) in [
        ("prepare", json!([]), "not a call"),
        ("prepare", with("url", json!("http://a b/")), "not valid"),
        ("prepare", with("method", json!("G T")), "not valid"),
        ("prepare", with("body", json!("*")), "not base64"),
        ("prepare", with("body", json!("A".repeat(3 << 20))), "2 MiB"),
        ("prepare", with("headers", json!([["a\n", "b"]])), r#"header "a\n""#),
        ("prepare", with("headers", json!(vec![["a", "b"]; 101])), "over 100 headers"),
        ("prepare", json!({ "keyId": "é", "call": call() }), "must be ASCII"),
        ("attach", json!({ "call": call(), "macs": [] }), "HMAC is missing"),
        ("attach", json!({ "call": call(), "macs": ["AAAA"] }), "wrong length"),
    ] {
        let reply = post(&app, step, question).await;
        assert!(reply.detail().contains(cause), "{cause}: {reply:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_signing_request_that_never_ends_is_dropped() {
    let app = docs("/docs", &schemes::stasis()).unwrap();
    let endless = Body::from_stream(futures_util::stream::pending::<std::io::Result<Bytes>>());
    let reply = send_body(&app, request("POST", "/docs/prepare", "").map(|_| endless)).await;
    assert_eq!(reply.code(), "body-timeout");
}

#[tokio::test]
async fn the_page_and_all_that_it_links_are_served_under_any_prefix() {
    let nested = Router::new().nest("/v1", docs("/docs/", &schemes::stasis()).unwrap());
    let redirect = send(&nested, &request("GET", "/v1/docs", "")).await;
    assert_eq!(redirect.header("location"), "docs/");
    for (app, base) in [(nested, "/v1/docs/"), (docs("/", &schemes::stasis()).unwrap(), "/")] {
        let page = send(&app, &request("GET", base, "")).await;
        assert!(page.header("content-security-policy").contains("script-src 'self';"));
        let quoted = str::from_utf8(&page.body).unwrap().split('"');
        let links: Vec<_> =
            quoted.filter(|text| text.ends_with(".js") || text.ends_with(".css")).collect();
        assert_eq!(links.len(), 3);
        for link in links {
            let reply = send(&app, &request("GET", &format!("{base}{link}"), "")).await;
            assert!(reply.status == 200 && reply.body.len() > 1000, "{link}");
        }
    }
}

#[test]
fn a_bad_path_or_document_is_refused() {
    for path in ["", "docs", "//", "/{id}", "/:id", "/*all", "/a//b", "/a/..", "/a?b"] {
        let error = docs(path, &schemes::stasis()).unwrap_err().to_string();
        assert!(error.contains("not a plain path"), "{path}: {error}");
    }
    let error = swagger::router::<()>("/docs", &schemes::stasis(), &"{}").unwrap_err();
    assert!(error.to_string().contains("parse its text first"), "{error}");
}
