//! Times a partner API's requests one by one, beside a hand-written verifier.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use governor::{DefaultKeyedRateLimiter, Quota};
use hmac::Mac;
use http::StatusCode;
use tower::Service;

use crate::support::partner::*;
use crate::support::*;

const REQUESTS: usize = 3_000_000;
const BATCH: usize = 200;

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
    let mut apps = [bare().with_state(()), behind(layer()), by_hand()];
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
