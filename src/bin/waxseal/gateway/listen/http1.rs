//! Serves HTTP/1.1 on a connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::client::Client;
use super::socket::{Socket, Stream};
use crate::gateway::proxy::dispatch;
use crate::gateway::state::Gateway;

/// The size limit of a request's head, and of one connection's buffer.
pub const MAX_HEAD_BYTES: usize = 64 * 1024;
pub const MAX_HEADERS: usize = 100;

pub async fn serve(
    stream: impl Stream,
    client: &Arc<Client>,
    gateway: &Gateway,
) -> hyper::Result<()> {
    let socket = TokioIo::new(Socket::new(stream, client.clone(), &gateway.process));
    let service = service_fn(|request| {
        dispatch::handle(request, client.clone(), gateway).map(Ok::<_, Infallible>)
    });
    // `MAX_HEADERS` is hyper's own limit. Setting it would move each head's parsing to the heap.
    let mut builder = http1::Builder::new();
    // `Socket` enforces the timeouts, which avoids hyper's timer for each request.
    builder.header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES);
    // The buffer's limit alone lets a longer head through, if one read brings all of it.
    builder.max_header_size(MAX_HEAD_BYTES);
    // A client that has closed its sending side may still be reading. It must get its response,
    // because sending the same request again would be refused as a replay.
    builder.half_close(true);
    let mut connection = pin!(builder.serve_connection(socket, service).with_upgrades());
    match select(&mut connection, pin!(gateway.shutdown.wait())).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right(((), _)) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    }
}
