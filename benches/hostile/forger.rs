//! Makes requests that look right in a scheme, but are signed with another key than the layer's.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use axum::Router;
use axum::body::Bytes;
use http::Request;
use serde_json::Value;
use waxseal::{Allow, Key, ManualClock, Scheme, Secret, Signer, VerifyLayer, schemes};

use crate::support::{bare, configured, pki, worst};

const URL: &str = "https://shop.example";
const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=bbbbbbbb";
const BOUNDARY: &str = "bbbbbbbb";
/// Room for the credentials beside the filling.
const SPARE: usize = 1024;
const HOLE: &str = "@hole@";

type Inputs = Arc<Vec<(&'static str, String)>>;

/// Making the inputs takes longer than refusing them, so each size is made once.
fn inputs(kind: &'static str, size: usize) -> Inputs {
    static MADE: LazyLock<Mutex<HashMap<(&str, usize), Inputs>>> = LazyLock::new(Mutex::default);
    let make = if kind == JSON { worst::json_values } else { worst::parameters };
    MADE.lock().unwrap().entry((kind, size)).or_insert_with(|| make(size - SPARE).into()).clone()
}

/// A key for a signer, and one of the same kind that does not verify it.
fn mismatched_keys(scheme: &Scheme) -> (Key, Key) {
    let public = |pair| pki::jwk(&pair, "app-1").to_string();
    let (signing, verifying) =
        match scheme.coverage().to_string().split_once("algorithm: ").unwrap().1 {
            _ if scheme.name() == "apple-app-store" => {
                let root = pki::Subject::named("root").authority().issue(pki::p256(), None);
                (pki::APPLE[0].key.serialize_pem(), root.pem())
            }
            _ if scheme.name() == "paypal" => (
                pki::rsa().serialize_pem(),
                pki::Subject::named("other").issue(pki::rsa(), None).pem(),
            ),
            // There is only one such pair, so the exponent is changed.
            algorithm if algorithm.starts_with("rsa") => {
                (pki::rsa().serialize_pem(), public(pki::rsa()).replace("\"AQAB\"", "\"AQAD\""))
            }
            algorithm if algorithm.starts_with("ecdsa") => {
                (pki::p256().serialize_pem(), public(pki::p256()))
            }
            algorithm if algorithm.starts_with("ed25519") => {
                (pki::ed25519().serialize_pem(), public(pki::ed25519()))
            }
            _ => ("ab".repeat(32), "cd".repeat(32)),
        };
    let secret = |text: &str| Secret::new(text.trim()).unwrap();
    let key = |text: String| Key::new("app-1", secret(&text)).with_passphrase(secret("passphrase"));
    (key(signing), key(verifying))
}

pub struct Forger {
    signer: Signer,
    pub layer: VerifyLayer,
    pub app: Router,
}

impl Forger {
    pub fn new(name: &str) -> Self {
        let scheme = match name {
            "aws-sigv4" => schemes::aws_sigv4("eu-west-1", "iam").unwrap(),
            _ => configured::scheme(name),
        };
        let (signing, verifying) = mismatched_keys(&scheme);
        let clock = ManualClock::from_unix_millis(1_700_000_000_000);
        let signer = Signer::new(scheme.clone(), signing).unwrap().with_clock(clock.clone());
        let builder = VerifyLayer::builder(scheme).keys(verifying).clock(clock).public_url(URL);
        let builder = builder.allow(Allow::UnsignedBody).allow(Allow::UnsignedQuery);
        let layer = builder.allow(Allow::AnyReceiver).answer_handshakes().build().unwrap();
        let app = bare().route_layer(layer.clone()).with_state(());
        Self { signer: signer.with_public_url(URL).unwrap(), layer, app }
    }

    /// A small request of this content type, unless the scheme takes no such body.
    fn signed(&self, kind: &str) -> Option<Request<Bytes>> {
        let body = match kind {
            JSON => r#"{"notificationItems":[{"NotificationRequestItem":{"amount":{"value":1}}}]}"#,
            MULTIPART => {
                "--bbbbbbbb\r\nContent-Disposition: form-data; name=\"to\"\r\n\r\nann\r\n--bbbbbbbb--"
            }
            _ => "to=ann",
        };
        let request = Request::post("/hook?a=1").header("host", "shop.example");
        let request = request.header("content-type", kind).body(body.to_owned()).unwrap();
        let with_chain =
            |_| pki::unsigned_notification(&pki::APPLE[..2], &Value::Object(Default::default()));
        let with_chain =
            |_| self.signer.sign(request.clone().map(with_chain)).ok().filter(|_| kind == JSON);
        self.signer.sign(request.clone()).map_or_else(with_chain, Some)
    }

    fn any_signed(&self) -> Request<Bytes> {
        self.signed(JSON).or_else(|| self.signed(FORM)).unwrap()
    }

    /// A request with one long, plain value.
    pub fn ordinary(&self, size: usize) -> Request<Bytes> {
        let (signed, filling) = (self.any_signed(), "x".repeat(size - SPARE));
        let body = str::from_utf8(signed.body()).unwrap();
        let body = match body.strip_prefix('{') {
            Some(rest) => format!(r#"{{"data":"{filling}",{rest}"#),
            None => format!("data={filling}&{body}"),
        };
        signed.map(|_| body.into())
    }

    pub fn with_worst_bodies(&self, size: usize) -> Vec<(String, Request<Bytes>)> {
        let many = |count| (format!("{count} signatures"), self.with_signatures(count, size));
        let mut all = vec![many(3), many(16)];
        let mut add = |name: String, like: &Request<Bytes>, body: String| {
            all.push((name, like.clone().map(|_| body.into())))
        };
        // Some schemes wrap any body in a form or a token.
        if let Some(signed) = self.signed(JSON)
            && let Ok(sample) = serde_json::from_slice::<Value>(signed.body())
        {
            // Where the signer wrote nothing, one place is as good as another.
            let places = places(&sample, "", signed.body().len() > 80);
            for (place, (name, value)) in places.iter().flat_map(|place| {
                inputs(JSON, size).to_vec().into_iter().map(move |input| (place, input))
            }) {
                let mut body = sample.clone();
                match body.pointer_mut(place).unwrap() {
                    Value::Object(members) => drop(members.insert("!".into(), HOLE.into())),
                    other => *other = HOLE.into(),
                }
                let body = body.to_string().replace(&format!("\"{HOLE}\""), &value);
                add(format!("{name} at {place:?}"), &signed, body);
            }
        }
        if let Some(signed) = self.signed(FORM) {
            let sample = str::from_utf8(signed.body()).unwrap();
            for (name, form) in inputs(FORM, size).iter() {
                add(format!("form: {name}"), &signed, format!("{form}&{sample}"));
                // The filling is put where a credential's value is, too.
                let value = form.strip_prefix("a=").filter(|_| sample.contains('&'));
                value.into_iter().for_each(|value| {
                    add(format!("credential: {name}"), &signed, format!("{sample}{value}"))
                });
            }
        }
        if let Some(signed) = self.signed(MULTIPART) {
            for (name, start) in worst::parts(size - SPARE, BOUNDARY) {
                add(
                    format!("multipart: {name}"),
                    &signed,
                    start + str::from_utf8(signed.body()).unwrap(),
                );
            }
        }
        all
    }

    fn with_signatures(&self, count: usize, size: usize) -> Request<Bytes> {
        let mut request = self.ordinary(size);
        let lists = request
            .headers_mut()
            .iter_mut()
            .filter(|(_, value)| value.as_bytes().starts_with(b"v1"));
        for (_, value) in lists {
            *value = vec![value.to_str().unwrap(); count].join(" ").parse().unwrap();
        }
        request
    }

    pub fn with_worst_queries(&self, size: usize) -> Vec<(String, Request<Bytes>)> {
        let signed = self.any_signed();
        let with = |(name, query): &(&str, String)| {
            let mut request = signed.clone();
            *request.uri_mut() = format!("/hook?{query}&{}", signed.uri().query()?).parse().ok()?;
            Some((name.to_string(), request))
        };
        inputs(FORM, size).iter().filter_map(with).collect()
    }
}

/// The JSON pointers of `value` and, if `is_deep`, of every object and plain value in it.
fn places(value: &Value, at: &str, is_deep: bool) -> Vec<String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Object(members) if is_deep => {
            members.iter().map(|(name, it)| (name.clone(), it)).collect()
        }
        Value::Array(elements) => return places(&elements[0], &format!("{at}/0"), is_deep),
        _ => Vec::new(),
    };
    let below =
        children.into_iter().flat_map(|(name, it)| places(it, &format!("{at}/{name}"), is_deep));
    below.chain([at.to_owned()]).collect()
}
