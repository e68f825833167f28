//! JWS and JWT, and the keys that check them.

use axum::Router;
use axum::body::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::Request;
use rcgen::{PublicKeyData, SigningKey};
use serde_json::{Value, json};
use waxseal::{Allow, Key, Scheme, Secret, VerifyLayerBuilder, schemes};

use crate::support::pki::{self, jwk, jwks, rs256, token};
use crate::support::*;

fn claims() -> Value {
    json!({
        "iss": "https://accounts.google.com", "aud": "shop", "iat": NOW, "exp": NOW + 3600,
        "email": "push@shop.example", "email_verified": true,
    })
}

fn with(name: &str, value: Value) -> Value {
    let mut claims = claims();
    claims[name] = value;
    claims
}

fn pubsub(keys: &str) -> (Rig, VerifyLayerBuilder) {
    let rig = Rig::new(sample::scheme("google-pubsub"));
    let builder = rig.builder().keys(secret(keys)).allow(Allow::UnsignedBody);
    (rig, builder)
}

fn app() -> Router {
    echo(pubsub(&jwks(&[jwk(&pki::p256(), "ec"), jwk(&pki::rsa(), "k1")])).1)
}

fn push(token: &str, body: impl Into<Bytes>) -> Request<Bytes> {
    with_header(request("POST", "/push", body), "authorization", &format!("Bearer {token}"))
}

fn hs256(key: &[u8]) -> impl FnOnce(&[u8]) -> Vec<u8> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(key).unwrap();
    |bytes| mac.chain_update(bytes).finalize().as_bytes().to_vec()
}

#[tokio::test]
async fn the_handler_gets_the_claims_of_a_good_token() {
    let reply = send(&app(), &push(&rs256("k1", &claims()), "{}")).await;
    let verified = reply.verified.unwrap();
    assert_eq!(serde_json::from_str::<Value>(verified.claims().unwrap()).unwrap(), claims());
    assert_eq!(verified.key_id(), "default");
}

#[tokio::test]
async fn a_token_cannot_choose_its_algorithm_or_bring_its_key() {
    let (app, key) = (app(), pki::rsa());
    let header = |alg: &str| json!({"alg": alg, "kid": "k1"});
    let mut forged = Vec::from(
        ["none", "None", "nOnE", ""].map(|alg| token(&header(alg), &claims(), |_| Vec::new())),
    );
    let public = [
        key.public_key_pem().into(),
        key.subject_public_key_info(),
        jwks(&[jwk(&key, "k1")]).into(),
    ];
    for (public, alg) in public.iter().flat_map(|public| [(public, "HS256"), (public, "RS256")]) {
        forged.push(token(&header(alg), &claims(), hs256(public)));
    }
    let own = pki::ed25519();
    let brings_key = json!({"alg": "EdDSA", "kid": "k1", "jwk": jwk(&own, "k1")});
    forged.push(token(&brings_key, &claims(), |bytes| own.sign(bytes).unwrap()));
    forged.push(token(&header("RS512"), &claims(), |bytes| key.sign(bytes).unwrap()));
    forged.extend(["ec", "unknown"].map(|id| rs256(id, &claims())));
    for token in forged {
        assert_eq!(code(&app, &push(&token, "{}")).await, "bad-signature", "{token}");
    }
}

