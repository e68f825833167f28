//! Helpers for all the test programs: a router that echoes, and functions that send to it.
#![allow(dead_code, reason = "each test program uses its own part")]

pub mod bodies;
pub mod by_hand;
mod configured;
pub mod handlers;
pub mod logs;
pub mod losses;
pub mod pki;
pub mod quotas;
pub mod rows;
pub mod sample;
pub mod stores;

use std::net::SocketAddr;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::ConnectInfo;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use tokio::task::JoinHandle;
use tower::ServiceExt;
use waxseal::{
    Key, ManualClock, Refusal, Scheme, Secret, Signer, Verified, VerifyLayer, VerifyLayerBuilder,
};

/// 2023-11-14T22:13:20Z.
pub const NOW_MS: u64 = 1_700_000_000_000;
pub const NOW: u64 = NOW_MS / 1000;
/// Valid text, hex and base64, so it suits every shared-secret scheme.
pub const SECRET: &str = "00112233445566778899aabbccddeeff";
pub const HOST: &str = "api.example.com";

pub fn secret(text: &str) -> Secret {
    Secret::new(text).unwrap()
}

pub fn key() -> Key {
    Key::new("app-1", secret(SECRET)).with_passphrase(secret("open-sesame"))
}

/// A scheme and a manual clock, from which a test makes a layer and a matching signer.
#[derive(Clone)]
pub struct Rig {
    pub scheme: Scheme,
    pub clock: ManualClock,
}

impl Rig {
    pub fn new(scheme: Scheme) -> Self {
        Self { scheme, clock: ManualClock::from_unix_millis(NOW_MS) }
    }

    pub fn builder(&self) -> VerifyLayerBuilder {
        VerifyLayer::builder(self.scheme.clone()).keys(key()).clock(self.clock.clone())
    }

    pub fn app(&self) -> Router {
        echo(self.builder())
    }

    pub fn signer(&self, key: Key) -> Signer {
        Signer::new(self.scheme.clone(), key).unwrap().with_clock(self.clock.clone())
    }

    pub fn sign(&self, method: &str, target: &str, body: impl Into<Bytes>) -> Request<Bytes> {
        self.signer(key()).sign(request(method, target, body)).unwrap()
    }

    pub fn post_as(&self, key: &Key, body: impl Into<Bytes>) -> Request<Bytes> {
        self.signer(key.clone()).sign(request("POST", "/hook", body)).unwrap()
    }

    pub fn post(&self, body: impl Into<Bytes>) -> Request<Bytes> {
        self.sign("POST", "/hook", body)
    }

    /// A POST dated this many seconds after the clock.
    pub fn post_dated(&self, seconds: i64, body: impl Into<Bytes>) -> Request<Bytes> {
        let now = waxseal::Clock::now(&self.clock).duration_since(std::time::UNIX_EPOCH).unwrap();
        let clock = ManualClock::from_unix_millis((now.as_millis() as i64 + seconds * 1000) as u64);
        self.signer(key()).with_clock(clock).sign(request("POST", "/hook", body)).unwrap()
    }

    pub fn pass_seconds(&self, seconds: u64) {
        self.clock.advance(std::time::Duration::from_secs(seconds));
    }
}

pub fn request(method: &str, target: &str, body: impl Into<Bytes>) -> Request<Bytes> {
    Request::builder().method(method).uri(target).header("host", HOST).body(body.into()).unwrap()
}

pub fn with_header(mut request: Request<Bytes>, name: &'static str, value: &str) -> Request<Bytes> {
    request.headers_mut().insert(name, value.parse().unwrap());
    request
}

pub fn without_header(mut request: Request<Bytes>, name: &str) -> Request<Bytes> {
    request.headers_mut().remove(name).unwrap();
    request
}

pub fn with_body<B>(request: &Request<Bytes>, body: B) -> Request<B> {
    request.clone().map(|_| body)
}

/// The request with another body, and so a wrong signature.
pub fn tampered(request: &Request<Bytes>) -> Request<Bytes> {
    with_body(request, "tampered".into())
}

/// Lets every task that can run do so.
pub async fn run_ready_tasks() {
    for _ in 0..50 {
        tokio::task::yield_now().await;
    }
}

/// Sends the request in a task of its own, and returns once that task is blocked.
pub async fn start(app: &Router, request: Request<impl Into<Body>>) -> JoinHandle<Reply> {
    let (app, request) = (app.clone(), request.map(Into::into));
    let task = tokio::spawn(async move { send_body(&app, request).await });
    run_ready_tasks().await;
    task
}

pub fn header(request: &Request<Bytes>, name: &str) -> String {
    request.headers()[name].to_str().unwrap().to_owned()
}

pub fn with_target(mut request: Request<Bytes>, target: &str) -> Request<Bytes> {
    *request.uri_mut() = target.parse().unwrap();
    request
}

pub fn from_peer<B>(mut request: Request<B>, address: &str) -> Request<B> {
    request.extensions_mut().insert(ConnectInfo(SocketAddr::new(address.parse().unwrap(), 40000)));
    request
}

/// Answers every request with its body, and says in headers who it came from.
pub fn echo(builder: VerifyLayerBuilder) -> Router {
    async fn handler(who: Option<Verified>, body: Bytes) -> Response<Body> {
        let seen = who.as_ref().is_some_and(Verified::seen_before);
        let caller = who.as_ref().map_or("unsigned", Verified::key_id).to_owned();
        Response::builder()
            .header("caller", caller)
            .header("seen", seen.to_string())
            .extension(who)
            .body(body.into())
            .unwrap()
    }
    Router::new().fallback(handler).layer(builder.build().unwrap())
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub refusal: Option<Refusal>,
    /// What the handler of [`echo`] was told.
    pub verified: Option<Verified>,
}

impl Reply {
    pub async fn of(response: Response<Body>) -> Self {
        let (head, body) = response.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        Self {
            status: head.status.as_u16(),
            refusal: head.extensions.get().cloned(),
            verified: head.extensions.get().cloned().flatten(),
            headers: head.headers,
            body,
        }
    }

    /// The refusal's code, or `ok` if the layer refused nothing and the status is a success.
    pub fn code(&self) -> &'static str {
        self.refusal
            .as_ref()
            .map_or(if self.status < 300 { "ok" } else { "handler-error" }, Refusal::code)
    }

    /// The same, but `flagged` if the handler of [`echo`] was told that this may be a copy.
    pub fn outcome(&self) -> &'static str {
        if self.verified.as_ref().is_some_and(Verified::seen_before) {
            "flagged"
        } else {
            self.code()
        }
    }

    pub fn detail(&self) -> &str {
        self.refusal.as_ref().map_or("", Refusal::detail)
    }

    pub fn cause(&self) -> &str {
        self.refusal.as_ref().and_then(Refusal::cause).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub async fn send_body(app: &Router, request: Request<Body>) -> Reply {
    Reply::of(app.clone().oneshot(request).await.unwrap()).await
}

pub async fn send(app: &Router, request: &Request<Bytes>) -> Reply {
    send_body(app, request.clone().map(Body::from)).await
}

pub async fn code(app: &Router, request: &Request<Bytes>) -> &'static str {
    send(app, request).await.code()
}

/// Serves `app` on loopback, over HTTP/1.1 and HTTP/2, until the test ends.
pub async fn serve(app: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(async { axum::serve(listener, service).await });
    address
}
