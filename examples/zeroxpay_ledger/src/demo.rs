//! Plays 0xpay's part.

use std::error::Error;

use axum::Router;
use axum::body::Body;
use http::Request;
use tower::ServiceExt;
use waxseal::{Secret, Signer, VerifyLayer, schemes};

use crate::ledger::Ledger;

const KEY: &str = "an-example-secret";

/// A receiver as it is just after a start, with no memory of earlier deliveries.
fn start(ledger: &Ledger) -> Result<Router, Box<dyn Error>> {
    let layer = VerifyLayer::new(schemes::zeroxpay_webhook(), Secret::new(KEY)?);
    Ok(crate::receiver::router(ledger.clone(), layer))
}

async fn notify(app: &Router, id: &str, status: &str, amount: &str) -> Result<u16, Box<dyn Error>> {
    let event = serde_json::json!({
        "id": id, "kind": "Replenish", "status": status, "ticker": "BTC", "amount": amount, "meta": "ann",
    });
    let request = Request::post("https://shop.example/webhooks/0xpay")
        .header("content-type", "application/json");
    let signed = Signer::new(schemes::zeroxpay_webhook(), Secret::new(KEY)?)?
        .sign(request.body(event.to_string())?)?;
    Ok(app.clone().oneshot(signed.map(Body::from)).await?.status().as_u16())
}

pub async fn run() -> Result<(), Box<dyn Error>> {
    let ledger = Ledger::open(":memory:")?;
    let app = start(&ledger)?;
    for status in ["Pending", "Done", "Done", "Verified"] {
        let answer = notify(&app, "deposit-1", status, "0.29").await?;
        println!("{status}: {answer}, balance {} satoshis", ledger.balance("ann", "BTC")?);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_deposit_is_credited_once_over_its_statuses_retries_and_restarts()
    -> Result<(), Box<dyn Error>> {
        let file = tempfile::NamedTempFile::new()?;
        let steps = [
            ("a", "Pending", 0),
            ("a", "Done", 29_000_000),
            ("a", "Done", 29_000_000),
            ("a", "Verified", 29_000_000),
            ("b", "Pending", 29_000_000),
            ("b", "Failed", 29_000_000),
            ("c", "Done", 58_000_000),
        ];
        for (id, status, balance) in steps {
            let ledger = Ledger::open(&file)?;
            let app = start(&ledger)?;
            for _retry in 0..3 {
                assert_eq!(notify(&app, id, status, "0.29").await?, 200);
                assert_eq!(ledger.balance("ann", "BTC")?, balance, "{id} {status}");
            }
        }
        Ok(())
    }

    #[tokio::test]
    async fn a_failure_halfway_books_nothing_and_the_retry_books_all() -> Result<(), Box<dyn Error>>
    {
        let file = tempfile::NamedTempFile::new()?;
        let (ledger, admin) = (Ledger::open(&file)?, rusqlite::Connection::open(&file)?);
        let app = start(&ledger)?;
        admin.execute_batch(
            "CREATE TRIGGER down BEFORE INSERT ON balances BEGIN SELECT RAISE(ABORT, 'down'); END",
        )?;
        assert_eq!(notify(&app, "a", "Done", "1").await?, 500);
        admin.execute_batch("DROP TRIGGER down")?;
        assert_eq!(notify(&app, "a", "Done", "1").await?, 200);
        assert_eq!(notify(&app, "b", "Done", "0.000000001").await?, 500);
        assert_eq!(ledger.balance("ann", "BTC")?, 100_000_000);
        Ok(())
    }
}
