//! Builds the unsigned request from the arguments of `sign` or `send`.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};

use crate::cli::args::SignArgs;
use crate::failure::Failure;
use crate::load;

pub fn request(args: &SignArgs) -> Result<Request<Bytes>, Failure> {
    let method: Method = args.method.to_ascii_uppercase().parse().map_err(
        |_| "the method is not valid: give the method and then the URL, as in `POST https://...`",
    )?;
    let uri = url(&args.url)?;
    let body = args.body.as_deref().map(load::input).transpose()?.unwrap_or_default();
    assemble(method, uri, headers(&args.headers)?, body.into())
}

/// Reads the values of `--header`.
pub fn headers(lines: &[String]) -> Result<HeaderMap, Failure> {
    let mut headers = HeaderMap::new();
    for line in lines {
        let (name, value) = header(line).ok_or("--header takes one line, like `Name: value`")?;
        if [CONTENT_LENGTH, TRANSFER_ENCODING, HOST].contains(&name) {
            return Err(
                format!("--header cannot set {name}: it follows from the URL and body").into()
            );
        }
        headers.try_append(name, value)?;
    }
    Ok(headers)
}

/// Makes the request, with the headers that follow from its URL and body.
pub fn assemble(
    method: Method,
    uri: Uri,
    mut headers: HeaderMap,
    body: Bytes,
) -> Result<Request<Bytes>, Failure> {
    headers.try_insert(HOST, uri.authority().map_or("", |host| host.as_str()).parse()?)?;
    if let Some(kind) = content_type(&body) {
        headers.try_entry(CONTENT_TYPE)?.or_try_insert(HeaderValue::from_static(kind))?;
    }
    if !body.is_empty() || [Method::POST, Method::PUT, Method::PATCH].contains(&method) {
        headers.try_insert(CONTENT_LENGTH, body.len().into())?;
    }
    let mut request = Request::new(body);
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, uri, headers);
    Ok(request)
}

/// Parses the URL. The errors do not quote it, because it may contain a password.
pub fn url(text: &str) -> Result<Uri, Failure> {
    // Other characters are refused, because each client would encode them in its own way after the
    // request was signed.
    if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("the URL has a space or a character outside ASCII: percent-encode it".into());
    }
    let uri: Uri = text.parse().map_err(|why| format!("the URL is not valid: {why}"))?;
    match (uri.scheme_str(), uri.authority()) {
        (_, Some(host)) if host.as_str().contains('@') => {
            Err("the URL has a user name or password: leave it out".into())
        }
        (Some("http" | "https"), Some(_)) => Ok(uri),
        _ => Err("the URL must begin with https:// or http://".into()),
    }
}

fn header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    let value = value.trim_matches([' ', '\t']).as_bytes();
    Some((name.parse().ok()?, HeaderValue::from_bytes(value).ok()?))
}

/// Detects a JSON or form body. The type matters, because some schemes sign the two differently.
fn content_type(body: &[u8]) -> Option<&'static str> {
    let text = body.trim_ascii();
    let is_form_byte = |byte: &u8| byte.is_ascii_graphic() && !b"<>{}\"".contains(byte);
    if matches!(text, [b'{' | b'[', ..])
        && serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok()
    {
        Some("application/json")
    } else if text.contains(&b'=') && text.iter().all(is_form_byte) {
        Some("application/x-www-form-urlencoded")
    } else {
        None
    }
}
