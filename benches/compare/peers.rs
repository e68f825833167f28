//! The other ways to verify a webhook in axum.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::error_handling::HandleErrorLayer;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use hmac::Mac;
use http::StatusCode;
use standardwebhooks::Webhook;
use tower::{BoxError, ServiceBuilder};
use webhook_verify::Provider;

use crate::support::*;

type Seen = moka::sync::Cache<[u8; 32], ()>;

/// What a careful engineer writes: a pre-keyed MAC, no string built, a window, and perhaps moka.
pub fn by_hand(refuses_replays: bool) -> Router {
    async fn verify(
        State(state): State<Arc<(HmacSha256, Option<Seen>)>>,
        request: Request,
        next: Next,
    ) -> Result<Response, StatusCode> {
        const NO: StatusCode = StatusCode::UNAUTHORIZED;
        let (head, body) = request.into_parts();
        let header =
            head.headers.get("stripe-signature").and_then(|value| value.to_str().ok()).ok_or(NO)?;
        let entry = |name| header.split(',').find_map(|entry| entry.strip_prefix(name)).ok_or(NO);
        let (time, signature) =
            (entry("t=")?, const_hex::decode_to_array::<_, 32>(entry("v1=")?).map_err(|_| NO)?);
        time.parse::<u64>().ok().filter(|time| time.abs_diff(now()) <= 300).ok_or(NO)?;
        let body = to_bytes(body, 2 * MIB).await.map_err(|_| NO)?;
        let mac = state.0.clone().chain_update(time).chain_update(".").chain_update(&body);
        mac.verify_slice(&signature).map_err(|_| NO)?;
        if state
            .1
            .as_ref()
            .is_some_and(|seen| !seen.entry(signature).or_insert_with(|| ()).is_fresh())
        {
            return Err(StatusCode::CONFLICT);
        }
        Ok(next.run(Request::from_parts(head, Body::from(body))).await)
    }
    let seen =
        refuses_replays.then(|| Seen::builder().time_to_live(Duration::from_secs(600)).build());
    bare().route_layer(from_fn_with_state(Arc::new((keyed(), seen)), verify)).with_state(())
}

/// The least that a layer costs which tells the handler anything. It checks nothing.
pub fn marking() -> Router {
    bare().route_layer(axum::Extension(0_u64)).with_state(())
}

pub fn webhook_verify(routes: Router) -> Router {
    let layer = webhook_verify::tower::VerifyLayer::<Bytes>::new(
        Provider::Stripe,
        webhook_verify::Secret::new(SECRET),
    );
    let layers = ServiceBuilder::new()
        .layer(HandleErrorLayer::new(async |_: BoxError| StatusCode::INTERNAL_SERVER_ERROR))
        .layer(layer)
        .map_request(|request: http::Request<Bytes>| request.map(Body::from));
    routes.route_layer(layers).with_state(())
}

pub fn standardwebhooks() -> Router {
    async fn verify(
        State(webhook): State<Arc<Webhook>>,
        request: Request,
        next: Next,
    ) -> Result<Response, StatusCode> {
        let (head, body) = request.into_parts();
        let body = to_bytes(body, 2 * MIB).await.map_err(|_| StatusCode::BAD_REQUEST)?;
        webhook.verify(&body, &head.headers).map_err(|_| StatusCode::UNAUTHORIZED)?;
        Ok(next.run(Request::from_parts(head, Body::from(body))).await)
    }
    bare()
        .route_layer(from_fn_with_state(Arc::new(Webhook::new(SECRET).unwrap()), verify))
        .with_state(())
}

pub fn standard_delivery(body: Bytes) -> http::Request<Bytes> {
    let (id, seconds) = (str::from_utf8(&body[11..39]).unwrap().to_owned(), now());
    let signature = Webhook::new(SECRET).unwrap().sign(&id, seconds as i64, &body).unwrap();
    let mut request = unsigned(body);
    for (name, value) in [
        ("webhook-id", id),
        ("webhook-timestamp", seconds.to_string()),
        ("webhook-signature", signature),
    ] {
        request.headers_mut().insert(name, value.parse().unwrap());
    }
    request
}