#[tokio::test]
async fn a_public_key_is_never_a_shared_secret() {
    let key = pki::rsa();
    let certificate = pki::Subject::named("a").issue(pki::rsa(), None).pem();
    for public in
        [key.public_key_pem(), jwks(&[jwk(&key, "k")]), jwk(&key, "k").to_string(), certificate]
    {
        let error =
            Rig::new(schemes::netlify()).builder().keys(secret(&public)).build().unwrap_err();
        assert!(error.to_string().contains("but the algorithm is hmac-sha256"), "{error}");
    }
    let error = pubsub(&jwks(&[json!({"kty": "oct", "k": "c2VjcmV0"})])).1.build().unwrap_err();
    assert!(error.to_string().contains("has no public key"), "{error}");
    let both = schemes::plaid()
        .toml()
        .unwrap()
        .replace(r#""ecdsa-p256-sha256""#, r#"["ed25519", "hmac-sha256"]"#);
    assert!(
        Scheme::from_toml(&both).unwrap_err().to_string().contains("must all be for public keys")
    );
}

#[test]
fn a_token_with_a_lifetime_needs_a_timestamp_so_that_its_record_outlasts_it() {
    let toml = "version = 1\nname = 'a'\nkind = 'api'\nalgorithm = 'hmac-sha256'\n\
        token = { header = 'T', lifetime = '2min' }\nunsafe = ['unsigned-body']\n";
    assert!(Scheme::from_toml(toml).unwrap_err().to_string().contains("needs a [timestamp]"));
    Scheme::from_toml(&format!(
        "{toml}timestamp = {{ claim = 'exp', unit = 's', deadline = true }}"
    ))
    .unwrap();
}

#[tokio::test]
async fn a_token_for_another_customer_or_another_time_is_refused() {
    let app = app();
    for (name, value, expected) in [
        ("email", json!("push@other.example"), "wrong-scope"),
        ("email", Value::Null, "wrong-scope"),
        ("email_verified", json!(false), "wrong-scope"),
        ("aud", json!("other"), "wrong-scope"),
        ("aud", json!([]), "wrong-scope"),
        ("aud", json!("[\"shop\"]"), "wrong-scope"),
        ("aud", json!(["other", "shop"]), "ok"),
        ("iss", json!("accounts.google.com"), "ok"),
        ("exp", json!(NOW - 300), "ok"),
        ("exp", json!(NOW - 301), "stale-timestamp"),
        ("exp", json!(-1e300), "stale-timestamp"),
        ("exp", json!("soon"), "malformed-credentials"),
        ("exp", Value::Null, "incomplete-credentials"),
        ("nbf", json!(NOW + 301), "future-timestamp"),
        ("iat", json!(NOW - 3901), "stale-timestamp"),
    ] {
        let reply = send(&app, &push(&rs256("k1", &with(name, value.clone())), "{}")).await;
        assert_eq!(reply.code(), expected, "{name}: {value}");
        assert!(!reply.detail().contains("shop"), "{}", reply.detail());
    }
}

#[tokio::test]
async fn a_token_in_another_form_is_refused() {
    let (app, good) = (app(), rs256("k1", &claims()));
    let sign = |header: Value| token(&header, &claims(), |bytes| pki::rsa().sign(bytes).unwrap());
    let base64 =
        |text: &str| base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, text);
    let twice = base64(r#"{"alg":"RS256","kid":"k1","alg":"none"}"#);
    for (token, expected) in [
        (sign(json!({"alg": "RS256", "kid": "k1", "crit": ["b64"]})), "unsupported"),
        (sign(json!({"alg": "RS256"})), "incomplete-credentials"),
        (format!("{good}.a.b"), "malformed-credentials"),
        (format!("{}..a", good.split('.').next().unwrap()), "malformed-credentials"),
        (format!("{twice}.{}", good.split_once('.').unwrap().1), "malformed-request"),
        ("a".repeat(300_000), "malformed-credentials"),
    ] {
        assert_eq!(code(&app, &push(&token, "{}")).await, expected, "{token:.200}");
    }
}

#[tokio::test]
async fn one_token_serves_many_messages_and_a_false_id_suppresses_none() {
    let (app, token) = (app(), rs256("k1", &claims()));
    let message = |id, data, attempt| {
        push(
            &token,
            json!({"message": {"messageId": id, "data": data}, "deliveryAttempt": attempt})
                .to_string(),
        )
    };
    for (request, expected) in [
        (message("1", "forged", 1), "ok"),
        (message("1", "real", 1), "ok"),
        (message("2", "real", 1), "ok"),
        (message("2", "real", 2), "duplicate-delivery"),
    ] {
        assert_eq!(code(&app, &request).await, expected);
    }
    for (body, seen) in [("unwrapped", "false"), ("another", "false"), ("unwrapped", "true")] {
        assert_eq!(send(&app, &push(&token, body)).await.header("seen"), seen);
    }
}

#[tokio::test]
async fn a_jwk_is_used_only_as_it_says() {
    let request = push(&rs256("k1", &claims()), "{}");
    for (name, value, expected) in [
        ("alg", json!("RS256"), "ok"),
        ("alg", json!("PS256"), "bad-signature"),
        ("use", json!("enc"), "bad-signature"),
        ("key_ops", json!(["encrypt"]), "bad-signature"),
        ("exp", json!(NOW - 1), "key-expired"),
        ("exp", json!(NOW_MS + 1), "ok"),
        ("expired_at", json!(NOW - 1), "key-expired"),
        ("nbf", json!(NOW + 1), "key-expired"),
    ] {
        let mut key = jwk(&pki::rsa(), "k1");
        key[name] = value;
        let app = echo(pubsub(&jwks(&[key, jwk(&pki::rsa(), "k2")])).1);
        assert_eq!(code(&app, &request).await, expected, "{name}");
    }
}

#[tokio::test]
async fn a_jwks_loads_as_it_is_saved_and_a_signature_under_it_is_diagnosed() {
    let pretty =
        serde_json::to_string_pretty(&json!({"keys": [jwk(&pki::rsa(), "app-1")]})).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}{}\r\n", pretty.replace('\n', "\r\n"))).unwrap();
    let rig = Rig::new(sample::scheme("fireblocks"));
    let layer = rig.builder().keys(Secret::from_file(&file).unwrap()).build().unwrap();
    let signed = rig.post_as(&Key::new("app-1", pki::private(&pki::rsa())), "{\"id\":1}");
    assert!(layer.diagnose(&signed).await.is_none());
    let diagnosis = layer
        .diagnose(&with_body(&signed, Bytes::from([signed.body(), &b"\n"[..]].concat())))
        .await
        .unwrap();
    assert!(diagnosis.mistakes()[0].code().starts_with("body-"), "{diagnosis}");
}

#[tokio::test]
async fn the_keys_type_chooses_among_a_schemes_algorithms() {
    let rig = Rig::new(schemes::coinbase_cdp());
    let pairs = [pki::p256(), pki::ed25519()];
    for (signing, verifying) in [(0, 0), (1, 1), (0, 1), (1, 0)] {
        let app = echo(rig.builder().keys(secret(&pairs[verifying].public_key_pem())));
        let signed = rig.post_as(&Key::new("a", pki::private(&pairs[signing])), "");
        let expected = if signing == verifying { "ok" } else { "bad-signature" };
        assert_eq!(code(&app, &signed).await, expected);
        assert_eq!(code(&app, &with_target(signed, "/withdraw")).await, "wrong-scope");
    }
}
