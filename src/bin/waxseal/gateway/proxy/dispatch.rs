//! Handles one request: chooses its route, passes it through the route's layer, and logs the
//! result.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{HOST, TRANSFER_ENCODING};
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::service::{Service, service_fn};
use tower::Layer;

use super::forward::forward;
use super::outcome::Outcome;
use super::problem::Problem;
use super::route::Route;
use crate::gateway::config::Config;
use crate::gateway::listen::client::{Client, Phase};
use crate::gateway::log::RequestLog;
use crate::gateway::routing::Unrouted;
use crate::gateway::state::Gateway;

/// A request's body, from either version of HTTP.
pub trait RequestBody:
    http_body::Body<Data = Bytes, Error = hyper::Error> + Unpin + Send + 'static
{
}

impl<B: http_body::Body<Data = Bytes, Error = hyper::Error> + Unpin + Send + 'static> RequestBody
    for B
{
}

pub async fn handle<B: RequestBody>(
    request: Request<B>,
    client: Arc<Client>,
    gateway: &Gateway,
) -> Response<impl http_body::Body<Data = Bytes, Error = axum::Error> + Unpin + use<B>> {
    {
        // A request that was sent before the last response ended follows it with no idle phase.
        let mut activity = client.activity();
        activity.caller = None;
        activity.enter(Phase::Handling);
    }
    let (log, route) = {
        let config = gateway.config();
        let address = config.proxies.client_of(request.headers(), client.peer.ip());
        (RequestLog::begin(&request, address), choose_route(&request, &config))
    };
    let response = match &route {
        Ok(route) if let Some(cors) = &route.cors => {
            let permission = cors.permission_for(&request);
            // This future is boxed so that it does not enlarge that of every other request.
            Box::pin(permission.add_to(verify_and_forward(request, route, &client))).await
        }
        Ok(route) => verify_and_forward(request, route, &client).await,
        Err(problem) => {
            // Such a refusal never waits for anything, so a flood of them would get more turns on
            // this thread than honest requests do.
            tokio::task::yield_now().await;
            problem.respond(None)
        }
    };
    let (route, duration) = (route.as_deref().ok(), log.started.elapsed());
    let mut activity = client.activity();
    let caller = activity.caller.as_ref();
    let outcome = Outcome::of(&response, caller.is_some() && route.is_some_and(|it| it.is_webhook));
    route.inspect(|route| route.metrics.count(outcome, response.status(), duration));
    if outcome != Outcome::Served || gateway.process.logs_requests {
        log.end(outcome, &response, route, client.peer, caller);
    }
    activity.was_refused = response.status().as_u16() >= 400;
    activity.enter(match response.status() {
        StatusCode::SWITCHING_PROTOCOLS => Phase::Tunnel,
        _ => Phase::Responding,
    });
    activity.answering = Some((log.uri, activity.since));
    drop(activity);
    let responding = Responding(client);
    response.map(|body| body.map_err(move |error| (&responding, error).1))
}

/// Returns the request's route, unless the request is one that servers could read in different
/// ways.
fn choose_route<B>(request: &Request<B>, config: &Config) -> Result<Arc<Route>, Problem> {
    let (uri, headers) = (request.uri(), request.headers());
    let mut hosts = headers.get_all(HOST).iter().map(|host| host.as_bytes());
    let (host, authority) = (hosts.next(), uri.authority().map(|it| it.as_str().as_bytes()));
    if hosts.next().is_some()
        || host.zip(authority).is_some_and(|(a, b)| !a.eq_ignore_ascii_case(b))
    {
        return Err(Problem::TwoHosts);
    }
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter().enumerate();
    if codings.any(|(at, coding)| at > 0 || !coding.as_bytes().eq_ignore_ascii_case(b"chunked")) {
        return Err(Problem::UnknownCoding);
    }
    // CONNECT is never forwarded, because a tunnel would bypass the checks of every route.
    if request.method() == http::Method::CONNECT {
        return Err(Problem::NoRoute);
    }
    let index = config.router.choose(uri.path()).map_err(|unrouted| match unrouted {
        Unrouted::NoRoute => Problem::NoRoute,
        Unrouted::Ambiguous => Problem::AmbiguousPath,
        Unrouted::TooComplex => Problem::ComplexPath,
    })?;
    let route = config.routes.get(index).ok_or(Problem::NoRoute)?;
    config.destinations.check(index, route, uri.path())?;
    Ok(route.clone())
}

async fn verify_and_forward(
    mut request: Request<impl RequestBody>,
    route: &Arc<Route>,
    client: &Arc<Client>,
) -> Response<Body> {
    let Some(layer) = &route.layer else {
        // This future is boxed so that it does not enlarge the future of every verified request.
        let response =
            Box::pin(forward(request.map(Body::new), route.clone(), client.clone())).await;
        route.metrics.open.get().inspect(|open| open.count(response.status()));
        return response;
    };
    request.extensions_mut().insert(client.peer);
    if let Some(inbox) = &route.inbox {
        let pending = tower::Service::call(&mut inbox.receiver.clone(), request);
        let Ok(response) = pending.await;
        return response;
    }
    let (route, client) = (route.clone(), client.clone());
    let handler = service_fn(move |request| {
        forward(request, route.clone(), client.clone()).map(Ok::<_, Infallible>)
    });
    let pending = layer.layer(handler).call(request);
    let Ok(response) = pending.await;
    response
}

/// Lives as long as a response's body. Dropping it marks the client's connection as idle.
struct Responding(Arc<Client>);

impl Drop for Responding {
    fn drop(&mut self) {
        let mut activity = self.0.activity();
        if activity.phase == Phase::Responding {
            activity.enter(Phase::Idle);
        }
    }
}
