//! The gateway's own errors, which have the same form as the layer's refusals.

use std::error::Error;
use std::sync::Arc;

use axum::body::Body;
use http::{Response, StatusCode};
use waxseal::{OutcomeUnknown, internal};

use crate::gateway::admin::metrics;

#[derive(Clone, Copy)]
pub enum Problem {
    NotTls,
    NoRoute,
    AmbiguousPath,
    ComplexPath,
    TwoHosts,
    UnknownCoding,
    HeaderTimeout,
    UploadTimeout,
    UploadFailed,
    TooManyConnections,
    UpstreamUnreachable,
    UpstreamFailed,
    UpstreamTimeout,
}

/// A response extension that carries a problem to the log.
#[derive(Clone)]
pub struct ProblemDetails {
    pub code: &'static str,
    pub detail: &'static str,
    pub cause: Option<String>,
}

impl Problem {
    /// One for each code.
    pub const ALL: [Self; 10] = [
        Self::NoRoute,
        Self::AmbiguousPath,
        Self::TwoHosts,
        Self::UnknownCoding,
        Self::HeaderTimeout,
        Self::UploadTimeout,
        Self::TooManyConnections,
        Self::UpstreamUnreachable,
        Self::UpstreamFailed,
        Self::UpstreamTimeout,
    ];

    /// Returns the status, the stable code, and a sentence for the client.
    fn describe(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as Status;
        match self {
            Self::NotTls => (
                Status::BAD_REQUEST,
                "unsupported",
                "This address takes HTTPS, and not plain HTTP.",
            ),
            Self::NoRoute => (Status::NOT_FOUND, "no-route", "No route serves this path."),
            Self::AmbiguousPath => (
                Status::BAD_REQUEST,
                "ambiguous-path",
                "Servers differ on which route this path lies in. Spell it in the route's own \
                 case, with no dot segments, doubled slashes or needless escapes.",
            ),
            Self::ComplexPath => (
                Status::BAD_REQUEST,
                "ambiguous-path",
                "The path can be read in too many ways to check. Shorten it, or use fewer escapes.",
            ),
            Self::TwoHosts => {
                (Status::BAD_REQUEST, "malformed-request", "The request names two hosts.")
            }
            Self::UnknownCoding => {
                (Status::BAD_REQUEST, "unsupported", "The only transfer coding here is chunked.")
            }
            Self::HeaderTimeout => {
                (Status::REQUEST_TIMEOUT, "header-timeout", "The headers did not arrive in time.")
            }
            Self::UploadTimeout => {
                (Status::REQUEST_TIMEOUT, "body-timeout", "The body stopped arriving.")
            }
            Self::UploadFailed => (
                Status::BAD_REQUEST,
                "malformed-request",
                "The body broke off or is wrongly framed.",
            ),
            Self::TooManyConnections => (
                Status::SERVICE_UNAVAILABLE,
                "too-many-connections",
                "The server has too many connections. Send the request again.",
            ),
            Self::UpstreamUnreachable => (
                Status::BAD_GATEWAY,
                "upstream-unreachable",
                "The application cannot be reached, and did not get the request.",
            ),
            Self::UpstreamFailed => (
                Status::BAD_GATEWAY,
                "upstream-failed",
                "The application gave no valid answer. It may have acted on the request.",
            ),
            Self::UpstreamTimeout => (
                Status::GATEWAY_TIMEOUT,
                "upstream-timeout",
                "The application did not answer in time. It may still act on the request.",
            ),
        }
    }

    pub fn code(self) -> &'static str {
        self.describe().1
    }

    pub fn count(self) {
        metrics::count_error(self.code());
    }

    /// Counts the problem and builds its response. `cause` is logged, and is not sent to the
    /// client.
    pub fn respond(self, cause: Option<String>) -> Response<Body> {
        self.count();
        let (status, code, detail) = self.describe();
        let mut response = internal::problem(status, code, detail).map(Body::from);
        // The layer passes this on to the console.
        let causes = cause.iter().map(|cause| format!(" ({cause})")).collect::<String>();
        let error: Box<dyn Error + Send + Sync> = format!("{code}: {detail}{causes}").into();
        response.extensions_mut().insert(Arc::<dyn Error + Send + Sync>::from(error));
        response.extensions_mut().insert(ProblemDetails { code, detail, cause });
        // After a timeout the upstream may still be at work. One that broke the connection has most
        // likely stopped, and holding the delivery would turn away a sender's only quick retry.
        if matches!(self, Self::UpstreamTimeout) {
            response.extensions_mut().insert(OutcomeUnknown::new());
        }
        response
    }

    /// Returns a complete HTTP response, to write to a connection on which no request has been
    /// parsed.
    pub fn raw_response(self) -> String {
        let (status, code, detail) = self.describe();
        let body = internal::problem(status, code, detail).into_body();
        let (length, body) = (body.len(), String::from_utf8_lossy(&body));
        format!(
            "HTTP/1.1 {status}\r\ncontent-type: application/problem+json\r\n\
             content-length: {length}\r\nretry-after: 1\r\nconnection: close\r\n\r\n{body}"
        )
    }
}
