//! Two servers that share one Redis. A request that one has accepted is a replay on the other.
//!
//! `REDIS_URL=redis://127.0.0.1:6379 cargo run --features redis --example replicas`

use std::error::Error;

use axum::Router;
use axum::body::Body;
use axum::routing::post;
use http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use waxseal::store::RedisStore;
use waxseal::{Key, Secret, Signer, VerifyLayer, schemes};

/// Starts a server that shares nothing with the others but Redis, and returns its URL.
async fn start_replica(redis: &str, key: Key) -> Result<String, Box<dyn Error>> {
    let layer = VerifyLayer::builder(schemes::hashdit())
        .keys(key)
        .store(RedisStore::new(redis)?)
        .build()?;
    let app = Router::new().route("/pay", post(async || "paid")).route_layer(layer);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/pay", listener.local_addr()?);
    tokio::spawn(async { axum::serve(listener, app).await });
    Ok(url)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    // If Redis cannot be used, the log says why.
    tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).init();
    let redis = std::env::var("REDIS_URL").map_err(|_| "set REDIS_URL to your Redis server")?;
    let key = Key::new("app-1", Secret::new("an-example-secret")?);
    let signed =
        Signer::new(schemes::hashdit(), key.clone())?.sign(Request::post("/pay").body("{}")?)?;

    let client = Client::builder(TokioExecutor::new()).build_http();
    for (name, expected) in [("first", 200), ("second", 409)] {
        let mut request = signed.clone().map(Body::from);
        *request.uri_mut() = start_replica(&redis, key.clone()).await?.parse()?;
        let status = client.request(request).await?.status().as_u16();
        println!("{name} replica: {status}");
        if status != expected {
            return Err(format!("expected {expected}").into());
        }
    }
    Ok(())
}
