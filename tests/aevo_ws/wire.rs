//! A server and its clients. They are connected in memory, so that Tokio's paused clock can
//! advance.

use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::extract::WebSocketUpgrade;
use futures_util::{SinkExt, StreamExt};
use hmac::{KeyInit, Mac};
use http::request::Parts;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::io::DuplexStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{Error, Message};
use waxseal::aevo_ws::{Connection, Endpoint};
use waxseal::{Key, KeyMap, ManualClock, VerifyLayer, VerifyLayerBuilder, schemes};

use crate::support::{NOW_MS, secret};

pub const SECRET: &str = "alice's-secret";

pub fn alice() -> Key {
    Key::new("alice", secret(SECRET))
}

pub fn keys() -> KeyMap {
    KeyMap::from_iter([alice(), Key::new("bob", secret("bob's-secret"))])
}

pub fn layer() -> VerifyLayerBuilder {
    let builder = VerifyLayer::builder(schemes::aevo()).add_scheme(schemes::aevo_secret());
    builder.keys(keys()).clock(ManualClock::from_unix_millis(NOW_MS))
}

pub fn endpoint(layer: VerifyLayerBuilder) -> Endpoint {
    Endpoint::builder(&layer.build().unwrap()).build().unwrap()
}

pub fn credentials_at(millis: u64, key: &str, secret: &str, op: &str, data: &str) -> Value {
    static NANOS: AtomicU64 = AtomicU64::new(0);
    let timestamp = millis * 1_000_000 + NANOS.fetch_add(1, Ordering::Relaxed);
    let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    let mac = mac.chain_update(format!("{key},{timestamp},ws,{op},{data}")).finalize();
    let signature = const_hex::encode(mac.into_bytes());
    json!({ "key": key, "timestamp": timestamp.to_string(), "signature": signature })
}

pub fn credentials(op: &str, data: &str) -> Value {
    credentials_at(NOW_MS, "alice", SECRET, op, data)
}

pub fn frame(op: &str, data: &str, auth: &Value) -> String {
    let data = if data.is_empty() { String::new() } else { format!(r#""data": {data} ,"#) };
    format!(r#"{{"op":"{op}",{data}"auth":{auth}}}"#)
}

pub fn signed(op: &str, data: &str) -> String {
    frame(op, data, &credentials(op, data))
}

pub fn auth(credentials: Value) -> String {
    json!({ "op": "auth", "data": credentials }).to_string()
}

pub fn auth_by_secret() -> String {
    auth(json!({ "key": "alice", "secret": SECRET }))
}

pub const STATUS: &str = r#"{"op":"status"}"#;

async fn echo(mut connection: Connection) {
    while let Some(message) = connection.recv().await {
        let who = message.verified();
        let seen = json!({ "key": who.key_id(), "op": message.op(), "data": message.data() });
        let _ = connection.reply(&message, seen).await;
    }
}

pub struct Client(pub WebSocketStream<DuplexStream>);

impl Client {
    pub async fn of(endpoint: &Endpoint) -> Self {
        Self::served_by(endpoint, echo).await.unwrap()
    }

    pub async fn logged_in(endpoint: &Endpoint) -> Self {
        let mut client = Self::of(endpoint).await;
        assert_eq!(client.code(auth(credentials("auth", ""))).await, "ok");
        client
    }

    pub async fn served_by<F: Future<Output = ()> + Send + 'static>(
        endpoint: &Endpoint,
        handler: impl FnOnce(Connection) -> F + Clone + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let endpoint = endpoint.clone();
        let app =
            Router::new().fallback(move |head: Parts, upgrade: WebSocketUpgrade| async move {
                endpoint.accept(head, upgrade, handler)
            });
        let (near, far) = tokio::io::duplex(1 << 20);
        let server = hyper::server::conn::http1::Builder::new();
        let service = TowerToHyperService::new(app);
        tokio::spawn(server.serve_connection(TokioIo::new(far), service).with_upgrades());
        Ok(Self(tokio_tungstenite::client_async("ws://test/ws", near).await?.0))
    }

    pub async fn next(&mut self) -> Value {
        let message = self.0.next().await.unwrap().unwrap();
        serde_json::from_str(message.to_text().unwrap()).unwrap()
    }

    pub async fn ask(&mut self, frame: impl Into<Message>) -> Value {
        self.0.send(frame.into()).await.unwrap();
        self.next().await
    }

    /// The reply's error, or `ok`.
    pub async fn code(&mut self, frame: impl Into<Message>) -> String {
        self.ask(frame).await["error"].as_str().unwrap_or("ok").to_owned()
    }

    pub async fn close_code(&mut self) -> u16 {
        match self.0.next().await {
            Some(Ok(Message::Close(Some(close)))) => close.code.into(),
            other => panic!("expected a close frame, got {other:?}"),
        }
    }
}
