//! Every scheme with a shared secret, against the bare router plus its hash of the body.

use std::hint::black_box;
use std::time::Instant;

use axum::Router;
use axum::body::{Body, Bytes};
use http::{Request, StatusCode};
use sha2::Digest;
use waxseal::{Allow, Key, Scheme, Secret, Signer, VerifyLayer, schemes};

use crate::support::*;

const URL: &str = "https://shop.example";

/// It is `None` for a scheme with a public key.
fn hash_of(scheme: &Scheme) -> Option<fn(&[u8])> {
    fn with<D: Digest>(bytes: &[u8]) {
        black_box(D::digest(bytes));
    }
    let coverage = scheme.coverage().to_string();
    let algorithm = coverage.split_once("algorithm: ")?.1.lines().next()?;
    let has = |word| algorithm.contains(word);
    match () {
        () if has("rsa") || has("ecdsa") || has("ed25519") => None,
        () if has("md5") => Some(with::<md5::Md5>),
        () if has("sha1") => Some(with::<sha1::Sha1>),
        () if has("sha512") || has("sha384") => Some(with::<sha2::Sha512>),
        () => Some(with::<sha2::Sha256>),
    }
}

/// Adyen signs the items of a list, and some senders post forms.
fn body_for(scheme: &str, size: usize) -> Request<Bytes> {
    let (json, id) = (event("id", size), fastrand::u64(..));
    let mut request = unsigned(match scheme {
        "adyen" => {
            let item = format!(r#"{{"NotificationRequestItem":{{"pspReference":"{id}"}}}}"#);
            [format!(r#"{{"notificationItems":[{item}],"#).as_bytes(), &json[1..]].concat().into()
        }
        _ => json,
    });
    if ["braintree", "chargify", "coinpayments", "mandrill", "plivo"].contains(&scheme) {
        let text = form_urlencoded::byte_serialize(&request.body()[..size / 2]).collect::<String>();
        request = unsigned(format!("id={id}&event={text}").into());
        let form = "application/x-www-form-urlencoded";
        request.headers_mut().insert("content-type", form.parse().unwrap());
    }
    request
}

async fn ratio(name: &str, size: usize) -> Option<f64> {
    let scheme = configured::scheme(name);
    let (hash, is_webhook) = (hash_of(&scheme)?, scheme.is_webhook());
    let secret = |text: &str| Secret::new(text).unwrap();
    let key = Key::new("app-1", secret(&"ab".repeat(32))).with_passphrase(secret("passphrase"));
    let signer = Signer::new(scheme.clone(), key.clone()).unwrap().with_public_url(URL).unwrap();
    let layer = VerifyLayer::builder(scheme)
        .keys(key)
        .public_url(URL)
        .allow(Allow::UnsignedBody)
        .allow(Allow::UnsignedQuery);
    let mut apps: [Router; 2] = [behind(layer), bare().with_state(())];
    let times = interleaved(3, 31, async |index| {
        let sign = |_| {
            let mut request = body_for(name, size);
            // Some schemes sign no JSON body, so only a query tells their requests apart.
            if !is_webhook || name == "mercadopago" {
                *request.uri_mut() =
                    format!("/hook?data.id={}", fastrand::u64(..)).parse().unwrap();
            }
            signer.sign(request).expect(name)
        };
        let requests: Vec<_> = (0..(64 * KIB / size).max(4)).map(sign).collect();
        let Some(app) = apps.get_mut(index) else {
            let start = Instant::now();
            requests.iter().for_each(|request| hash(request.body()));
            return start.elapsed().as_nanos() as f64 / requests.len() as f64;
        };
        time(app, requests.into_iter().map(|it| it.map(Body::from)).collect(), StatusCode::OK).await
    });
    let times = times.await;
    Some(times[0] / (times[1] + times[2]))
}

/// `SCHEMES=linear,plivo` times only those, as for a profile.
fn is_chosen(name: &&str) -> bool {
    std::env::var("SCHEMES").ok().is_none_or(|chosen| chosen.split(',').any(|it| it == *name))
}

pub async fn run() {
    for size in [KIB, 64 * KIB] {
        let mut ratios = Vec::new();
        for name in schemes::names().filter(is_chosen) {
            ratios.extend(ratio(name, size).await.map(|ratio| (ratio, name)));
        }
        ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
        let worst = ratios.iter().take(12).map(|(ratio, name)| format!("{name} {ratio:.1}"));
        println!(
            "\n{} schemes at {} KiB: the median is {:.2}. The worst are {}.",
            ratios.len(),
            size / KIB,
            ratios[ratios.len() / 2].0,
            worst.collect::<Vec<_>>().join(", ")
        );
    }
}
