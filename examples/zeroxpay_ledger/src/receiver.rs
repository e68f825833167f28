//! The route that 0xpay calls.

use std::error::Error;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use http::StatusCode;
use waxseal::zeroxpay::{Event, Kind, Status};
use waxseal::{Verified, VerifyLayer};

use crate::ledger::{Deposit, Ledger};

pub fn router(ledger: Ledger, layer: VerifyLayer) -> Router {
    Router::new().route("/webhooks/0xpay", post(on_event)).route_layer(layer).with_state(ledger)
}

async fn on_event(
    _: Verified,
    State(ledger): State<Ledger>,
    Json(event): Json<Event>,
) -> StatusCode {
    // The other statuses need a success too: 0xpay holds each back until the last is acknowledged.
    if (&event.kind, &event.status) != (&Kind::Replenish, &Status::Done) {
        return StatusCode::OK;
    }
    let id = event.id.clone();
    match credit(ledger, event).await {
        Ok(()) => StatusCode::OK,
        // An error makes 0xpay retry, so a deposit that cannot be booked is not silently lost.
        Err(error) => {
            tracing::error!(?id, %error, "the deposit was not credited");
            StatusCode::INTERNAL_SERVER_ERROR
        }
    }
}

async fn credit(ledger: Ledger, event: Event) -> Result<(), Box<dyn Error + Send + Sync>> {
    let ticker = event.ticker.ok_or("it has no ticker")?;
    let decimals = match &*ticker {
        "BTC" => 8,
        "USDT" | "USDC" => 6,
        _ => return Err("the ledger does not hold this currency".into()),
    };
    let units = i64::try_from(event.amount.ok_or("it has no amount")?.to_minor_units(decimals)?)?;
    // The shop put the customer's account into `meta` when it asked for the deposit address.
    let account = event.meta.ok_or("it names no account")?;
    let deposit = Deposit { id: event.id, account, ticker, units };
    Ok(tokio::task::spawn_blocking(move || ledger.credit(&deposit)).await??)
}
