//! Runs an HTTP/2 connection until it ends or has waited too long.

use std::pin::pin;
use std::sync::{Arc, Mutex};

use hyper::server::conn::http2;
use hyper_util::rt::TokioIo;
use tokio::time::{sleep, timeout};
use tokio_util::io::InspectReader;
use waxseal::internal::lock;

use super::frames::Frames;
use super::permits::StreamPermits;
use super::socket::HeldOpen;
use super::stream::Streams;
use crate::gateway::listen::client::{Client, Phase, timed_out};
use crate::gateway::listen::http1::MAX_HEAD_BYTES;
use crate::gateway::listen::socket::{LINGER, Stream};
use crate::gateway::proxy::problem::Problem;
use crate::gateway::state::Gateway;

/// Clients assume this many until they have read the server's settings.
const MAX_STREAMS: u32 = 100;
/// What a client may send ahead of what is read on one stream. The connection's window has room for
/// all of them, so that stalled streams hold up no other.
const STREAM_WINDOW: u32 = 256 << 10;

pub async fn serve(
    stream: impl Stream,
    client: &Arc<Client>,
    gateway: &Arc<Gateway>,
) -> hyper::Result<()> {
    let (socket, ended) = HeldOpen::new(stream);
    let mut running = pin!(run(socket, client, gateway));
    tokio::select! {
        biased;
        outcome = &mut running => return outcome,
        _ = ended => {}
    }
    // The client has left. Its last requests get the time to start, and to read their bodies.
    tokio::task::yield_now().await;
    let is_busy = client.activity().phase == Phase::Handling;
    if is_busy { timeout(LINGER, running).await.unwrap_or(Ok(())) } else { Ok(()) }
}

async fn run(
    stream: impl Stream,
    client: &Arc<Client>,
    gateway: &Arc<Gateway>,
) -> hyper::Result<()> {
    let (frames, process) = (Mutex::new(Frames::default()), &gateway.process);
    let socket = InspectReader::new(stream, |bytes| lock(&frames).read(bytes));
    let streams = Streams::new(StreamPermits::new(client.clone()), gateway.clone());
    let mut builder = http2::Builder::new(streams.clone());
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
        .max_send_buf_size(MAX_HEAD_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), streams.clone()));
    let head_deadline = || lock(&frames).head_since().map(|since| since + process.header_timeout);
    tokio::select! {
        outcome = &mut connection => return outcome,
        () = timed_out(process, head_deadline) => Problem::HeaderTimeout.count(),
        () = client.timed_out(process) => {}
        () = gateway.shutdown.wait() => {}
    }
    // The client is told to open no more streams. One that does not close then is cut off, once
    // the requests that it had sent are answered, and it has had the time to read the answers.
    connection.as_mut().graceful_shutdown();
    let is_busy = || {
        let activity = client.activity();
        activity.phase == Phase::Handling
            || streams.has_unsent() && activity.since.elapsed() < process.idle_timeout
    };
    let mut was_busy = false;
    loop {
        let is_busy_now = is_busy();
        tokio::select! {
            outcome = &mut connection => return outcome,
            () = sleep(if is_busy_now || was_busy { LINGER } else { LINGER / 4 }) => was_busy = is_busy_now,
        }
        if !is_busy_now && !is_busy() {
            return Ok(());
        }
    }
}
