//! A partner API's request: `hashdit` with a query, 100 keys and a rate tier, and a body of 1 KiB
//! that arrives after the head.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{SystemTime, UNIX_EPOCH};

use axum::body::{Body, Bytes};
use axum::extract::Request;
use hmac::{KeyInit, Mac};
use http_body::{Frame, SizeHint};
use waxseal::{Key, KeyMap, Rate, Secret, VerifyLayer, VerifyLayerBuilder, schemes};

use super::{HmacSha256, KIB, SECRET, event, unsigned};

pub const KEYS: usize = 100;
/// No key reaches this rate, so every request is charged and none is refused.
pub const PER_SECOND: u32 = 1_000_000;

pub fn key_id(number: usize) -> String {
    format!("partner-{:03}", number % KEYS)
}

pub fn secret_of(id: &str) -> String {
    format!("{SECRET}-{id}")
}

pub fn keyed_for(id: &str) -> HmacSha256 {
    HmacSha256::new_from_slice(secret_of(id).as_bytes()).unwrap()
}

pub fn now_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

pub fn layer() -> VerifyLayerBuilder {
    let key = |id: String| Key::new(&id, Secret::new(secret_of(&id)).unwrap()).with_tier("partner");
    let layer = VerifyLayer::builder(schemes::hashdit())
        .keys((0..KEYS).map(key_id).map(key).collect::<KeyMap>());
    layer.tier("partner", Rate::per_second(PER_SECOND))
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
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if !std::mem::replace(&mut self.was_polled, true) {
            context.waker().wake_by_ref();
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

pub fn signed_request(number: usize) -> Request {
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
