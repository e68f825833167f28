//! `waxseal forget`: deletes one delivery's record from a gateway's store.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use http::header::{AUTHORIZATION, HOST};
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use waxseal::store::DeliveryName;

use super::admin;
use super::admin::token::AdminToken;
use super::config::StoreAccess;
use super::listen::workers;
use crate::failure::Failure;
use crate::terminal;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Returns whether the delivery had a record. `admin` replaces the file's `admin_listen`.
pub fn run(path: &Path, name: &DeliveryName, admin: Option<SocketAddr>) -> Result<bool, Failure> {
    let StoreAccess { store, admin_listen, admin_token } = StoreAccess::load(path)?;
    let forget = async {
        match (admin.or(admin_listen), admin_token) {
            _ if !store.is_in_memory() && admin.is_none() => Ok(store.forget(name).await?),
            (Some(address), Some(token)) => ask_gateway(address, &token, name)
                .await
                .map_err(|why| format!("the gateway's admin address {address}: {why}").into()),
            _ => Err(Failure::from(
                "only the gateway can reach its records: start it with `admin_listen` and \
                 `admin_token_env` in this file",
            )),
        }
    };
    let outcome =
        workers::runtime()?.block_on(async { tokio::time::timeout(TIMEOUT, forget).await });
    let had_record = outcome.map_err(|_| format!("there was no answer in {TIMEOUT:?}"))??;
    terminal::print(admin::forget_outcome(had_record).1.as_bytes())?;
    Ok(had_record)
}

async fn ask_gateway(
    mut address: SocketAddr,
    token: &AdminToken,
    name: &DeliveryName,
) -> Result<bool, Failure> {
    if address.port() == 0 {
        return Err("its port is chosen at start-up, so give the address with --admin".into());
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
    tokio::spawn(connection);
    let request = Request::delete(format!("{}{name}", admin::DELIVERIES))
        .header(HOST, address.to_string())
        .header(AUTHORIZATION, token.to_header()?);
    let response = sender.send_request(request.body(String::new())?).await?;
    match response.status() {
        StatusCode::OK => Ok(true),
        StatusCode::GONE => Ok(false),
        status => {
            let text = Limited::new(response.into_body(), 4096).collect().await?.to_bytes();
            Err(format!("{status}: {}", String::from_utf8_lossy(&text).trim()).into())
        }
    }
}
