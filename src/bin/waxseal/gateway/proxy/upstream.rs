//! An upstream server, and how to connect to it.

use std::time::Duration;

use http::{HeaderName, HeaderValue};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::pool::{Pool, Sender};
use crate::failure::Failure;
use crate::gateway::config::Address;

pub struct Upstream {
    pub address: Address,
    /// The same text for each way of spelling the address.
    pub name: String,
    /// The `Host` to send if the request has none.
    pub authority: HeaderValue,
    /// If set, this replaces the `Host` of every request.
    pub host: Option<HeaderValue>,
    /// These replace the client's headers of the same names. Their values are secrets.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub tls: Option<TlsConnector>,
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub pool: Pool,
}

impl Upstream {
    pub async fn connect(&self) -> Result<Sender, Failure> {
        let connect = async {
            let (server, port) = match &self.address {
                Address::Tcp(server, port) => (server, *port),
                #[cfg(unix)]
                Address::Unix(path) => {
                    let stream = tokio::net::UnixStream::connect(path).await;
                    return handshake(stream.map_err(|why| format!("{}: {why}", path.display()))?)
                        .await;
                }
                #[cfg(not(unix))]
                Address::Unix(_) => return Err("this system has no Unix sockets".into()),
            };
            let stream = TcpStream::connect((&*server.to_str(), port)).await?;
            stream.set_nodelay(true)?;
            match &self.tls {
                Some(tls) => handshake(tls.connect(server.clone(), stream).await?).await,
                None => handshake(stream).await,
            }
        };
        let limit = self.connect_timeout;
        let connected = tokio::time::timeout(limit, connect).await;
        connected.map_err(|_| format!("no connection in {limit:?}"))?
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<Sender, Failure> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // The task's result is not needed, because an error also reaches the affected request or body.
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}
