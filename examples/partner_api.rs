//! A partner API on SQLite: issued keys, tiers, a quota, scopes, unsigned callers and Swagger UI.
//!
//! `WAXSEAL_MASTER_KEY=$(openssl rand -base64 32) cargo run --example partner_api --features sqlite,swagger-ui`
//!
//! It keeps its keys in `partners.db`, so a second run needs the same master key. The arguments are
//! another file, and then another address to listen on.

use std::net::SocketAddr;

use axum::Router;
use axum::http::{Method, StatusCode};
use axum::routing::{get, post};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use utoipa::OpenApi;
use waxseal::issued::{Grant, IssuedKeys};
use waxseal::store::SqlStore;
use waxseal::{Quota, Rate, Refusal, Secret, Verified, VerifyLayer, schemes, swagger};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let argument = |place, default: &str| std::env::args().nth(place).unwrap_or(default.into());
    let file = SqliteConnectOptions::new().filename(argument(1, "partners.db"));
    let store =
        SqlStore::open(SqlitePool::connect_with(file.create_if_missing(true)).await?).await?;

    let keys = IssuedKeys::open(&store, Secret::from_env("WAXSEAL_MASTER_KEY")?).await?;
    let partner = Grant::default().with_tier("partner").with_scopes(["orders:write"]);
    for (id, grant) in [("acme", partner), ("visitor", Grant::default().with_tier("trial"))] {
        if keys.get(id).await?.is_none() {
            println!("The key {id} has the secret {}", keys.create(id, &grant).await?.expose());
        }
    }

    let api = VerifyLayer::builder(schemes::recommended())
        .keys(keys)
        .store(store)
        .tier("partner", Rate::per_second(500))
        .tier_quota("partner", Quota::per_month(1_000_000))
        .tier("trial", Rate::per_second(5))
        .tier_quota("trial", Quota::per_day(100))
        .allow_unsigned(Rate::per_minute(10))
        .build()?;
    let mut document = Api::openapi();
    let orders = api.with_scopes(["orders:write"]).with_cost(5)?;
    swagger::describe_route(&mut document, Method::GET, "/prices", &api)?;
    swagger::describe_route(&mut document, Method::POST, "/orders", &orders)?;
    let app = Router::new()
        .route("/prices", get(prices).route_layer(api))
        .route("/orders", post(order).route_layer(orders))
        .merge(swagger::router("/docs", &schemes::recommended(), &document)?);

    let listener = tokio::net::TcpListener::bind(argument(2, "127.0.0.1:3000")).await?;
    println!("Open http://{}/docs/", listener.local_addr()?);
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

#[derive(OpenApi)]
#[openapi(info(title = "Partners"), paths(prices, order))]
struct Api;

/// Today's prices. Anyone may ask, and a key may ask more often.
#[utoipa::path(get, path = "/prices", responses((status = 200, description = "The prices")))]
async fn prices(caller: Option<Verified>) -> String {
    format!("For {}: apples cost 3", caller.as_ref().map_or("anyone", Verified::key_id))
}

/// Place an order.
#[utoipa::path(post, path = "/orders", request_body = String, responses((status = 200, description = "A receipt")))]
async fn order(caller: Verified, item: String) -> Result<String, Refusal> {
    if item != "apples" {
        return Err(Refusal::new(StatusCode::CONFLICT, "out-of-stock", "We have only apples."));
    }
    let left = caller.usage().map_or(0, |usage| usage.remaining());
    Ok(format!("Thank you, {}. You have {left} requests left.", caller.key_id()))
}
