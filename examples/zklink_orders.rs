//! Orders that carry 876ex's HMAC and, on top of it, a zkLink signature.
//!
//! It serves on loopback, sends itself good and bad orders, and checks each response.
//!
//! ```sh
//! cargo run --example zklink_orders --features zklink
//! ```

use std::error::Error;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Request, StatusCode};
use axum::routing::post;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use waxseal::zklink::{self, PublicKey, Signature};
use waxseal::{Key, KeyMap, Rate, Secret, Signer, Verified, VerifyLayer, schemes};

// Signed by zkLink's native signer with a made-up key. waxseal only verifies.
const PUBLIC_KEY: &str = "1bb827c4b857532a993b94c96ac024284ad46a8c2b0e69118777794e2dd41b9a";
const ORDER: &str = "withdraw 25 USDT, nonce 7";
const ZK_SIGNATURE: &str = concat!(
    "64414d05e1ecede5761d1cc700d0b30cc468a710f579f705961925887c66ee21",
    "8bf968aee9ba97f95842e41f669a6e2415cbe239f88711c578bc812eb057f102",
);

/// Runs only after the layer has checked the HMAC, the window, replays and the rate.
///
/// A zkLink signature has no timestamp, so a real handler must also check the order's own nonce.
async fn place_order(
    who: Verified,
    headers: HeaderMap,
    order: Bytes,
) -> Result<String, (StatusCode, String)> {
    let key = who.data::<PublicKey>();
    let key = key.ok_or((StatusCode::FORBIDDEN, "This API key has no zkLink key.".into()))?;
    let sent: Vec<_> = headers.get_all("zk-signature").iter().collect();
    let [sent] = sent[..] else {
        return Err((StatusCode::BAD_REQUEST, "Send one Zk-Signature header.".into()));
    };
    // Zero bytes at the end of a message do not change its signature.
    if order.ends_with(&[0]) {
        return Err((StatusCode::BAD_REQUEST, "The order ends with a zero byte.".into()));
    }
    let signature: Signature = String::from_utf8_lossy(sent.as_bytes()).parse().map_err(refuse)?;
    // This takes milliseconds, which `verify` spends on the blocking pool.
    key.verify(&order, &signature).await.map_err(refuse)?;
    Ok(format!("Placed for {}.", who.key_id()))
}

fn refuse(error: zklink::Error) -> (StatusCode, String) {
    let status = match error {
        zklink::Error::Mismatch => StatusCode::UNAUTHORIZED,
        zklink::Error::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    (status, format!("Zk-Signature: {error}."))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let registered: PublicKey = PUBLIC_KEY.parse()?;
    let trader = Key::new("trader", Secret::new("an-example-secret")?).with_data(registered);
    let viewer = Key::new("viewer", Secret::new("another-example-secret")?);
    let forger = Key::new("trader", Secret::new("a-wrong-secret")?);
    let layer = VerifyLayer::builder(schemes::ex876())
        .keys(KeyMap::from_iter([trader.clone(), viewer.clone()]))
        // The rate also limits the time that the server spends on one key's zkLink checks.
        .signed_rate(Rate::per_second(20))
        .build()?;
    let app = Router::new().route("/v1/orders", post(place_order)).route_layer(layer);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/v1/orders", listener.local_addr()?);
    tokio::spawn(async { axum::serve(listener, app).await });

    let client = Client::builder(TokioExecutor::new()).build_http();
    let (good, padded) = (Some(ZK_SIGNATURE), format!("{ORDER}\0"));
    for (case, key, order, zk_signature, wanted) in [
        ("a good order", &trader, ORDER, good, (200, "Placed")),
        ("a changed order", &trader, "withdraw 99 USDT, nonce 7", good, (401, "Zk-Signature")),
        ("a padded order", &trader, &padded, good, (400, "zero byte")),
        ("a short Zk-Signature", &trader, ORDER, Some("6441"), (400, "64 bytes")),
        ("no Zk-Signature", &trader, ORDER, None, (400, "Send one")),
        ("no registered key", &viewer, ORDER, good, (403, "no zkLink key")),
        ("a wrong HMAC", &forger, ORDER, good, (401, "bad-signature")),
    ] {
        let mut request = Request::post(&url).body(order.to_owned())?;
        if let Some(signature) = zk_signature {
            request.headers_mut().insert("zk-signature", signature.parse()?);
        }
        let request = Signer::new(schemes::ex876(), key.clone())?.sign(request)?;
        let response = client.request(request.map(Full::new)).await?;
        let status = response.status();
        let answer = String::from_utf8(response.collect().await?.to_bytes().into())?;
        println!("{case}: {status}: {answer}");
        if status != wanted.0 || !answer.contains(wanted.1) {
            return Err(format!("{case} should get {wanted:?}").into());
        }
    }
    Ok(())
}
