//! Sends an accepted request to the upstream, and returns its response.

use std::error::Error;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::header::CONNECTION;
use http::{Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep_until, timeout_at};
use waxseal::{OutcomeUnknown, Refusal, Verified};

use super::download::Download;
use super::headers;
use super::pool::Sender;
use super::problem::Problem;
use super::route::Route;
use super::upload::Upload;
use super::upstream::Upstream;
use crate::gateway::listen::client::Client;
use crate::gateway::log;

/// The pauses between tries to reach the upstream, in milliseconds. They end well before the 3 s
/// after which the least patient senders hang up.
const RETRY_PAUSES: [u64; 8] = [25, 50, 100, 200, 250, 250, 300, 325];

pub async fn forward(
    request: Request<Body>,
    route: Arc<Route>,
    client: Arc<Client>,
) -> Response<Body> {
    let (mut head, body) = request.into_parts();
    if let Some(refusal) = head.extensions.get::<Refusal>() {
        log::would_refuse(&head, refusal, &route, &client);
    }
    let is_verified = head.extensions.get::<Verified>().is_some();
    client.activity().caller = head.extensions.get().cloned();
    // Some senders never retry, so a delivery waits a little for an upstream that is restarting.
    // An inbox has retries of its own.
    let is_only_chance = is_verified && route.is_webhook && route.inbox.is_none();
    let pauses = if is_only_chance { &RETRY_PAUSES[..] } else { &[] };
    let upgrade = headers::wants_websocket(&head).then(|| head.extensions.remove()).flatten();
    let length = http_body::Body::size_hint(&body).exact();
    headers::for_upstream(&mut head, length, upgrade.is_some(), &route, &client);
    match route.new_path.as_ref().map(|path| path.target(&head.uri)) {
        Some(Ok(target)) => head.uri = target,
        Some(Err(problem)) => return problem.respond(None),
        None => {}
    }
    let request = Request::from_parts(head, Upload { body, client: client.clone() });
    let outcome = exchange(request, upgrade, pauses, &route, &client).await;
    outcome.unwrap_or_else(|(problem, cause)| problem.respond(cause))
}

/// A problem, and its cause for the log.
type ForwardError = (Problem, Option<String>);

fn with_cause(problem: Problem, error: &dyn Error) -> ForwardError {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    (problem, Some(chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")))
}

async fn exchange(
    request: Request<Upload>,
    upgrade: Option<OnUpgrade>,
    pauses: &[u64],
    route: &Route,
    client: &Arc<Client>,
) -> Result<Response<Body>, ForwardError> {
    let upstream = &route.upstream;
    let closes_connection = request.headers().contains_key(CONNECTION);
    let (mut response, sender) = send(request, pauses, upstream, client).await?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let unexpected =
            || (Problem::UpstreamFailed, Some("an upgrade that was not asked for".into()));
        let client_side = upgrade.filter(|_| headers::upgrades_to_websocket(response.headers()));
        let client_side = client_side.ok_or_else(unexpected)?;
        tokio::spawn(tunnel(client_side, hyper::upgrade::on(&mut response), client.clone()));
    }
    // A 504 means that the upstream is itself a proxy, and does not know whether the request ran.
    if response.status() == StatusCode::GATEWAY_TIMEOUT {
        response.extensions_mut().insert(OutcomeUnknown::new());
    }
    *response.version_mut() = Version::HTTP_11;
    headers::for_client(&mut response);
    let sender = (!closes_connection).then_some(sender);
    Ok(response.map(|body| Body::new(Download::new(body, sender, upstream.clone()))))
}

/// Sends the request. It is tried again only while no byte of it has been written, so the upstream
/// never gets it twice.
async fn send(
    mut request: Request<Upload>,
    pauses: &[u64],
    upstream: &Upstream,
    client: &Client,
) -> Result<(Response<Incoming>, Sender), ForwardError> {
    let mut retries = pauses.iter().scan(Instant::now(), |at, pause| {
        *at += Duration::from_millis(*pause);
        Some(*at)
    });
    loop {
        let pooled = upstream.pool.take();
        let was_pooled = pooled.is_some();
        let sender = match pooled {
            Some(sender) => Ok(sender),
            None => Box::pin(upstream.connect()).await,
        };
        let unreachable = match sender {
            Ok(mut sender) => {
                let sent = sender.try_send_request(request);
                let mut failure = match await_response(upstream.timeout, client, sent).await? {
                    Ok(response) => return Ok((response, sender)),
                    Err(failure) => failure,
                };
                // hyper returns the request only if none of it was written.
                request = failure.take_message().ok_or_else(|| broke_off(failure.error()))?;
                with_cause(Problem::UpstreamUnreachable, failure.error())
            }
            Err(error) => with_cause(Problem::UpstreamUnreachable, &*error),
        };
        // A dead connection in the pool says nothing about a new one.
        if !was_pooled {
            let next = retries.find(|at| *at > Instant::now()).ok_or(unreachable)?;
            Box::pin(sleep_until(next)).await;
        }
    }
}

/// Blames the client if it was the request's body that failed.
fn broke_off(error: &hyper::Error) -> ForwardError {
    let is_upload = error.source().is_some_and(<dyn Error>::is::<axum::Error>);
    with_cause(if is_upload { Problem::UploadFailed } else { Problem::UpstreamFailed }, error)
}

/// Waits for the upstream's response. `limit` counts from the last piece of the request's body.
async fn await_response<T>(
    limit: Duration,
    client: &Client,
    answer: impl Future<Output = T>,
) -> Result<T, ForwardError> {
    let (mut answer, mut since) = (pin!(answer), Instant::now());
    loop {
        if let Ok(answer) = timeout_at(since + limit, &mut answer).await {
            return Ok(answer);
        }
        match &*client.activity() {
            activity if activity.since > since => since = activity.since,
            activity if activity.awaits_upload => return Err((Problem::UploadTimeout, None)),
            _ => return Err((Problem::UpstreamTimeout, Some(format!("no answer in {limit:?}")))),
        }
    }
}

/// Copies a WebSocket's bytes in both directions. A shutdown closes it at once, because it might
/// never end.
async fn tunnel(client_side: OnUpgrade, upstream_side: OnUpgrade, client: Arc<Client>) {
    let Ok((client_side, upstream_side)) = tokio::try_join!(client_side, upstream_side) else {
        return;
    };
    let (mut client_side, mut upstream_side) =
        (TokioIo::new(client_side), TokioIo::new(upstream_side));
    tokio::select! {
        _ = tokio::io::copy_bidirectional(&mut client_side, &mut upstream_side) => {}
        () = client.shutdown.wait() => {}
        () = client.evicted() => {}
    }
}
