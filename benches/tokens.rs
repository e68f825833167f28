//! What a token costs once its key is cached, beside the bare signature check and a bare router.

mod support;

use std::time::Instant;

use axum::Router;
use axum::body::{Body, Bytes};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64URL, Engine};
use http::{Request, StatusCode};
use rcgen::KeyPair;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey, VerificationAlgorithm,
};
use serde_json::json;
use support::*;
use waxseal::{Allow, Key, PublishedKeys, Scheme, Secret, Signer, VerifyLayer, schemes};

const BATCH: usize = 50;
const ROUNDS: usize = 201;

/// The signed bytes and the signature of the token in this header.
fn token_parts(request: &Request<Bytes>, header: &str) -> (String, Vec<u8>) {
    let token = request.headers()[header].to_str().unwrap().trim_start_matches("Bearer ");
    let (signed, signature) = token.rsplit_once('.').unwrap();
    (signed.to_owned(), BASE64URL.decode(signature).unwrap())
}

async fn compare(
    scheme: Scheme,
    header: &str,
    pair: KeyPair,
    algorithm: &'static dyn VerificationAlgorithm,
) {
    // Plaid's API answers with one key, and Google's with a set.
    let answer =
        json!({ "key": pki::jwk(&pair, "k1"), "keys": [pki::jwk(&pair, "k1")] }).to_string();
    let keys = PublishedKeys::new().with_client(Router::new().fallback(async move || answer));
    let keys = if scheme.name() == "plaid" {
        keys.with_secret(Secret::new(SECRET).unwrap())
    } else {
        keys
    };
    let layer = VerifyLayer::builder(scheme.clone())
        .keys(keys)
        .allow(Allow::UnsignedBody)
        .allow(Allow::AnyReceiver);
    let mut apps = [behind(layer), bare().with_state(())];
    let signer = Signer::new(scheme.clone(), Key::new("k1", pki::private(&pair))).unwrap();
    let public = UnparsedPublicKey::new(algorithm, pair.public_key_raw());
    let medians = interleaved(3, ROUNDS, async |index| {
        let sign = |_| signer.sign(unsigned(event("id", KIB))).unwrap();
        let requests: Vec<_> = (0..BATCH).map(sign).collect();
        let Some(app) = apps.get_mut(index) else {
            let tokens: Vec<_> = requests.iter().map(|it| token_parts(it, header)).collect();
            let start = Instant::now();
            tokens.iter().for_each(|(signed, signature)| {
                public.verify(signed.as_bytes(), signature).unwrap()
            });
            return start.elapsed().as_nanos() as f64 / BATCH as f64;
        };
        time(app, requests.into_iter().map(|it| it.map(Body::from)).collect(), StatusCode::OK).await
    });
    let [layer, router, check] = medians.await.iter().map(|it| it / 1e3).collect::<Vec<_>>()[..]
    else {
        return;
    };
    let (name, ratio) = (scheme.name(), layer / (router + check));
    println!(
        "{name}: {layer:.1} µs; the check {check:.1} and a bare router {router:.1} ({ratio:.2})"
    );
}

fn main() {
    runtime().block_on(async {
        let plaid = schemes::plaid().with_param("client_id", "1").unwrap();
        compare(plaid, "plaid-verification", pki::p256(), &ECDSA_P256_SHA256_FIXED).await;
        let google = configured::scheme("google-pubsub");
        compare(google, "authorization", pki::rsa(), &RSA_PKCS1_2048_8192_SHA256).await;
    });
}
