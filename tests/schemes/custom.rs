//! A scheme that is written in Rust.

use std::time::{Duration, UNIX_EPOCH};

use axum::body::Bytes;
use http::Request;
use http::request::Parts;
use waxseal::{CustomCredentials, CustomScheme, Rate, Scheme};

use crate::support::*;

/// Signs the body backwards, which no template can say.
struct Backwards;

fn mac(secret: &[u8], seconds: &str, body: &[u8]) -> String {
    by_hand::hmac_sha256(
        secret,
        seconds.bytes().chain([b'.']).chain(body.iter().rev().copied()).collect::<Vec<u8>>(),
    )
}

fn fields(head: &Parts) -> Option<(&str, &str)> {
    head.headers.get("auth")?.to_str().ok()?.split_once(' ')
}

impl CustomScheme for Backwards {
    fn credentials(&self, head: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
        let Some((seconds, signature)) = fields(head) else { return Ok(None) };
        let time = UNIX_EPOCH
            + Duration::from_secs(
                seconds.parse::<u32>().map_err(|_| "The time is no number.")?.into(),
            );
        let signature = const_hex::decode(signature).map_err(|_| "The signature is not hex.")?;
        Ok(Some(CustomCredentials::new(signature).with_key_id("app-1").with_timestamp(time)))
    }

    fn signature(&self, head: &Parts, body: &[u8], secret: &[u8]) -> Result<Vec<u8>, String> {
        Ok(const_hex::decode(mac(secret, fields(head).unwrap().0, body)).unwrap())
    }
}

fn signed(seconds: u64, body: &'static str) -> Request<Bytes> {
    let signature = mac(SECRET.as_bytes(), &seconds.to_string(), body.as_bytes());
    with_header(request("POST", "/", body), "auth", &format!("{seconds} {signature}"))
}

#[tokio::test]
async fn a_custom_scheme_gets_the_window_replay_protection_rates_and_body_limits() {
    let rig = Rig::new(Scheme::custom("backwards", Backwards).unwrap());
    let app = echo(rig.builder().signed_rate(Rate::per_hour(1)).max_body(8));
    let cases = [
        (request("POST", "/", ""), "missing-credentials"),
        (tampered(&signed(NOW, "ab")), "bad-signature"),
        (with_header(signed(NOW, "ab"), "auth", "1700000000 "), "malformed-credentials"),
        (signed(NOW - 301, "ab"), "stale-timestamp"),
        (signed(NOW, "nine bytes"), "body-too-large"),
        (signed(NOW, "ab"), "ok"),
        (signed(NOW, "ab"), "replayed"),
        (signed(NOW, "cd"), "rate-limited"),
    ];
    for (request, expected) in cases {
        assert_eq!(code(&app, &request).await, expected);
    }
}

#[tokio::test]
async fn a_custom_schemes_error_reaches_the_client() {
    let app = Rig::new(Scheme::custom("backwards", Backwards).unwrap()).app();
    let reply = send(&app, &with_header(request("POST", "/", ""), "auth", "noon 00")).await;
    assert_eq!((reply.code(), reply.detail()), ("malformed-credentials", "The time is no number."));
}

/// A webhook whose body is its signature, a line feed and its payload, under a secret in hex.
struct InBody;

impl CustomScheme for InBody {
    fn credentials(&self, _: &Parts, body: &[u8]) -> Result<Option<CustomCredentials>, String> {
        Ok(body.get(..64).map(|signature| CustomCredentials::new(signature).with_key_id("app-1")))
    }

    fn signature(&self, _: &Parts, body: &[u8], secret: &[u8]) -> Result<Vec<u8>, String> {
        let key = const_hex::decode(secret).map_err(|_| "The secret is not hex.")?;
        Ok(by_hand::hmac_sha256(key, &body[64..]).into())
    }

    fn reads_body(&self) -> bool {
        true
    }

    fn is_webhook(&self) -> bool {
        true
    }
}

#[tokio::test]
async fn a_custom_scheme_can_read_the_body_and_no_placeholder_secret_shows() {
    let (rig, keys) =
        (Rig::new(Scheme::custom("in-body", InBody).unwrap()), waxseal::KeyMap::new());
    let app = echo(rig.builder().keys(keys.clone()));
    let delivery = request(
        "POST",
        "/",
        by_hand::hmac_sha256(const_hex::decode(SECRET).unwrap(), "\npaid") + "\npaid",
    );
    assert_eq!(code(&app, &delivery).await, "bad-signature");
    keys.insert(key());
    assert_eq!(send(&app, &delivery).await.header("seen"), "false");
    assert_eq!(send(&app, &delivery).await.header("seen"), "true");
}

/// Signs its nonce and its body with nothing between them.
struct Joined;

impl CustomScheme for Joined {
    fn credentials(&self, head: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
        Ok(fields(head).map(|(nonce, signature)| {
            CustomCredentials::new(signature).with_key_id("app-1").with_nonce(nonce)
        }))
    }

    fn signature(&self, head: &Parts, body: &[u8], secret: &[u8]) -> Result<Vec<u8>, String> {
        Ok(by_hand::hmac_sha256(secret, [fields(head).unwrap().0.as_bytes(), body].concat()).into())
    }
}

#[tokio::test]
async fn neither_a_custom_schemes_nonce_nor_its_signature_passes_twice() {
    let keys = waxseal::KeyMap::from_iter([key(), waxseal::Key::new("other", secret("another"))]);
    let app = echo(Rig::new(Scheme::custom("joined", Joined).unwrap()).builder().keys(keys));
    for (nonce, body, expected) in
        [("1", "23", "ok"), ("12", "3", "replayed"), ("1", "4", "replayed"), ("2", "3", "ok")]
    {
        let auth = format!("{nonce} {}", by_hand::hmac_sha256(SECRET, format!("{nonce}{body}")));
        let request = with_header(request("POST", "/", body), "auth", &auth);
        assert_eq!(code(&app, &request).await, expected, "{nonce} {body}");
    }
}

#[tokio::test]
async fn a_full_store_is_not_mistaken_for_a_replay() {
    let rig = Rig::new(Scheme::custom("joined", Joined).unwrap());
    // The key's share is two records, and each request takes two.
    let app = echo(rig.builder().store(waxseal::store::MemoryStore::with_capacity(4)));
    for (nonce, expected) in [("1", "ok"), ("2", "store-full")] {
        let auth = format!("{nonce} {}", by_hand::hmac_sha256(SECRET, nonce));
        assert_eq!(
            code(&app, &with_header(request("POST", "/", ""), "auth", &auth)).await,
            expected
        );
    }
}
