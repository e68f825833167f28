//! Refusals in a vendor's own form, so that its existing clients keep working.
//!
//! Pass one to [`VerifyLayerBuilder::respond_with`](crate::VerifyLayerBuilder::respond_with).

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use crate::{Reason, Refusal};

fn respond(status: StatusCode, body: &Value) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(body.to_string()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// HashDit's `{status, code, errorData, data}`: code `00001`, or `00002` for the server's own fault.
///
/// HashDit documents no HTTP status, so the refusal's own is kept.
pub fn hashdit(refusal: &Refusal) -> Response<Bytes> {
    let code = if refusal.status().is_server_error() { "00002" } else { "00001" };
    respond(
        refusal.status(),
        &json!({ "status": "ERROR", "code": code, "errorData": refusal.to_string(), "data": null }),
    )
}

/// AvengerDAO's `{status, code, error_data, data}`: code `000001` for the server's own fault,
/// `000002` over the rate, `000004` with no signature, and `000005` for the rest.
///
/// An unknown appid gets `000005`, whose documented causes include it, because `000003` would
/// tell strangers which ids exist. AvengerDAO documents no HTTP status, so the refusal's own is kept.
pub fn avengerdao(refusal: &Refusal) -> Response<Bytes> {
    let code = match refusal.reason() {
        _ if refusal.status().is_server_error() => "000001",
        Reason::RateLimited | Reason::TooManyFailures => "000002",
        Reason::MissingCredentials | Reason::IncompleteCredentials => "000004",
        _ => "000005",
    };
    respond(
        refusal.status(),
        &json!({ "status": "ERROR", "code": code, "error_data": refusal.to_string(), "data": null }),
    )
}

/// 876ex's `{error, data, message}`, with status 400, the only one on which its Java client reads
/// the body. Over the rate it is 429 with `RATE_LIMIT`, and the server's own faults keep their status.
///
/// 876ex publishes no other codes, so `error` is the refusal's code in capitals: `BAD_SIGNATURE`.
pub fn ex876(refusal: &Refusal) -> Response<Bytes> {
    let own = || refusal.code().to_uppercase().replace('-', "_");
    let (status, error) = match refusal.status() {
        StatusCode::TOO_MANY_REQUESTS => (refusal.status(), "RATE_LIMIT".to_owned()),
        status if status.is_server_error() => (status, own()),
        _ => (StatusCode::BAD_REQUEST, own()),
    };
    respond(status, &json!({ "error": error, "data": null, "message": refusal.detail() }))
}
