//! What the benchmarks share: distinct signed deliveries, and ways to time them.
#![allow(dead_code, reason = "each benchmark uses its own part")]

#[path = "../../tests/support/configured.rs"]
pub mod configured;
pub mod gateway;
pub mod partner;
#[path = "../../tests/support/pki.rs"]
pub mod pki;
pub mod worst;
pub mod wrk;

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::routing::post;
use hmac::{Hmac, KeyInit, Mac};
use http::{Request, StatusCode};
use tower::Service;
use waxseal::{Secret, VerifyLayer, VerifyLayerBuilder, schemes};

pub const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
pub const KIB: usize = 1024;
pub const MIB: usize = KIB * KIB;

pub type HmacSha256 = Hmac<sha2::Sha256>;

pub fn keyed() -> HmacSha256 {
    HmacSha256::new_from_slice(SECRET.as_bytes()).unwrap()
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A JSON body of this size that no other call gives, in the shape of a Stripe event.
///
/// As in Stripe's own, `id` comes first, and the object under `data` is indented, has escapes and
/// holds the word `account`. A size that has no room for all that leaves out the later members.
pub fn event(first_member: &str, size: usize) -> Bytes {
    const ENVELOPE: &str = r#"
  "object": "event",
  "api_version": "2024-06-20",
  "created": 1727000000,
  "data": {
    "object": {
      "account": null,
      "lines": ["#;
    const LINE: &str = r#"
        {
          "id": "il_1Q2w3E4r5T6y7U8i9O0pAsDf",
          "amount": 2499,
          "description": "1 \u00d7 \"Team\" plan",
          "period": {"end": 1729592000, "start": 1727000000},
          "proration": false
        },"#;
    const END: &str = "\n        {}]\n    }\n  },\n  \"type\": \"invoice.paid\",";
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    let mut body = String::with_capacity(size);
    body += &format!("{{\n  \"{first_member}\": \"evt_{number:024}\",");
    let last = "\n  \"note\": \"";
    if let Some(room) = size.checked_sub(body.len() + ENVELOPE.len() + END.len() + last.len() + 3) {
        body.extend([ENVELOPE, &LINE.repeat(room / LINE.len()), END]);
    }
    body += last;
    body.extend(std::iter::repeat_n('x', size - body.len() - 3));
    (body + "\"\n}").into()
}

pub fn stripe_signature(seconds: u64, body: &[u8]) -> String {
    let mac = keyed().chain_update(format!("{seconds}.")).chain_update(body).finalize();
    format!("t={seconds},v1={}", const_hex::encode(mac.as_bytes()))
}

pub fn unsigned(body: Bytes) -> Request<Bytes> {
    let request = Request::post("/hook")
        .header("host", "shop.example")
        .header("content-type", "application/json");
    request.header("content-length", body.len()).body(body).unwrap()
}

pub fn with_signature(signature: &str, body: Bytes) -> Request<Bytes> {
    let mut request = unsigned(body);
    request.headers_mut().insert("stripe-signature", signature.parse().unwrap());
    request
}

pub fn delivery(body: Bytes) -> Request<Bytes> {
    with_signature(&stripe_signature(now(), &body), body)
}

pub fn github_delivery(body: Bytes) -> Request<Bytes> {
    let mac = const_hex::encode(keyed().chain_update(&body).finalize().as_bytes());
    let id = format!("72d3162e-cc78-11e3-81ab-{}", &mac[..12]);
    let mut request = unsigned(body);
    for (name, value) in [
        ("user-agent", "GitHub-Hookshot/044aadd"),
        ("x-github-event", "issues"),
        ("x-github-delivery", &id),
        ("x-hub-signature-256", &format!("sha256={mac}")),
    ] {
        request.headers_mut().insert(name, value.parse().unwrap());
    }
    request
}

/// Each chunk is an allocation of its own, which is freed once it has been read.
pub fn in_chunks(request: Request<Bytes>) -> Request<Body> {
    request.map(|body| {
        let chunks: Vec<_> = body
            .chunks(16 * KIB)
            .map(|chunk| Ok::<_, Infallible>(Bytes::copy_from_slice(chunk)))
            .collect();
        Body::from_stream(futures_util::stream::iter(chunks))
    })
}

/// The handler takes the whole body, as any webhook's does.
pub fn bare() -> Router {
    Router::new().route("/hook", post(async |body: Bytes| drop(std::hint::black_box(body))))
}

/// As a handler that awaits a database, less the wait.
pub fn yielding() -> Router {
    Router::new().route("/hook", post(async |_: Bytes| tokio::task::yield_now().await))
}

pub fn stripe() -> VerifyLayerBuilder {
    VerifyLayer::builder(schemes::stripe()).keys(Secret::new(SECRET).unwrap())
}

pub fn behind(layer: VerifyLayerBuilder) -> Router {
    bare().route_layer(layer.build().unwrap()).with_state(())
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// Nanoseconds a request. Each must get the status `expected`.
pub async fn time(app: &mut Router, requests: Vec<Request<Body>>, expected: StatusCode) -> f64 {
    let (count, start) = (requests.len(), Instant::now());
    for request in requests {
        let response = app.call(request).await.unwrap();
        // A duplicate delivery gets 200 too.
        let is_refused = response.extensions().get::<waxseal::Refusal>().is_some();
        assert_eq!((response.status(), is_refused), (expected, !expected.is_success()));
    }
    start.elapsed().as_nanos() as f64 / count as f64
}

pub fn batch(count: usize, make: impl Fn() -> Request<Bytes>) -> Vec<Request<Body>> {
    (0..count).map(|_| make().map(Body::from)).collect()
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Runs `count` contenders in turn, starting each round with another, and gives their medians.
pub async fn interleaved(
    count: usize,
    rounds: usize,
    mut run: impl AsyncFnMut(usize) -> f64,
) -> Vec<f64> {
    let mut samples = vec![Vec::new(); count];
    for index in (0..rounds).flat_map(|round| (0..count).map(move |turn| (round + turn) % count)) {
        samples[index].push(run(index).await);
    }
    samples.into_iter().map(median).collect()
}

/// Whether the command line names this part, or none.
pub fn wants(part: &str) -> bool {
    let named: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    named.is_empty() || named.iter().any(|word| word == part)
}
