//! Sends a delivery from the inbox to its route's upstream.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use http::HeaderMap;
use http::header::{LOCATION, RETRY_AFTER};
use http_body_util::BodyExt;
use waxseal::OutcomeUnknown;
use waxseal::inbox::{Delivery, HandlerError};
use waxseal::internal::replace;

use super::forward::forward;
use super::headers::Attempt;
use super::problem::ProblemDetails;
use super::route::Route;
use crate::gateway::listen::client::Client;
use crate::gateway::shutdown::Shutdown;

/// An answer is read up to this size, so that its connection can be used again.
const MAX_ANSWER: usize = 64 << 10;

pub async fn redeliver(delivery: Delivery, route: Arc<Route>) -> Result<(), HandlerError> {
    let mut request = delivery.request().clone().map(Body::from);
    request.extensions_mut().insert(Attempt {
        number: delivery.attempt(),
        replays: delivery.replays(),
        event: delivery.event_type().map(str::to_owned),
    });
    let unknown = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    let peer = request.extensions().get().copied().unwrap_or(unknown);
    let client = Arc::new(Client::new(peer, Shutdown::default()));

    let (head, body) = forward(request, route.clone(), client).await.into_parts();
    let mut answer = Vec::new();
    let _ = tokio::time::timeout(route.upstream.timeout, read_start(body, &mut answer)).await;
    if head.status.is_success() {
        return Ok(());
    }
    let error = match head.extensions.get() {
        Some(ProblemDetails { code, detail, cause }) => {
            answer.clear();
            format!("{code}: {}", cause.as_deref().unwrap_or(detail))
        }
        None => format!("the upstream answered {}", head.status.as_u16()),
    };
    if let Some(location) = head.headers.get(LOCATION) {
        answer = [b"Location: ", location.as_bytes(), b"\n", &answer].concat();
    }
    // An upstream may echo the headers that it got, and those of the route are secrets.
    for (_, value) in &route.upstream.headers {
        let words = value.as_bytes().split(|byte| *byte == b' ').filter(|word| word.len() >= 8);
        answer = words.fold(answer, |answer, word| replace(&answer, word, b"[hidden]").into());
    }
    let wish = head.headers.get("waxseal-retry");
    let error = if wish.is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"never")) {
        HandlerError::never_retry(error)
    } else if head.extensions.get::<OutcomeUnknown>().is_some() {
        HandlerError::outcome_unknown(error)
    } else if let Some(wait) = retry_after(&head.headers) {
        HandlerError::retry_after(wait, error)
    } else {
        error.into()
    };
    Err(error.with_answer(answer.trim_ascii()))
}

async fn read_start(mut body: Body, start: &mut Vec<u8>) {
    while start.len() < MAX_ANSWER
        && let Some(Ok(frame)) = body.frame().await
    {
        start.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
}

/// The header has a number of seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok()
}
