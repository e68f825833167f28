//! For each built-in scheme, a signed request and layers that accept it.

use std::convert::Infallible;

use axum::Router;
use axum::body::Bytes;
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use http::Request;
use rcgen::PublicKeyData;
use serde_json::json;
use waxseal::{Allow, Key, KeyLookup, Keys, Scheme, schemes};

#[allow(unused_imports, reason = "each test program uses its own part")]
pub use super::configured::{TOPIC, scheme};
use super::*;

pub struct Sample {
    pub rig: Rig,
    pub request: Request<Bytes>,
    pub signing_key: Key,
    verifying_key: Key,
}

/// Every scheme, with the standards in each of their forms.
pub fn all() -> impl Iterator<Item = Sample> {
    let plain = schemes::names().map(scheme);
    let forms = [
        schemes::aws_sigv4("eu-west-1", "iam").unwrap(),
        schemes::recommended(),
        schemes::cavage_kong(),
        schemes::cavage_apisix(),
    ];
    plain.chain(forms).map(Sample::of)
}

/// A content type and a body that suit the scheme.
pub fn body(scheme: &str) -> (&'static str, String) {
    let body = match scheme {
        "adyen" => r#"{"notificationItems":[{"NotificationRequestItem":{"success":"true"}}]}"#,
        "alipay" | "binance" | "kraken" | "mandrill" | "plivo" | "twilio" => "to=ann&amount=10",
        "apple-app-store" => &pki::unsigned_notification(&pki::APPLE[..2], &json!({"to": "ann"})),
        "usps" => r#"{"timestamp":"2023","payload":"ann"}"#,
        "braintree" => "bt_payload=annPG5v",
        _ => r#"{"to":"ann","amount":10}"#,
    };
    (content_type(body), body.to_owned())
}

pub fn content_type(body: &str) -> &'static str {
    if body.starts_with(['{', '[']) {
        "application/json"
    } else {
        "application/x-www-form-urlencoded"
    }
}

impl Sample {
    pub fn of(scheme: Scheme) -> Self {
        let (kind, body) = body(scheme.name());
        let (signing_key, verifying_key) = keys(scheme.name());
        let rig = Rig::new(scheme);
        let request = with_header(request("POST", "/v1/pay?b=2&a=1", body), "content-type", kind);
        let signer =
            rig.signer(signing_key.clone()).with_public_url(&format!("https://{HOST}")).unwrap();
        Self { request: signer.sign(request).unwrap(), rig, signing_key, verifying_key }
    }

    /// The layer is as lenient as possible, so that only the signature can stop a changed request.
    pub fn app_at(&self, host: &str) -> Router {
        let key = self.verifying_key.clone();
        let any_id = KeyLookup::with_head(move |_, _| {
            std::future::ready(Ok::<_, Infallible>(Some(key.clone())))
        });
        self.app_with(any_id.into(), host)
    }

    /// Like `app`, but the key needs no lookup, so the layer never has to wait.
    pub fn app_with_fixed_key(&self) -> Router {
        self.app_with(Keys::for_any_id(self.verifying_key.clone()), HOST)
    }

    fn app_with(&self, keys: Keys, host: &str) -> Router {
        echo(self.builder().keys(keys).public_url(format!("https://{host}")))
    }

    pub fn builder(&self) -> VerifyLayerBuilder {
        let builder = self.rig.builder().keys(Keys::for_any_id(self.verifying_key.clone()));
        let builder = builder.public_url(format!("https://{HOST}"));
        builder.allow(Allow::UnsignedBody).allow(Allow::UnsignedQuery).allow(Allow::AnyReceiver)
    }

    pub fn app(&self) -> Router {
        self.app_at(HOST)
    }
}

/// A key that signs in this scheme, and the one that verifies that.
pub fn keys(name: &str) -> (Key, Key) {
    let report = schemes::by_name(name).unwrap().coverage().to_string();
    let pair = match report.split_once("algorithm: ").unwrap().1 {
        _ if name == "apple-app-store" => {
            return (pki::private(&pki::APPLE[0].key).into(), secret(&pki::APPLE[2].pem()).into());
        }
        algorithm if algorithm.starts_with("rsa") => pki::rsa(),
        algorithm if algorithm.starts_with("ecdsa") => pki::p256(),
        algorithm if algorithm.starts_with("ed25519") => pki::ed25519(),
        _ => return (key(), key()),
    };
    let private = pki::private(&pair);
    let public = match name {
        "discord" => const_hex::encode(pair.public_key_raw()),
        "standard-webhooks-ed25519" => format!("whpk_{}", BASE64.encode(pair.public_key_raw())),
        "alipay" | "circle" | "sendgrid" => BASE64.encode(pair.subject_public_key_info()),
        "aws-sns" | "paypal" => {
            pki::Subject::named("messageverificationcerts.paypal.com").issue(pair, None).pem()
        }
        "fireblocks" | "google-pubsub" | "plaid" => pki::jwks(&[pki::jwk(&pair, "app-1")]),
        _ => pair.public_key_pem(),
    };
    (Key::new("app-1", private), Key::new("app-1", secret(&public)))
}
