//! Runs the streams of one connection.

use std::future::pending;
use std::sync::{Arc, Mutex};

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::RETRY_AFTER;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::rt::Executor;
use hyper::service::Service;
use waxseal::internal::lock;

use super::body::Watched;
use super::head::{self, BadHead};
use super::permits::StreamPermits;
use super::pieces::Pieces;
use crate::failure::Failure;
use crate::gateway::listen::client::{Client, Phase};
use crate::gateway::log;
use crate::gateway::proxy::dispatch;
use crate::gateway::proxy::problem::Problem;
use crate::gateway::state::Gateway;

/// hyper calls this as a service for each stream, and straight after that as an executor, with the
/// task that sends the stream's response.
#[derive(Clone)]
pub struct Streams(Arc<StreamsState>);

struct StreamsState {
    permits: Arc<StreamPermits>,
    gateway: Arc<Gateway>,
    /// The stream's client, between those two calls.
    newest: Mutex<Option<Arc<Client>>>,
    /// Each piece of a response holds a clone until hyper has sent it.
    unsent: Arc<()>,
}

impl Streams {
    pub fn new(permits: Arc<StreamPermits>, gateway: Arc<Gateway>) -> Self {
        Self(Arc::new(StreamsState {
            permits,
            gateway,
            newest: Mutex::default(),
            unsent: Arc::default(),
        }))
    }

    pub fn has_unsent(&self) -> bool {
        Arc::strong_count(&self.0.unsent) > 1
    }

    async fn handle(
        self,
        request: Request<Incoming>,
        client: Arc<Client>,
    ) -> Option<Response<Body>> {
        let StreamsState { permits, gateway, .. } = &*self.0;
        let Some(permit) = permits.take(gateway).await else {
            log::turned_away(client.peer);
            let mut response = Problem::TooManyConnections.respond(None);
            response.headers_mut().insert(RETRY_AFTER, 1.into());
            return Some(response);
        };
        client.hold(permit);
        gateway.connection_limit.watch(&client);
        let mut request = request.map(|body| Watched::upload(body, client.clone()));
        let response = match head::as_http1(&mut request) {
            Ok(()) => tokio::select! {
                biased;
                response = dispatch::handle(request, client.clone(), gateway) => response,
                () = client.evicted() => return None,
            },
            Err(BadHead::TwoLengths) => {
                log::not_http(client.peer, &"two lengths");
                return Some(Problem::UploadFailed.respond(None));
            }
            Err(BadHead::TooManyHeaders) => {
                log::not_http(client.peer, &"too many headers");
                let mut response = Response::default();
                *response.status_mut() = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
                return Some(response);
            }
        };
        permits.connection.activity().was_refused = response.status().as_u16() >= 400;
        Some(response.map(Body::new))
    }
}

impl Service<Request<Incoming>> for Streams {
    type Response = Response<Watched<Pieces>>;
    type Error = Failure;
    type Future = BoxFuture<'static, Result<Self::Response, Failure>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let client = Arc::new(self.0.permits.connection.for_stream());
        *lock(&self.0.newest) = Some(client.clone());
        let (is_head, unsent) = (request.method() == Method::HEAD, self.0.unsent.clone());
        // The request has a task of its own, so that a client's reset does not cancel it.
        let handled = tokio::spawn(self.clone().handle(request, client.clone()));
        let respond = async move {
            let Some(response) = handled.await? else { return pending().await };
            client.activity().enter(Phase::Responding);
            let body = |body| Pieces::new(if is_head { Body::empty() } else { body }, unsent);
            Ok(response.map(|it| Watched::download(body(it), client)))
        };
        respond.boxed()
    }
}

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Streams {
    /// Dropping the task resets its stream.
    fn execute(&self, responding: F) {
        let (shared, client) = (self.0.clone(), lock(&self.0.newest).take());
        // hyper has other tasks only for a `CONNECT` that succeeds, and none does.
        let Some(client) = client else { return };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = responding => {}
                () = client.evicted() => shared.permits.evict_if_alone(),
                () = client.timed_out(&shared.gateway.process) => {}
            }
        });
    }
}
