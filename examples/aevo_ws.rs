//! An HTTP API and a WebSocket that authenticate as Aevo's do, with one set of keys and budgets.
//!
//! ```sh
//! export API_SECRET=an-example-secret
//! cargo run --example aevo_ws --features aevo-ws
//! python3 tests/clients/web/aevo_ws.py ws://127.0.0.1:3000/ws
//! ```

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{State, WebSocketUpgrade};
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::get;
use serde_json::{Value, json};
use waxseal::aevo_ws::{Connection, Endpoint};
use waxseal::{ConfigError, Key, Rate, Secret, Verified, VerifyLayer, schemes};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let app = app(Secret::from_env("API_SECRET")?)?;
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("ws://{}/ws accepts the key trader-1", listener.local_addr()?);
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

pub(crate) fn app(secret: Secret) -> Result<Router, ConfigError> {
    let layer = VerifyLayer::builder(schemes::aevo())
        // Without this line, no client may send its secret in place of a signature.
        .add_scheme(schemes::aevo_secret())
        .keys(Key::new("trader-1", secret).with_tier("trader"))
        .tier("trader", Rate::per_second(50))
        .build()?;
    let endpoint = Endpoint::builder(&layer).build()?;
    Ok(Router::new()
        .route("/account", get(async |who: Verified| who.key_id().to_owned()))
        .route_layer(layer)
        // This route is added after the layer, because the upgrade request itself is not signed.
        .route("/ws", get(upgrade))
        .with_state(endpoint))
}

async fn upgrade(State(endpoint): State<Endpoint>, head: Parts, ws: WebSocketUpgrade) -> Response {
    endpoint.accept(head, ws, trade)
}

async fn trade(mut connection: Connection) {
    while let Some(message) = connection.recv().await {
        let account = message.verified().key_id();
        let sent = match (message.op(), serde_json::from_str::<Value>(message.data())) {
            ("status", _) => connection.reply(&message, json!({ "account": account })).await,
            ("create_order", Ok(order)) => {
                connection.reply(&message, json!({ "account": account, "order": order })).await
            }
            ("create_order", Err(_)) => connection.reply_error(&message, "missing-order").await,
            _ => connection.reply_error(&message, "unknown-op").await,
        };
        if sent.is_err() {
            break;
        }
    }
}
