//! Serves the page, its assets, and the two signing steps.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get, post};
use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::{compatibility, signing};
use crate::scheme::Definition;
use crate::text::quoted;
use crate::{ConfigError, ConfigErrorKind, Reason, Refusal, Scheme, SignError};

/// This fits a body of the layer's default maximum size, encoded in base64.
const MAX_BODY_BYTES: usize = 3 << 20;
const MAX_CONCURRENT_READS: usize = 16;
const DEADLINE: Duration = Duration::from_secs(30);

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";

/// The policy allows only the page's own scripts, because the secret is typed there. It allows
/// connections to any origin, because the API may be anywhere.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
    img-src 'self' data:; connect-src *; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

/// Serves Swagger UI for `document` at `path`, with a "Try it out" that signs in `scheme`.
///
/// `document` is a utoipa `OpenApi`, or any OpenAPI document as a `serde_json::Value`. Merge the
/// router outside the [`VerifyLayer`](crate::VerifyLayer). It holds no key. To put the page under a
/// prefix, nest a router with a `path` other than `/`, or write the prefix into `path`.
///
/// ```
/// use waxseal::{schemes, swagger};
///
/// let document = serde_json::json!({ "openapi": "3.1.0", "paths": {} });
/// let docs: axum::Router = swagger::router("/docs", &schemes::stasis(), &document)?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
///
/// # Errors
/// Fails if a browser cannot sign with the scheme, if `path` is not a plain path like `/docs`, or
/// if the document is not a JSON object.
pub fn router<S>(
    path: &str,
    scheme: &Scheme,
    document: &impl Serialize,
) -> Result<Router<S>, ConfigError>
where
    S: Clone + Send + Sync + 'static,
{
    let base = base(path)?;
    let settings = to_json(&compatibility::settings(&scheme.0)?)?;
    let document = to_json(document).map_err(|error| error.within("the OpenAPI document"))?;
    let permits = Arc::new(Semaphore::new(MAX_CONCURRENT_READS));
    let routes = [
        ("", file("text/html; charset=utf-8", include_str!("page/index.html"))),
        ("page.js", file(SCRIPT, include_str!("page/page.js"))),
        ("sign.js", file(SCRIPT, include_str!("page/sign.js"))),
        ("settings.json", file(JSON, settings)),
        ("openapi.json", file(JSON, document)),
        ("swagger-ui-bundle.js", asset(SCRIPT, "swagger-ui-bundle.js")?),
        ("swagger-ui.css", asset(STYLE, "swagger-ui.css")?),
        ("prepare", step(scheme, &permits, signing::prepare)),
        ("attach", step(scheme, &permits, signing::attach)),
    ];
    let router = routes.into_iter().fold(Router::new(), |router, (name, route)| {
        router.route(&format!("{base}/{name}"), route)
    });
    // The redirect is relative, like every link in the page, so that it works under `nest` and
    // behind a proxy.
    Ok(match base.rsplit_once('/').map(|(_, last)| Redirect::temporary(&format!("{last}/"))) {
        Some(redirect) => router.route(base, get(redirect)),
        None => router,
    })
}

/// Validates the path and strips a final `/`. axum would panic on some of the paths refused here.
fn base(path: &str) -> Result<&str, ConfigError> {
    let base = path.strip_suffix('/').unwrap_or(path);
    let is_plain = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment.chars().all(|c| c.is_ascii_alphanumeric() || "-._~".contains(c))
    };
    match path.starts_with('/') && base.split('/').skip(1).all(is_plain) {
        true => Ok(base),
        false => Err(ConfigError::invalid(
            "path",
            format!("{} is not a plain path like /docs", quoted(path)),
        )),
    }
}

fn to_json(value: &impl Serialize) -> Result<Vec<u8>, ConfigError> {
    match serde_json::to_vec(value) {
        Ok(json) if json.starts_with(b"{") => Ok(json),
        Ok(_) => {
            Err(ConfigError::invalid("document", "it is not a JSON object: parse its text first"))
        }
        Err(cause) => Err(ConfigError::invalid("document", cause.to_string())),
    }
}

fn respond(kind: &'static str, caching: &'static str, body: Bytes) -> Response {
    let headers = [
        (CONTENT_TYPE, kind),
        (CACHE_CONTROL, caching),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body).into_response()
}

fn file<S: Clone + Send + Sync + 'static>(
    kind: &'static str,
    body: impl Into<Bytes>,
) -> MethodRouter<S> {
    let body = body.into();
    get(move || async move { respond(kind, "no-cache", body) })
}

fn asset<S: Clone + Send + Sync + 'static>(
    kind: &'static str,
    name: &str,
) -> Result<MethodRouter<S>, ConfigError> {
    let found = utoipa_swagger_ui::serve(name, Arc::default()).ok().flatten();
    let found = found.ok_or_else(|| {
        ConfigError::new(ConfigErrorKind::Io, None, format!("Swagger UI lacks {name}"))
    })?;
    // Another crate in the build may have switched the assets' compression on.
    let encoding = found.gzpipped.then_some([(CONTENT_ENCODING, "gzip")]);
    let body = match found.bytes {
        Cow::Borrowed(bytes) => Bytes::from_static(bytes),
        Cow::Owned(bytes) => bytes.into(),
    };
    Ok(get(move || async move { (encoding, respond(kind, "max-age=3600", body)) }))
}

fn step<S, In, Out>(
    scheme: &Scheme,
    permits: &Arc<Semaphore>,
    run: fn(&Definition, In) -> Result<Out, SignError>,
) -> MethodRouter<S>
where
    S: Clone + Send + Sync + 'static,
    In: DeserializeOwned + 'static,
    Out: Serialize + 'static,
{
    let (scheme, permits) = (scheme.clone(), permits.clone());
    post(move |body: Body| async move {
        let bytes = read(body, &permits).await?;
        let malformed = |detail: &str| Reason::MalformedRequest.because(detail);
        // serde's own message would quote what was sent.
        let asked = serde_json::from_slice(&bytes).map_err(|_| malformed("This is not a call."))?;
        let answer = run(&scheme.0, asked).map_err(|error| malformed(&error.0))?;
        let answer = to_json(&answer).map_err(|error| malformed(&error.to_string()))?;
        Ok::<_, Refusal>(respond(JSON, "no-store", answer.into()))
    })
}

/// Reads a request's body. Anyone may post here, so the size, the time and the number of concurrent
/// reads are all limited.
async fn read(body: Body, permits: &Semaphore) -> Result<Bytes, Refusal> {
    let read = async {
        let _permit = permits.acquire().await;
        axum::body::to_bytes(body, MAX_BODY_BYTES).await.map_err(|_| {
            Reason::BodyTooLarge
                .because("The call was cut off, or is too large to sign here: the limit is 2 MiB.")
        })
    };
    tokio::time::timeout(DEADLINE, read).await.unwrap_or_else(|_| {
        Err(Reason::BodyTimeout.because("The call could not be read in time. Try again."))
    })
}
