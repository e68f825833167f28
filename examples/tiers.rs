//! Serves unsigned callers at a low rate and a partner at a higher one, and shows both run out.

use std::error::Error;
use std::net::SocketAddr;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::routing::get;
use http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use waxseal::{Key, Rate, Secret, Signer, Verified, VerifyLayer, schemes};

async fn score(who: Option<Verified>) -> String {
    who.map_or("a score for a stranger".into(), |who| format!("a score for {}", who.key_id()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let partner = Key::new("app-1", Secret::new("an-example-secret")?).with_tier("partner");
    let layer = VerifyLayer::builder(schemes::hashdit())
        .keys(partner.clone())
        .tier("partner", Rate::per_minute(4))
        .allow_unsigned(Rate::per_minute(2))
        .build()?;
    let app = Router::new().route("/score", get(score)).route_layer(layer);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/score", listener.local_addr()?);
    // The layer identifies unsigned callers by their address, which `ConnectInfo` supplies.
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(async { axum::serve(listener, service).await });

    let client = Client::builder(TokioExecutor::new()).build_http();
    let signer = Signer::new(schemes::hashdit(), partner)?;
    for (caller, budget) in [("unsigned", 2), ("partner", 4)] {
        for sent in 0..=budget {
            let request = Request::get(&url).body(Bytes::new())?;
            let request = if caller == "partner" { signer.sign(request)? } else { request };
            let response = client.request(request.map(Body::from)).await?;
            let (status, left) =
                (response.status().as_u16(), response.headers()["ratelimit"].to_str()?);
            println!("{caller}: {status}, RateLimit: {left}");
            assert_eq!(status, if sent < budget { 200 } else { 429 });
        }
    }
    Ok(())
}
