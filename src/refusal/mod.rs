//! A refusal, and the HTTP response that reports it.

mod reason;

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
pub use reason::Reason;

/// Why a request did not reach the handler.
///
/// The layer puts it into the extensions of every response that it sends in place of the handler's,
/// including custom responses. It never holds a secret or the expected signature.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower::ServiceExt;
/// use waxseal::{Reason, Refusal, Secret, VerifyLayer, schemes};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let layer = VerifyLayer::new(schemes::github(), Secret::new("an-example-secret")?);
/// let app = Router::new().route("/hook", post(async || "ok")).route_layer(layer);
///
/// let response = app.oneshot(Request::post("/hook").body(Body::empty())?).await?;
/// let refusal = response.extensions().get::<Refusal>().expect("it was not signed");
/// assert_eq!(refusal.reason(), Reason::MissingCredentials);
/// assert_eq!(refusal.status(), 401);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Refusal(Box<Inner>);

#[derive(Debug, Clone)]
struct Inner {
    reason: Reason,
    code: &'static str,
    status: StatusCode,
    key_id: Option<String>,
    tenant: Option<String>,
    client: Option<std::net::IpAddr>,
    detail: String,
    cause: Option<String>,
    delivery: Option<String>,
    retry_after: Option<Duration>,
    headers: HeaderMap,
}

impl Reason {
    /// Makes a refusal for this reason. `detail` tells an honest client what to change.
    // This moves every path that ends in a refusal out of the way of accepted requests.
    #[cold]
    pub(crate) fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal(Box::new(Inner {
            reason: self,
            code: self.code(),
            status: self.status(),
            key_id: None,
            tenant: None,
            client: None,
            detail: detail.into(),
            cause: None,
            delivery: None,
            retry_after: None,
            headers: HeaderMap::new(),
        }))
    }
}

impl Refusal {
    /// A handler's own refusal. Return it as the response, and the layer sends it in the same form
    /// as its own, also under [`respond_with`](crate::VerifyLayerBuilder::respond_with).
    ///
    /// A status that is not an error becomes 500.
    ///
    /// ```
    /// use http::StatusCode;
    /// use waxseal::{Refusal, Verified};
    ///
    /// async fn withdraw(caller: Verified) -> Result<String, Refusal> {
    ///     Err(Refusal::new(StatusCode::CONFLICT, "account-frozen", "Ask support to unfreeze it."))
    /// }
    /// ```
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        let is_error = status.is_client_error() || status.is_server_error();
        let mut refusal = Reason::Handler.because(detail);
        refusal.0.code = code;
        refusal.with_status(if is_error { status } else { StatusCode::INTERNAL_SERVER_ERROR })
    }

    pub(crate) fn of_key(mut self, id: &str) -> Self {
        self.0.key_id = Some(id.to_owned());
        self
    }

    pub(crate) fn set_tenant(&mut self, tenant: Option<String>) {
        self.0.tenant = tenant;
    }

    pub(crate) fn set_client(&mut self, client: Option<std::net::IpAddr>) {
        self.0.client = client;
    }

    /// The address that is over a limit.
    pub(crate) fn client(&self) -> Option<std::net::IpAddr> {
        self.0.client
    }

    pub(crate) fn caused_by(mut self, cause: impl fmt::Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }

    pub(crate) fn about_delivery(mut self, name: impl fmt::Display) -> Self {
        self.0.delivery = Some(name.to_string());
        self
    }

    pub(crate) fn retry_in(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    pub(crate) fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    pub(crate) fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.0.headers
    }

    /// The kind of refusal.
    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    /// The reason's stable code.
    pub fn code(&self) -> &'static str {
        self.0.code
    }

    /// The status of the default response.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// A sentence for the client that says what to change.
    pub fn detail(&self) -> &str {
        &self.0.detail
    }

    /// The underlying cause, such as that the key is unknown or why a store failed. The client is
    /// not told it, so use it for logs only.
    pub fn cause(&self) -> Option<&str> {
        self.0.cause.as_deref()
    }

    /// The id of the key, if the signature was right and the request was refused for another reason.
    pub fn key_id(&self) -> Option<&str> {
        self.0.key_id.as_deref()
    }

    /// The parameter of the path by which [the key is looked up](crate::KeyLookup::by_path_param).
    /// Nothing has proved it, and there may be no such tenant.
    pub fn tenant(&self) -> Option<&str> {
        self.0.tenant.as_deref()
    }

    /// For a verified delivery, such as a copy or one that the store had no room for, the text of its
    /// [`DeliveryName`](crate::store::DeliveryName).
    pub fn delivery(&self) -> Option<&str> {
        self.0.delivery.as_deref()
    }

    /// How long the client should wait before it sends the request again.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// The default response.
    pub(crate) fn problem(&self) -> Response<Bytes> {
        problem(self.status(), self.code(), self.detail())
    }

    /// Adds the headers and the extension that every response to a refusal carries, whether it is
    /// the default response or a custom one.
    pub(crate) fn complete<B>(self, response: &mut Response<B>, challenge: &HeaderValue) {
        if response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().entry(WWW_AUTHENTICATE).or_insert_with(|| challenge.clone());
        }
        if let Some(wait) = self.0.retry_after {
            response.headers_mut().entry(RETRY_AFTER).or_insert(whole_seconds(wait).max(1).into());
        }
        for (name, value) in &self.0.headers {
            response.headers_mut().append(name, value.clone());
        }
        response.extensions_mut().insert(self);
    }
}

/// A response in the form of `application/problem+json` (RFC 9457).
pub fn problem(status: StatusCode, code: &str, detail: &str) -> Response<Bytes> {
    #[derive(serde::Serialize)]
    struct Problem<'a> {
        title: &'a str,
        status: u16,
        code: &'a str,
        detail: &'a str,
    }
    let title = status.canonical_reason().unwrap_or_default();
    let mut body = Vec::with_capacity(128 + detail.len());
    // Serializing strings and a number into a `Vec` cannot fail.
    let _ =
        serde_json::to_writer(&mut body, &Problem { title, status: status.as_u16(), code, detail });
    let kind = if status.is_success() { "application/json" } else { "application/problem+json" };
    let mut response = Response::new(Bytes::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// Rounds up, so that a client that waits this long is not early.
pub(crate) fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs().saturating_add(u64::from(wait.subsec_nanos() > 0))
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code(), self.detail())
    }
}

impl std::error::Error for Refusal {}
