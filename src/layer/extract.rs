//! axum's extractors.

use std::net::IpAddr;

use axum_core::body::Body;
use axum_core::extract::{FromRequest, FromRequestParts, OptionalFromRequestParts};
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::Request;
use http::request::Parts;

use super::proof::{Unverified, require_verified};
use super::respond;
use crate::{Reason, Refusal, Verified};

/// The extractors fail closed on a route that no layer covers.
fn check_covered(head: &Parts) -> Result<(), Refusal> {
    if head.extensions.get::<Verified>().is_some() || head.extensions.get::<Unverified>().is_some()
    {
        return Ok(());
    }
    tracing::error!(path = ?head.uri.path(), "a handler wants `Verified` or `ClientAddress` on a route that no VerifyLayer covers");
    Err(Reason::Misconfigured
        .because("No VerifyLayer covers this route: it must be added before the layer."))
}

impl<S: Sync> FromRequestParts<S> for Verified {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Response> {
        check_covered(head).map_err(Refusal::into_response)?;
        require_verified(&head.extensions).map_err(|response| *response)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Verified {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
        check_covered(head).map(|()| head.extensions.get().cloned())
    }
}

/// An axum extractor for the client's address as the layer resolves it, behind any
/// [trusted proxies](crate::VerifyLayerBuilder::trusted_proxies). It works for unsigned callers too.
///
/// It gives 500 on a route that no layer covers, and if the server gave the layer no peer address.
///
/// ```
/// use waxseal::ClientAddress;
///
/// async fn where_am_i(ClientAddress(address): ClientAddress) -> String {
///     address.to_string()
/// }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClientAddress(pub IpAddr);

impl<S: Sync> FromRequestParts<S> for ClientAddress {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Refusal> {
        check_covered(head)?;
        let address = match head.extensions.get::<Verified>() {
            Some(verified) => verified.client_address(),
            None => {
                head.extensions.get().and_then(|Unverified(it)| it.policy.clients.address(head))
            }
        };
        address.map(Self).ok_or_else(|| {
            Reason::Misconfigured.because(
                "The server does not know its client's address: it must be served with `ConnectInfo<SocketAddr>`.",
            )
        })
    }
}

/// An axum extractor for a verified delivery's [event type](crate::Scheme::event_type), around the
/// extractor of its body. It refuses a request as [`Verified`] does.
///
/// ```
/// use axum::Json;
/// use waxseal::WithEventType;
///
/// async fn hook(WithEventType(kind, Json(event)): WithEventType<Json<serde_json::Value>>) {
///     if kind.as_deref() == Some("invoice.paid") {
///         println!("{} is paid", event["data"]["object"]["id"]);
///     }
/// }
/// ```
#[derive(Debug, Clone)]
pub struct WithEventType<T = Bytes>(pub Option<String>, pub T);

impl<S: Send + Sync, T: FromRequest<S>> FromRequest<S> for WithEventType<T> {
    type Rejection = Response;

    async fn from_request(request: Request<Body>, state: &S) -> Result<Self, Response> {
        let (mut head, body) = request.into_parts();
        let verified =
            <Verified as FromRequestParts<S>>::from_request_parts(&mut head, state).await?;
        // The head's extensions hold axum's limit on the body.
        let body = Bytes::from_request(Request::from_parts(head.clone(), body), state).await;
        let request = Request::from_parts(head, body.map_err(IntoResponse::into_response)?);
        let event_type = verified.label().event.read(&request);
        let inner = T::from_request(request.map(Body::from), state).await;
        Ok(Self(event_type, inner.map_err(IntoResponse::into_response)?))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        respond::default_response(self)
    }
}
