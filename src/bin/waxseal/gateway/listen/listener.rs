//! Accepts connections up to `limits.connections`, and chooses the protocol of each.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::client::Client;
use super::socket::{LINGER, answer_and_close};
use super::tls::{Tls, chose_http2};
use super::workers::Workers;
use super::{http1, http2};
use crate::failure::Failure;
use crate::gateway::log;
use crate::gateway::proxy::problem::Problem;
use crate::gateway::state::Gateway;

/// How many connections over the limit can be sent a 503 at a time. Further ones are just closed.
pub const MAX_REJECTING: usize = 128;

pub fn bind(address: SocketAddr) -> Result<TcpListener, Failure> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let listener = socket.and_then(|socket| {
        // The option is off on Windows, where it would let two servers share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4096)
    });
    Ok(listener.map_err(|why| format!("cannot listen on {address}: {why}"))?)
}

pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // The likely cause is a lack of file descriptors, so an immediate retry would spin.
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, mut workers: Workers) {
    let rejecting = Arc::new(Semaphore::new(MAX_REJECTING));
    let mut stopping = pin!(gateway.shutdown.wait());
    while let Either::Right(((stream, peer), _)) =
        select(&mut stopping, pin!(accept(&listener))).await
    {
        let tls = gateway.config().tls.clone();
        match gateway.connection_limit.find(&gateway.shutdown).await {
            Some(permit) => {
                let client = Arc::new(Client::new(peer, gateway.shutdown.clone()));
                client.hold(permit);
                gateway.connection_limit.watch(&client);
                // The socket moves from this thread's runtime to the worker's.
                let (stream, gateway) = (stream.into_std(), gateway.clone());
                workers.spawn(async move {
                    let serving = pin!(serve_connection(stream, tls, &client, &gateway));
                    select(pin!(client.evicted()), serving).await;
                });
            }
            None => {
                Problem::TooManyConnections.count();
                if let Ok(permit) = rejecting.clone().try_acquire_owned() {
                    log::turned_away(peer);
                    tokio::spawn(reject(stream, tls, permit));
                }
            }
        }
    }
}

async fn reject(
    stream: TcpStream,
    tls: Option<Arc<Tls>>,
    _permit: OwnedSemaphorePermit,
) -> io::Result<u64> {
    let problem = Problem::TooManyConnections;
    match tls {
        Some(tls) => {
            answer_and_close(timeout(LINGER, tls.accept_http1(stream)).await??, problem).await
        }
        None => answer_and_close(stream, problem).await,
    }
}

async fn serve_connection(
    stream: io::Result<std::net::TcpStream>,
    tls: Option<Arc<Tls>>,
    client: &Arc<Client>,
    gateway: &Arc<Gateway>,
) -> io::Result<()> {
    let (stream, peer) = (TcpStream::from_std(stream?)?, client.peer);
    stream.set_nodelay(true)?;
    let outcome = match tls {
        // This future is boxed so that it does not enlarge every plain connection.
        Some(tls) => {
            Box::pin(serve_tls(stream, &tls, client, gateway)).await.inspect_err(|error| {
                // A load balancer's check connects and says nothing.
                if error.kind() == io::ErrorKind::InvalidData {
                    log::failed_handshake(peer, error);
                }
            })?
        }
        None => http1::serve(stream, client, gateway).await,
    };
    match outcome {
        Err(error) if error.is_parse() => log::not_http(peer, &error),
        Err(error) => tracing::debug!(%peer, ?error, "the connection broke off"),
        Ok(()) => {}
    }
    Ok(())
}

/// The outer error is that of the handshake, which counts as part of the first request's head.
async fn serve_tls(
    stream: TcpStream,
    tls: &Tls,
    client: &Arc<Client>,
    gateway: &Arc<Gateway>,
) -> io::Result<hyper::Result<()>> {
    let stream = tokio::select! {
        stream = tls.accept(stream) => stream?,
        () = client.timed_out(&gateway.process) => return Err(io::ErrorKind::TimedOut.into()),
        () = gateway.shutdown.wait() => return Ok(Ok(())),
    };
    Ok(match chose_http2(&stream) {
        true => http2::serve(stream, client, gateway).await,
        false => http1::serve(stream, client, gateway).await,
    })
}
