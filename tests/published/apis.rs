//! Keys behind a sender's API.

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use rcgen::PublicKeyData;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde_json::json;
use waxseal::{Allow, Key, Scheme, Signer, VerifyLayer, schemes};

use crate::mock::Publisher;
use crate::support::pki::{self, Subject};
use crate::support::*;

fn with_params(scheme: Scheme, params: &[(&str, &str)]) -> Rig {
    Rig::new(
        params.iter().fold(scheme, |scheme, (name, value)| scheme.with_param(name, value).unwrap()),
    )
}

/// Whether a request that we made passes in the scheme of the sender's API.
async fn is_signed(scheme: Scheme, key: Key, request: &http::Request<axum::body::Bytes>) -> bool {
    let layer = VerifyLayer::builder(scheme).keys(key).window(std::time::Duration::from_secs(600));
    code(&echo(layer), request).await == "ok"
}

#[tokio::test]
async fn plaid_is_asked_for_one_key_by_its_id() {
    let (pair, rig) = (
        pki::p256(),
        with_params(schemes::plaid(), &[("client_id", "client"), ("environment", "Sandbox")]),
    );
    let publisher =
        Publisher::new(json!({"key": pki::jwk(&pair, "k-1"), "request_id": "a"}).to_string());
    let app = echo(
        rig.builder()
            .keys(publisher.keys().with_secret(secret("plaid-secret")))
            .allow(Allow::AnyReceiver),
    );
    let delivery = |id| rig.post_as(&Key::new(id, pki::private(&pair)), "{}");
    assert_eq!(code(&app, &delivery("k-1")).await, "ok");
    assert_eq!(code(&app, &delivery(r#"k-1","secret":"x"#)).await, "bad-signature");
    let [asked] = &publisher.requests()[..] else { panic!("{:?}", publisher.urls()) };
    assert_eq!((asked.method().as_str(), &**asked.body()), ("POST", &br#"{"key_id":"k-1"}"#[..]));
    assert_eq!(asked.uri(), "https://sandbox.plaid.com/webhook_verification_key/get");
    assert_eq!(
        [header(asked, "plaid-client-id"), header(asked, "plaid-secret")],
        ["client", "plaid-secret"]
    );

    publisher.set((http::StatusCode::BAD_REQUEST, "plaid-secret is wrong"));
    let reply = send(&app, &delivery("k-2")).await;
    assert!(reply.status == 503 && !format!("{reply:?}").contains("plaid-secret"), "{reply:?}");
}

#[tokio::test]
async fn circles_key_id_cannot_bend_the_request_that_has_the_api_key() {
    let (pair, rig) = (pki::p256(), Rig::new(sample::scheme("circle")));
    let publisher = Publisher::new(
        json!({"data": {"publicKey": BASE64.encode(pair.subject_public_key_info())}}).to_string(),
    );
    let app = echo(rig.builder().keys(publisher.keys().with_secret(secret("api-key"))));
    for (id, expected) in [
        ("..", "bad-signature"),
        ("../../wallets", "bad-signature"),
        ("a?b", "bad-signature"),
        ("0f-1", "ok"),
    ] {
        assert_eq!(
            code(&app, &rig.post_as(&Key::new(id, pki::private(&pair)), "{}")).await,
            expected
        );
    }
    assert_eq!(publisher.urls(), ["https://api.circle.com/v2/notifications/publicKey/0f-1"]);
    assert_eq!(header(&publisher.requests()[0], "authorization"), "Bearer api-key");
}

#[tokio::test]
async fn binance_pay_is_asked_with_a_signed_request() {
    let rig = with_params(schemes::binance_pay(), &[("api_key", "app-1")]);
    let keys = json!({"status": "SUCCESS", "data": [{"certSerial": "1", "certPublic": pki::rsa().public_key_pem()}]});
    let publisher = Publisher::new(keys.to_string());
    let app = echo(
        rig.builder().keys(publisher.keys().with_secret(secret(SECRET))).allow(Allow::AnyReceiver),
    );
    assert_eq!(code(&app, &rig.post_as(&pki::private(&pki::rsa()).into(), "{}")).await, "ok");
    let asked = &publisher.requests()[0];
    assert!(asked.body() == "{}" && is_signed(schemes::binance_pay_api(), key(), asked).await);
}

#[tokio::test]
async fn wechat_pays_certificates_are_asked_for_with_a_signature_and_decrypted() {
    let mut sealed = Subject::named("Tenpay").issue(pki::rsa(), None).pem().into_bytes();
    let cipher = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, SECRET.as_bytes()).unwrap());
    let nonce = Nonce::assume_unique_for_key(*b"twelve-bytes");
    cipher.seal_in_place_append_tag(nonce, Aad::from("certificate"), &mut sealed).unwrap();
    let sealed = json!({"nonce": "twelve-bytes", "associated_data": "certificate", "ciphertext": BASE64.encode(sealed)});
    let publisher = Publisher::new(
        json!({"data": [{"serial_no": "5157", "encrypt_certificate": sealed}]}).to_string(),
    );

    let rig = with_params(schemes::wechatpay(), &[("mchid", "1900"), ("serial_no", "AB")]);
    let keys = publisher.keys().with_secret(pki::private(&pki::rsa()));
    let signer: Signer = rig.signer(Key::new("5157", pki::private(&pki::rsa())));
    let delivery = signer.sign(request("POST", "/hook", "{}")).unwrap();
    let app = |passphrase: &str| {
        echo(rig.builder().keys(keys.clone().with_passphrase(secret(passphrase))))
    };
    assert!(send(&app(&"x".repeat(32)), &delivery).await.cause().contains("does not decrypt"));
    assert_eq!(code(&app(SECRET), &delivery).await, "ok");
    let merchant = Key::new("1900", secret(&pki::rsa().public_key_pem()));
    assert!(
        is_signed(schemes::wechatpay_api("AB").unwrap(), merchant, &publisher.requests()[0]).await
    );
}
