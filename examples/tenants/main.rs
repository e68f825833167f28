//! A service whose tenants each connect Stripe, GitHub or 0xpay, with one ledger for all of them.
//!
//! ```sh
//! MASTER_KEY=$(openssl rand -base64 32) cargo run --example tenants --features sqlite
//! curl -X PUT 127.0.0.1:3001/tenants/acme -d "$SECRET"
//! waxseal send --scheme stripe --secret-env SECRET --sample invoice.paid http://127.0.0.1:3000/stripe/acme
//! curl 127.0.0.1:3001/tenants/acme
//! ```

#[cfg(all(test, feature = "testing"))]
mod tests;

use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::routing::put;
use axum::{Json, Router};
use serde_json::{Value, json};
use sqlx::SqlitePool;
use waxseal::inbox::{Delivery, Filter, HandlerError, Handlers, Inbox};
use waxseal::issued::{Grant, IssuedKeys};
use waxseal::store::SqlStore;
use waxseal::{Secret, VerifyLayer, schemes, zeroxpay};

type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

#[derive(Clone)]
struct App {
    pool: SqlitePool,
    inbox: Inbox,
    keys: IssuedKeys,
}

async fn credit(
    pool: &SqlitePool,
    delivery: &Delivery,
    unit: &str,
    amount: i64,
) -> Result<(), HandlerError> {
    let mut tx = pool.begin().await?;
    delivery.mark_done(&mut tx).await?;
    let insert =
        sqlx::query("INSERT INTO ledger VALUES (?, ?, ?)").bind(delivery.verified().key_id());
    insert.bind(unit).bind(amount).execute(&mut *tx).await?;
    Ok(tx.commit().await?)
}

async fn invoice_paid(
    State(pool): State<SqlitePool>,
    delivery: Delivery,
    Json(event): Json<Value>,
) -> Result<(), HandlerError> {
    let invoice = &event["data"]["object"];
    let paid = invoice["currency"].as_str().zip(invoice["amount_paid"].as_i64());
    let (currency, amount) =
        paid.ok_or_else(|| HandlerError::never_retry("the invoice has no amount"))?;
    credit(&pool, &delivery, currency, amount).await
}

async fn deposit(
    State(pool): State<SqlitePool>,
    delivery: Delivery,
    Json(event): Json<zeroxpay::Event>,
) -> Result<(), HandlerError> {
    let ("Done", Some(ticker), Some(amount)) = (event.status.as_str(), &event.ticker, event.amount)
    else {
        return Ok(());
    };
    credit(&pool, &delivery, ticker, amount.to_minor_units(8)?.try_into()?).await
}

/// Starts the workers, and gives the routes for the senders and those for your own back office.
async fn start(app: App, public_url: &str) -> Result<(Router, Router)> {
    let table = "CREATE TABLE IF NOT EXISTS ledger (tenant TEXT, unit TEXT, amount INTEGER)";
    sqlx::query(table).execute(&app.pool).await?;
    let push =
        async |State(pool): State<SqlitePool>, it: Delivery| credit(&pool, &it, "pushes", 1).await;
    let mut hooks = Router::new();
    for (name, scheme, handlers) in [
        ("stripe", schemes::stripe(), Handlers::new().on("invoice.paid", invoice_paid)),
        ("github", schemes::github(), Handlers::new().on("push", push)),
        ("0xpay", schemes::zeroxpay_webhook(), Handlers::new().on("Replenish", deposit)),
    ] {
        let verify = VerifyLayer::builder(scheme).keys(app.keys.by_path_param("tenant"));
        let endpoint = app.inbox.endpoint(name);
        hooks = hooks.route_service(
            &format!("/{name}/{{tenant}}"),
            endpoint.receiver(verify.public_url(public_url))?,
        );
        endpoint.start_handlers(handlers.with_state(app.pool.clone()))?;
    }
    let office = Router::new().route("/tenants/{tenant}", put(connect).get(page).delete(erase));
    Ok((hooks, office.with_state(app)))
}

fn failed(error: impl ToString) -> (http::StatusCode, String) {
    (http::StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
}

async fn connect(
    State(app): State<App>,
    Path(tenant): Path<String>,
    secret: String,
) -> axum::response::Result<()> {
    let secret = Secret::new(secret.trim()).map_err(failed)?;
    Ok(app.keys.import(&tenant, &secret, &Grant::default()).await.map_err(failed)?)
}

#[derive(serde::Deserialize)]
struct Place {
    cursor: Option<String>,
}

async fn page(
    State(app): State<App>,
    Path(tenant): Path<String>,
    Query(at): Query<Place>,
) -> axum::response::Result<Json<Value>> {
    let sums =
        sqlx::query_as("SELECT unit, sum(amount) FROM ledger WHERE tenant = ? GROUP BY unit");
    let balances: Vec<(String, i64)> =
        sums.bind(&tenant).fetch_all(&app.pool).await.map_err(failed)?;
    let own = Filter::default().key_id(tenant);
    let counts = app.inbox.count(&own).await.map_err(failed)?;
    let deliveries = app.inbox.page(&own.cursor(at.cursor)).await.map_err(failed)?;
    Ok(Json(json!({ "balances": balances, "counts": counts, "deliveries": deliveries })))
}

async fn erase(State(app): State<App>, Path(tenant): Path<String>) -> axum::response::Result<()> {
    app.keys.revoke(&tenant).await.map_err(failed)?;
    // A delivery that is being handled is left, and may still write to the ledger.
    while app.inbox.delete_all(&Filter::default().key_id(&tenant)).await.map_err(failed)?.left > 0 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let delete = sqlx::query("DELETE FROM ledger WHERE tenant = ?").bind(tenant);
    Ok(delete.execute(&app.pool).await.map(drop).map_err(failed)?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let pool = SqlitePool::connect("sqlite://tenants.db?mode=rwc").await?;
    let store = SqlStore::open(pool.clone()).await?;
    let keys = IssuedKeys::open(&store, Secret::from_env("MASTER_KEY")?).await?;
    let app = App { pool, inbox: Inbox::new(store), keys };
    let (hooks, office) = start(app.clone(), "http://127.0.0.1:3000").await?;
    // The back office has no login of its own, so it has a port that strangers cannot reach.
    tokio::spawn(
        axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3001").await?, office).into_future(),
    );
    let server = axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, hooks);
    server.with_graceful_shutdown(async { _ = tokio::signal::ctrl_c().await }).await?;
    app.inbox.shutdown(Duration::from_secs(10)).await;
    Ok(())
}
