//! A partner API's request: `hashdit` with a query, 100 keys and a rate tier, and a body of 1 KiB
//! that arrives after the head.

use std::collections::HashMap;
use std::convert::Infallible;
use std::num::NonZeroU32;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use governor::{DefaultKeyedRateLimiter, Quota};
use hmac::{KeyInit, Mac};
use http::StatusCode;
use http_body::{Frame, SizeHint};
use tower::Service;
use waxseal::{Key, KeyMap, Rate, Secret, VerifyLayer, schemes};

use crate::support::*;

const KEYS: usize = 100;
const REQUESTS: usize = 3_000_000;
const BATCH: usize = 200;
/// No key reaches this rate, so every request is charged and none is refused.
const PER_SECOND: u32 = 1_000_000;

fn key_id(number: usize) -> String {
    format!("partner-{:03}", number % KEYS)
}

fn secret_of(id: &str) -> String {
    format!("{SECRET}-{id}")
}

fn keyed_for(id: &str) -> HmacSha256 {
    HmacSha256::new_from_slice(secret_of(id).as_bytes()).unwrap()
}

fn now_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

fn with_waxseal() -> Router {
    let key = |id: String| Key::new(&id, Secret::new(secret_of(&id)).unwrap()).with_tier("partner");
    let layer = VerifyLayer::builder(schemes::hashdit())
        .keys((0..KEYS).map(key_id).map(key).collect::<KeyMap>());
    behind(layer.tier("partner", Rate::per_second(PER_SECOND)))
}

struct HandWritten {
    keys: HashMap<String, HmacSha256>,
    nonces: moka::sync::Cache<String, ()>,
    limiter: DefaultKeyedRateLimiter<String>,
}

/// What a careful engineer writes: pre-keyed MACs, a window, moka for nonces and governor for rates.
/// Unlike the layer, it has no timeout on the body and sends no `RateLimit` fields.
fn by_hand() -> Router {
    async fn verify(
        State(state): State<Arc<HandWritten>>,
        request: Request,
        next: Next,
    ) -> Result<Response, StatusCode> {
        const NO: StatusCode = StatusCode::UNAUTHORIZED;
        let (head, body) = request.into_parts();
        let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok()).ok_or(NO);
        let (time, nonce) = (header("x-signature-timestamp")?, header("x-signature-nonce")?);
        let signature = header("x-signature-signature")?;
        let signature = const_hex::decode_to_array::<_, 32>(signature).map_err(|_| NO)?;
        time.parse::<u64>().ok().filter(|time| time.abs_diff(now_millis()) <= 300_000).ok_or(NO)?;
        let (id, mac) = state.keys.get_key_value(header("x-signature-appid")?).ok_or(NO)?;
        let body = to_bytes(body, 2 * MIB).await.map_err(|_| NO)?;

        let mut mac = mac.clone();
        for field in [id, time, nonce, head.method.as_str(), head.uri.path()] {
            mac.update(field.as_bytes());
            mac.update(b";");
        }
        let query = head.uri.query().unwrap_or_default();
        let mut pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        for (index, (name, value)) in pairs.iter().enumerate() {
            let end = if index + 1 == pairs.len() { ";" } else { "," };
            [name, "=", value, end].iter().for_each(|piece| mac.update(piece.as_bytes()));
        }
        mac.chain_update(&body).verify_slice(&signature).map_err(|_| NO)?;

        if !state.nonces.entry(format!("{id};{nonce}")).or_insert_with(|| ()).is_fresh() {
            return Err(StatusCode::CONFLICT);
        }
        state.limiter.check_key(id).map_err(|_| StatusCode::TOO_MANY_REQUESTS)?;
        Ok(next.run(Request::from_parts(head, Body::from(body))).await)
    }
    let state = HandWritten {
        keys: (0..KEYS).map(key_id).map(|id| (id.clone(), keyed_for(&id))).collect(),
        nonces: moka::sync::Cache::builder().time_to_live(Duration::from_secs(600)).build(),
        limiter: DefaultKeyedRateLimiter::keyed(Quota::per_second(
            NonZeroU32::new(PER_SECOND).unwrap(),
        )),
    };
    bare().route_layer(from_fn_with_state(Arc::new(state), verify)).with_state(())
}

/// A body that is not there when it is first polled.
struct LateBody {
    was_polled: bool,
    bytes: Bytes,
}

impl http_body::Body for LateBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if !std::mem::replace(&mut self.was_polled, true) {
            return Poll::Pending;
        }
        let bytes = std::mem::take(&mut self.bytes);
        Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes.len() as u64)
    }
}

fn signed_request(number: usize) -> Request {
    let (id, time, nonce) = (key_id(number), now_millis().to_string(), format!("{number:032x}"));
    let bytes = event("order", KIB);
    let mac = keyed_for(&id)
        .chain_update(format!("{id};{time};{nonce};POST;/hook;chain=56,limit=50,symbol=BTC/USD;"))
        .chain_update(&bytes);
    let signature = const_hex::encode(mac.finalize().as_bytes());
    let mut request = unsigned(bytes);
    *request.uri_mut() = "/hook?symbol=BTC%2FUSD&chain=56&limit=50".parse().unwrap();
    for (name, value) in [
        ("x-signature-appid", id),
        ("x-signature-timestamp", time),
        ("x-signature-nonce", nonce),
        ("x-signature-signature", signature),
    ] {
        request.headers_mut().insert(name, value.parse().unwrap());
    }
    request.map(|bytes| Body::new(LateBody { was_polled: false, bytes }))
}

/// Polls by hand, so that the time holds no turn of the scheduler.
fn time_one(app: &mut Router, request: Request) -> Duration {
    let (start, mut context) = (Instant::now(), Context::from_waker(Waker::noop()));
    let mut response = pin!(app.call(request));
    assert!(response.as_mut().poll(&mut context).is_pending());
    let Poll::Ready(Ok(response)) = response.poll(&mut context) else { panic!("it waited twice") };
    assert_eq!(response.status(), StatusCode::OK);
    drop(response);
    start.elapsed()
}

#[derive(Default, Clone, Copy)]
struct Times {
    total: Duration,
    slowest: Duration,
    over_a_millisecond: usize,
}

pub fn run() {
    let runtime = runtime();
    let _entered = runtime.enter();
    let names = ["bare router", "waxseal", "by hand with moka and governor"];
    let mut apps = [bare().with_state(()), with_waxseal(), by_hand()];
    let mut all = [Times::default(); 3];
    for round in 0..REQUESTS / BATCH {
        for index in (0..3).map(|turn| (round + turn) % 3) {
            let requests: Vec<_> = (round * BATCH..).take(BATCH).map(signed_request).collect();
            for request in requests {
                let (time, times) = (time_one(&mut apps[index], request), &mut all[index]);
                times.total += time;
                times.slowest = times.slowest.max(time);
                times.over_a_millisecond += usize::from(time > Duration::from_millis(1));
            }
        }
    }
    println!("\n| {REQUESTS} API requests | mean, µs | over 1 ms | slowest, ms |");
    println!("| --- | --- | --- | --- |");
    for (name, times) in names.iter().zip(all) {
        let mean = times.total.as_secs_f64() * 1e6 / REQUESTS as f64;
        let slowest = times.slowest.as_secs_f64() * 1e3;
        println!("| {name} | {mean:.2} | {} | {slowest:.1} |", times.over_a_millisecond);
    }
    println!("waxseal against by hand: {:.2}", all[1].total.div_duration_f64(all[2].total));
}
