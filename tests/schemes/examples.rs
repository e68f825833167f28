//! The files in `examples/schemes` whose requests come from their vendors' clients.

use axum::body::Bytes;
use http::Request;

use crate::support::rows::{Row, check, read};
use crate::support::*;

fn rows(path: &str) -> impl Iterator<Item = Row> {
    read(path).into_iter().map(|row| {
        let file = std::fs::read_to_string(format!("examples/schemes/{}.toml", row.text("scheme")));
        row.with_definition(&file.unwrap())
    })
}

fn row(id: &str) -> Row {
    rows("tests/schemes/examples.jsonl").find(|row| row.text("id") == id).unwrap()
}

#[tokio::test]
async fn each_clients_requests_pass() {
    assert_eq!(check(rows("tests/schemes/examples.jsonl")).await, 12);
}

#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn the_shared_requests_pass() {
    assert_eq!(check(rows("../shared/vectors/own-schemes.jsonl")).await, 4);
}

/// The request with `old` replaced wherever it stands.
fn replaced(request: &Request<Bytes>, old: &str, new: &str) -> Request<Bytes> {
    let body = str::from_utf8(request.body()).unwrap().replace(old, new);
    let target = request.uri().to_string().replace(old, new);
    let mut changed = with_target(with_body(request, body.into()), &target);
    for value in changed.headers_mut().values_mut() {
        *value = value.to_str().unwrap().replace(old, new).parse().unwrap();
    }
    changed
}

#[tokio::test]
async fn a_changed_request_is_refused_and_a_copy_is_a_replay() {
    for (id, old, new, expected) in [
        ("mastercard-post", ":10", ":99", "digest-mismatch"),
        ("mastercard-post", "b=2", "b=3", "bad-signature"),
        ("mastercard-post", "b=2", "b=2&oauth_token=1", "ambiguous-request"),
        ("mastercard-post", "OAuth ", "OAuth oauth_token=\"1\",", "bad-signature"),
        ("mastercard-post", "oauth_nonce=\"", "oauth_nonce=\"x", "bad-signature"),
        ("mastercard-post", "oauth_body_hash", "hash", "unsigned-body"),
        ("tencent-post", ": 10", ": 99", "bad-signature"),
        ("tencent-post", "application/json", "text/plain", "bad-signature"),
        ("tencent-post", "content-type;host", "host", "bad-signature"),
        ("tencent-post", "/cvm/", "/cos/", "malformed-credentials"),
        ("tencent-get", "Limit=10", "Limit=99", "bad-signature"),
        ("upbit-post", "\"10\"", "\"99\"", "digest-mismatch"),
        ("upbit-post", "\",\"price\":\"", "&price=", "ambiguous-request"),
        ("upbit-post", "/orders", "/orders?price=99", "unsigned-query"),
        ("upbit-get", "b=2", "b=3", "digest-mismatch"),
        ("upbit-bare", "/accounts", "/accounts?all=1", "unsigned-query"),
        ("backpack-post", "\"10\"", "\"99\"", "bad-signature"),
        ("backpack-get", "/order?", "/orders?", "bad-signature"),
        ("backpack-bare", "/capital", "/capital/", "bad-signature"),
        ("truelayer", ":100", ":999", "bad-signature"),
        ("truelayer", "key-1", "key-2", "bad-signature"),
        ("truelayer", "/payouts", "/payments", "bad-signature"),
    ] {
        let row = row(id);
        let (app, request) = (echo(row.builder()), row.request());
        assert_eq!(code(&app, &replaced(&request, old, new)).await, expected, "{id}: {new}");
        assert_eq!(
            [code(&app, &request).await, code(&app, &request).await],
            ["ok", "replayed"],
            "{id}"
        );
    }
}

#[tokio::test]
async fn a_token_with_no_digest_covers_no_body() {
    let row = row("upbit-bare");
    let mut request = with_body(&row.request(), Bytes::from(r#"{"price":"1"}"#));
    *request.method_mut() = http::Method::POST;
    assert_eq!(code(&echo(row.builder()), &request).await, "unsigned-body");
}

#[tokio::test]
async fn the_signer_makes_the_signature_that_the_client_made() {
    for id in ["tencent-post", "tencent-get"] {
        let row = row(id);
        let signer = waxseal::Signer::new(row.scheme(), row.key()).unwrap();
        let made =
            signer.with_clock(row.clock()).sign(without_header(row.request(), "authorization"));
        let entries = |request: &Request<Bytes>| {
            let value = header(request, "authorization");
            let mut all: Vec<_> =
                value.split([' ', ',']).filter(|it| !it.is_empty()).map(str::to_owned).collect();
            all.sort();
            all
        };
        assert_eq!(entries(&made.unwrap()), entries(&row.request()));
    }
}

#[tokio::test]
async fn the_signer_writes_each_form_that_the_verifier_reads() {
    use p521::pkcs8::{EncodePrivateKey, EncodePublicKey};
    let pem = |label: &str, der: &[u8]| {
        let text = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, der);
        secret(&format!("-----BEGIN {label} KEY-----\n{text}\n-----END {label} KEY-----"))
    };
    let p521 = p521::SecretKey::from_slice(&[1; 66]).unwrap();
    let (private, public) =
        (p521.to_pkcs8_der().unwrap(), p521.public_key().to_public_key_der().unwrap());
    let of_pair = |pair: rcgen::KeyPair| (pki::private(&pair), secret(&pair.public_key_pem()));
    for (id, (signing, verifying)) in [
        ("mastercard-post", of_pair(pki::rsa())),
        ("backpack-post", of_pair(pki::ed25519())),
        ("upbit-post", (secret(SECRET), secret(SECRET))),
        ("truelayer", (pem("PRIVATE", private.as_bytes()), pem("PUBLIC", public.as_bytes()))),
    ] {
        let (rig, origin) = (Rig::new(row(id).scheme()), format!("https://{HOST}"));
        let app =
            echo(rig.builder().keys(waxseal::Key::new("app-1", verifying)).public_url(&origin));
        let signer =
            rig.signer(waxseal::Key::new("app-1", signing)).with_public_url(&origin).unwrap();
        let order = with_header(
            request("POST", "/api/v1/order", r#"{"b":"2","a":"1"}"#),
            "idempotency-key",
            "k",
        );
        assert_eq!(code(&app, &signer.sign(order).unwrap()).await, "ok", "{id}");
    }
}
