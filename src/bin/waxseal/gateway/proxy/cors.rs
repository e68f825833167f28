//! Lets pages from other origins call a route.
//!
//! tower-http decides on the headers, but is not put around the route. It takes every `OPTIONS` for
//! a preflight, which would hide a signed one from the upstream, and it would leave an upstream's
//! own permission for an origin that the route does not list.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use http::header::{ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_REQUEST_HEADERS};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, RETRY_AFTER, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response};
use tower::{Layer, Service, service_fn};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::header_names::{matching, remove};

/// Chromium remembers a preflight's answer for no longer than this.
const MAX_AGE: Duration = Duration::from_hours(2);

pub struct Cors(CorsLayer);

/// The headers for the answer to one request.
pub struct Permission {
    headers: HeaderMap,
    is_preflight: bool,
}

impl Cors {
    /// Any header is allowed, since a signature may cover any. Cookies are not.
    pub fn new(origins: AllowOrigin) -> Self {
        let [limit, policy] = ["ratelimit", "ratelimit-policy"].map(HeaderName::from_static);
        Self(
            CorsLayer::new()
                .allow_origin(origins)
                .allow_methods(AllowMethods::mirror_request())
                .allow_headers(AllowHeaders::mirror_request())
                .expose_headers([limit, policy, RETRY_AFTER])
                .max_age(MAX_AGE),
        )
    }

    pub fn permission_for<B>(&self, request: &Request<B>) -> Permission {
        let mut question = Request::new(());
        for name in [ORIGIN, ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_REQUEST_HEADERS] {
            let value = request.headers().get(&name).cloned();
            question.headers_mut().extend(value.map(|value| (name, value)));
        }
        let is_preflight = request.method() == Method::OPTIONS
            && question.headers().contains_key(ORIGIN)
            && question.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD);
        if is_preflight {
            *question.method_mut() = Method::OPTIONS;
        }
        let empty = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
        // Nothing here waits, since the origins are a list.
        let answer = self.0.layer(empty).call(question).now_or_never();
        let headers = answer.map(|Ok(answer)| answer.into_parts().0.headers).unwrap_or_default();
        Permission { headers, is_preflight }
    }
}

impl Permission {
    /// Adds the headers to the route's response. For a preflight, that is not asked for.
    pub async fn add_to(self, response: impl Future<Output = Response<Body>>) -> Response<Body> {
        let Self { headers: mut own, is_preflight } = self;
        let mut response = if is_preflight { Response::default() } else { response.await };
        let headers = response.headers_mut();
        // Only the upstream knows which of its own headers a page needs.
        let lists = [&own, &*headers].map(|it| it.get_all(ACCESS_CONTROL_EXPOSE_HEADERS));
        let exposed: Vec<_> = lists.iter().flatten().map(HeaderValue::as_bytes).collect();
        if let Ok(all) = HeaderValue::from_bytes(&exposed.join(&b", "[..]))
            && !all.is_empty()
        {
            own.insert(ACCESS_CONTROL_EXPOSE_HEADERS, all);
        }
        remove(headers, matching(headers, |name| name.as_str().starts_with("access-control-")));
        if let Some(vary) = own.remove(VARY) {
            headers.append(VARY, vary);
        }
        headers.extend(own);
        response
    }
}
