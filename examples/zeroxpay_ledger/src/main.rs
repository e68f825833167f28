//! A 0xpay receiver that credits each deposit exactly once, in SQLite.
//!
//! `OXPAY_KEY=... cargo run --example zeroxpay_ledger -- ledger.db 127.0.0.1:3000 https://shop.example`
//!
//! With no arguments, it sends itself one deposit's notifications and prints the balance.

mod demo;
mod ledger;
mod receiver;

use std::error::Error;

use waxseal::{Secret, VerifyLayer, schemes};

use crate::ledger::Ledger;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt().init();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (database, address, public_url) = match arguments.as_slice() {
        [] => return demo::run().await,
        [database, address, public_url] => (database, address, public_url),
        _ => return Err("give the database, the address to listen on, and the public URL".into()),
    };
    let layer = VerifyLayer::builder(schemes::zeroxpay_webhook())
        .keys(Secret::from_env("OXPAY_KEY")?)
        .public_url(public_url)
        .build()?;
    let app = receiver::router(Ledger::open(database)?, layer.clone());
    let listener = tokio::net::TcpListener::bind(address).await?;
    axum::serve(listener, app).with_graceful_shutdown(stop_signal()?).await?;
    // A deposit is still being credited if 0xpay hung up on it, and the server does not wait for that.
    layer.drain().await;
    Ok(())
}

/// Resolves at Ctrl-C, or at the `SIGTERM` with which a service is stopped.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut other = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut other = tokio::signal::windows::ctrl_shutdown()?;
    Ok(async move {
        tokio::select! {
            _ = tokio::signal::ctrl_c() => {}
            _ = other.recv() => {}
        }
    })
}
