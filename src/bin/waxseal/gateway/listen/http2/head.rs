//! Rewrites an HTTP/2 request's head as the HTTP/1.1 one that means the same.

use http::header::{CONTENT_LENGTH, COOKIE, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Uri, Version};
use http_body::Body;

use crate::gateway::listen::http1::MAX_HEADERS;

pub enum BadHead {
    TwoLengths,
    TooManyHeaders,
}

pub fn as_http1(request: &mut Request<impl Body>) -> Result<(), BadHead> {
    let (uri, length) = (std::mem::take(request.uri_mut()), request.body().size_hint().exact());
    *request.uri_mut() = uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    *request.version_mut() = Version::HTTP_11;
    let headers = request.headers_mut();

    // The upstream would drop these spaces, and then read another value than the verified one.
    for value in headers.values_mut().filter(|it| it.as_bytes().trim_ascii().len() < it.len()) {
        if let Ok(trimmed) = HeaderValue::from_bytes(value.as_bytes().trim_ascii()) {
            *value = trimmed;
        }
    }
    // HTTP/2 lets a client send each cookie as a header of its own.
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        let cookies: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..])) {
            headers.insert(COOKIE, joined);
        }
    }
    // If the client sent another `Host` too, the request now has two, and is refused for that.
    if let Some(host) = uri.authority().and_then(|it| HeaderValue::from_str(it.as_str()).ok())
        && headers
            .get(HOST)
            .is_none_or(|sent| !sent.as_bytes().eq_ignore_ascii_case(host.as_bytes()))
    {
        headers.append(HOST, host);
    }
    if headers.len() > MAX_HEADERS {
        return Err(BadHead::TooManyHeaders);
    }
    // Only the first length is checked against the body.
    if headers.get_all(CONTENT_LENGTH).iter().nth(1).is_some() {
        return Err(BadHead::TwoLengths);
    }
    if length.is_none() {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    Ok(())
}
