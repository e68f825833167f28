//! The HTTP client, and the limits on one exchange. It follows no redirect.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::USER_AGENT;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper_rustls::{ConfigBuilderExt, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioExecutor;
use tower::{Service, ServiceExt};

use super::address::{check_url, is_public};
use crate::error::BoxError;

/// Google's set of three keys has 2 KiB, and a chain of certificates has 6 KiB.
const MAX_ANSWER: usize = 64 << 10;

/// Who chose a URL.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Chooser {
    /// It may be on a private network.
    Operator,
    Request,
}

type Exchange = dyn Fn(Request<Body>, Chooser) -> BoxFuture<'static, Result<Response<Body>, BoxError>>
    + Send
    + Sync;

#[derive(Clone)]
pub(super) struct Client(Arc<Exchange>);

impl Default for Client {
    fn default() -> Self {
        Self(Arc::new(|request, chooser| Box::pin(connect_and_send(request, chooser))))
    }
}

impl Client {
    pub(super) fn through<S, B>(service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Self(Arc::new(move |request, _| {
            let answer = service.clone().oneshot(request);
            Box::pin(async { Ok(answer.await.map_err(Into::into)?.map(Body::new)) })
        }))
    }

    /// The body of a 200. It is `None` for a 404, and any other answer is an error.
    pub(super) async fn fetch(
        &self,
        mut request: Request<Bytes>,
        chooser: Chooser,
        timeout: Duration,
    ) -> Result<Option<Bytes>, String> {
        if chooser == Chooser::Request {
            check_url(request.uri())?;
        }
        // Some senders' servers refuse a request that has none.
        request.headers_mut().entry(USER_AGENT).or_insert(HeaderValue::from_static("waxseal"));
        let exchange = async {
            let response =
                (self.0)(request.map(Body::from), chooser).await.map_err(|it| with_causes(&*it))?;
            match response.status() {
                StatusCode::OK => {}
                StatusCode::NOT_FOUND => return Ok(None),
                status => return Err(format!("it answered {status}")),
            }
            match Limited::new(response.into_body(), MAX_ANSWER).collect().await {
                Ok(body) => Ok(Some(body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => {
                    Err(format!("its answer is over {MAX_ANSWER} bytes"))
                }
                Err(error) => Err(with_causes(&*error)),
            }
        };
        let late = |_| Err(format!("it gave no answer in {timeout:?}"));
        tokio::time::timeout(timeout, exchange).await.unwrap_or_else(late)
    }
}

/// Sends one request to a URL that the operator chose, and reads an answer of up to `max_bytes`.
///
/// # Errors
/// Gives the cause if there is no whole answer in time.
#[cfg(feature = "cli")]
pub async fn exchange(
    request: Request<Bytes>,
    max_bytes: usize,
    timeout: Duration,
) -> Result<Response<Bytes>, String> {
    let exchange = async {
        let (head, body) =
            connect_and_send(request.map(Body::from), Chooser::Operator).await?.into_parts();
        let body = Limited::new(body, max_bytes).collect().await?.to_bytes();
        Ok::<_, BoxError>(Response::from_parts(head, body))
    };
    let answer = tokio::time::timeout(timeout, exchange).await;
    answer.map_err(|_| format!("none came in {timeout:?}"))?.map_err(|error| with_causes(&*error))
}

/// Fetches are minutes apart, so each has a connection of its own, and reads the system's roots anew.
async fn connect_and_send(
    request: Request<Body>,
    chooser: Chooser,
) -> Result<Response<Body>, BoxError> {
    let resolve = tower::service_fn(move |name: Name| async move {
        let addresses = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
        check_addresses(addresses, chooser).map(Vec::into_iter)
    });
    let mut tcp = HttpConnector::new_with_resolver(resolve);
    tcp.enforce_http(false);
    let is_plain = request.uri().scheme_str() == Some("http");
    let tls = tokio::task::spawn_blocking(move || {
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange, and a program can install another"
        )]
        let ring = || Arc::new(rustls::crypto::ring::default_provider());
        let provider = rustls::crypto::CryptoProvider::get_default().cloned().unwrap_or_else(ring);
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?;
        Ok::<_, BoxError>(match is_plain {
            true => tls.with_root_certificates(rustls::RootCertStore::empty()),
            false => tls.with_native_roots()?,
        })
    });
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls.await??.with_no_client_auth());
    let connector = connector.https_or_http().enable_http1();
    let client = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
    let Some(tunnel) = tunnel_to(request.uri())? else {
        return Ok(client
            .build(connector.wrap_connector(tcp))
            .request(request)
            .await?
            .map(Body::new));
    };
    // The proxy resolves the name. Where this machine can too, a private address is still refused.
    if chooser == Chooser::Request
        && let Ok(addresses) =
            tokio::net::lookup_host((request.uri().host().unwrap_or_default(), 0)).await
    {
        check_addresses(addresses.collect(), chooser)?;
    }
    Ok(client.build(connector.wrap_connector(tunnel)).request(request).await?.map(Body::new))
}

fn check_addresses(
    addresses: Vec<SocketAddr>,
    chooser: Chooser,
) -> Result<Vec<SocketAddr>, BoxError> {
    match addresses.iter().find(|it| chooser == Chooser::Request && !is_public(it.ip())) {
        Some(address) => Err(format!("{} is not a public address", address.ip()).into()),
        None => Ok(addresses),
    }
}

/// The way through the proxy that `HTTPS_PROXY` names, unless `NO_PROXY` or loopback excuses the URL.
fn tunnel_to(url: &Uri) -> Result<Option<Tunnel<HttpConnector>>, BoxError> {
    let variable = |name: &str| {
        let values = [name.to_owned(), name.to_lowercase()].map(std::env::var);
        values.into_iter().flatten().find(|value| !value.is_empty()).unwrap_or_default()
    };
    let direct = format!("localhost,127.0.0.0/8,::1,{}", variable("NO_PROXY"));
    #[allow(deprecated, reason = "what replaces `build` is not in hyper-util before 0.1.23")]
    let matcher = Matcher::builder().https(variable("HTTPS_PROXY")).no(direct).build();
    let Some(proxy) = matcher.intercept(url) else { return Ok(None) };
    if proxy.uri().scheme_str() != Some("http") {
        return Err("HTTPS_PROXY must name a proxy whose own URL begins with http://".into());
    }
    let tunnel = Tunnel::new(proxy.uri().clone(), HttpConnector::new());
    Ok(Some(proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth)))
}

fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.take(8).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
