//! Reads requests from JSON: a HAR file, the event that a cloud function gets, or an inspector's
//! export. Apart from HAR, these differ only in the names of their members.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use super::parts::{Parts, encode};
use super::{Parsed, raw};

/// The members that lead to a list of requests, and those that wrap one request.
const LISTS: [&str; 5] = ["log.entries", "requests", "data", "events", "Records"];
const WRAPPERS: [&str; 4] = ["request", "event", "data", "cf.request"];
/// The members that may hold the body, with those that keep its bytes first.
const BODIES: [&str; 7] = ["rawBody", "raw_body", "bodyRaw", "body", "content", "payload", "data"];

const NO_REQUEST: &str = "this JSON has no `headers`. If it is only the body, put the request's headers and an empty line before it";

/// An object whose members keep their bytes, since one of them may be the body.
#[derive(Default)]
struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    fn of(value: &'a RawValue) -> Self {
        Self(serde_json::from_str(value.get()).unwrap_or_default())
    }

    /// `path` has dots between the names of nested members. A `null` counts as missing.
    fn member(&self, path: &str) -> Option<&'a RawValue> {
        match path.split_once('.') {
            Some((outer, rest)) => Self::of(self.member(outer)?).member(rest),
            None => self.0.get(path).copied().filter(|value| value.get() != "null"),
        }
    }

    /// The first of these members that has the wanted type.
    fn first<T: DeserializeOwned>(&self, paths: &[&str]) -> Option<T> {
        paths.iter().find_map(|path| serde_json::from_str(self.member(path)?.get()).ok())
    }

    fn has_headers(&self) -> bool {
        ["headers", "multiValueHeaders"].iter().any(|name| self.member(name).is_some())
    }
}

/// Whether the first line has JSON after a time and a level, as a log's lines do.
pub fn is_log(text: &[u8]) -> bool {
    let line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    line.first().is_some_and(u8::is_ascii_digit) && line.contains(&b'{')
}

pub fn parse(text: &[u8]) -> Result<Vec<Parsed>, String> {
    let roots = serde_json::from_slice(text).map(|root| vec![root]).or_else(|error| {
        let logged = logged_objects(text);
        let has_request = logged.iter().any(|it| entries(it).iter().any(Result::is_ok));
        if has_request { Ok(logged) } else { Err(error) }
    });
    let roots = roots.map_err(|error| format!("this is neither JSON nor a log with a request in JSON: {error}. Log an event with `JSON.stringify` or `json.dumps`"))?;
    Ok(roots.into_iter().flat_map(entries).collect())
}

/// The objects in a text, whatever stands between them.
fn logged_objects(mut text: &[u8]) -> Vec<&RawValue> {
    let mut objects = Vec::new();
    while let Some(start) = text.iter().position(|byte| *byte == b'{') {
        text = &text[start..];
        let mut values = serde_json::Deserializer::from_slice(text).into_iter();
        let length = match values.next() {
            Some(Ok(object)) => {
                objects.push(object);
                values.byte_offset()
            }
            // Going on from the error keeps the cost in step with the text.
            Some(Err(error)) => {
                let lines = text.split_inclusive(|byte| *byte == b'\n');
                let before = lines.take(error.line().saturating_sub(1)).map(<[u8]>::len);
                (before.sum::<usize>() + error.column().saturating_sub(1)).clamp(1, text.len())
            }
            None => break,
        };
        text = &text[length..];
    }
    objects
}

fn entries(root: &RawValue) -> Vec<Parsed> {
    let object = Object::of(root);
    let lists =
        LISTS.iter().filter(|_| !object.has_headers()).filter_map(|path| object.member(path));
    let list =
        lists.chain([root]).find_map(|it| serde_json::from_str::<Vec<&RawValue>>(it.get()).ok());
    list.unwrap_or(vec![root]).into_iter().map(entry).collect()
}

/// Reads the arguments of "Copy as fetch", which follow its opening bracket.
pub fn parse_fetch(call: &[u8]) -> Parsed {
    let arguments = call.strip_suffix(b";").unwrap_or(call).strip_suffix(b")").unwrap_or(call);
    let arguments = [b"[", arguments, b"]"].concat();
    let (url, options): (String, &RawValue) = serde_json::from_slice(&arguments).map_err(
        |_| "this call of `fetch` is not as a browser copies it: use \"Copy as cURL (bash)\"",
    )?;
    Parts { target: Some(url), ..parts(&Object::of(options), &Object::default())? }.finish()
}

fn entry(value: &RawValue) -> Parsed {
    let outer = Object::of(value);
    // ngrok has the bytes.
    if let Some(encoded) = outer.first::<String>(&["request.raw"]) {
        return raw::parse(&BASE64_STANDARD.decode(encoded).map_err(|_| "`raw` is not base64")?);
    }
    let wrapped = WRAPPERS.iter().filter_map(|name| outer.member(name));
    let request = std::iter::once(value).chain(wrapped).find(|it| Object::of(it).has_headers());
    // A log's record has the line that was logged as a string.
    let message = outer.first::<String>(&["message"]).filter(|_| request.is_none());
    if let Some(line) = message
        && let Some(logged) = logged_objects(line.as_bytes()).first()
    {
        return entry(logged);
    }
    let request = request.ok_or(NO_REQUEST)?;
    let object = Object::of(request);
    let has_body = BODIES.iter().any(|name| object.member(name).is_some());
    match object.member("headers").is_some_and(|headers| headers.get().starts_with('['))
        && !has_body
    {
        true => har(request)?.finish(),
        false => parts(&object, &outer)?.finish(),
    }
}

fn har(request: &RawValue) -> Result<Parts, String> {
    // Many tools leave out members that the format requires and that are of no use here.
    let read = || {
        let mut members: serde_json::Map<_, _> =
            serde_json::from_value(serde_json::to_value(har::v1_2::Request::default())?)?;
        members.extend(serde_json::from_str::<serde_json::Map<_, _>>(request.get())?);
        members.insert("cookies".into(), Value::Array(Vec::new()));
        serde_json::from_value::<har::v1_2::Request>(members.into())
    };
    let request = read().map_err(|_| "this request is not in the form of HAR 1.2")?;
    let mut parts =
        Parts { method: Some(request.method), target: Some(request.url), ..Parts::default() };
    for header in request.headers {
        parts.add_header(header.name.as_bytes(), header.value.as_bytes())?;
    }
    match request.post_data.map(|data| (data.text, data.params.unwrap_or_default())) {
        Some((Some(text), params)) if !text.is_empty() || params.is_empty() => {
            parts.body = text.into()
        }
        Some((_, params)) => {
            parts.notes.push(
                "The file has the form's fields and not its bytes, so it was encoded anew.".into(),
            );
            parts.body =
                encode(params.into_iter().map(|it| (it.name, it.value.unwrap_or_default()))).into();
        }
        None => {}
    }
    if request.body_size > 0 && parts.body.is_empty() {
        parts.doubt = Some("the tool that saved the file has left the body out".into());
    }
    Ok(parts)
}

fn parts(request: &Object<'_>, outer: &Object<'_>) -> Result<Parts, String> {
    let mut parts = Parts {
        method: request.first(&["requestContext.http.method", "httpMethod", "method"]),
        ..Parts::default()
    };
    let target = target(request, &mut parts);
    parts.target = target.or_else(|| outer.first(&["url"]));
    for (name, value) in pairs(request, ["multiValueHeaders", "headers"]) {
        parts.add_header(name.as_bytes(), value.as_bytes())?;
    }
    if let Some(cookies) = request.first::<Vec<String>>(&["cookies"]).filter(|all| !all.is_empty())
    {
        parts.add_header(b"cookie", cookies.join("; ").as_bytes())?;
    }
    let Some(body) = BODIES.iter().find_map(|name| request.member(name)) else { return Ok(parts) };
    let (wrapper, decode) = (Object::of(body), |text: String| {
        BASE64_STANDARD.decode(text).map_err(|_| "the body is said to be base64, and is not")
    });
    let has = |name, value: &str| wrapper.first::<String>(&[name]).is_some_and(|it| it == value);
    parts.body = match serde_json::from_str::<String>(body.get()) {
        Ok(text) if request.first(&["isBase64Encoded"]) == Some(true) => decode(text)?,
        Ok(text) => text.into(),
        // Node writes a `Buffer` in the first way, and Lambda@Edge a body in the second.
        _ if has("type", "Buffer")
            && let Some(bytes) = wrapper.first(&["data"]) =>
        {
            bytes
        }
        _ if has("encoding", "base64")
            && let Some(text) = wrapper.first(&["data"]) =>
        {
            decode(text)?
        }
        _ => {
            parts.is_reprinted = true;
            // `payload` is GitHub's, whose exports usually verify, so the secret is the likelier cause.
            if request.member("payload").is_none() {
                parts.doubt = Some("the file has the body as parsed JSON, which loses its order, escapes and numbers. Export the raw body, or else check the secret".into());
            }
            body.get().into()
        }
    };
    Ok(parts)
}

fn target(request: &Object<'_>, parts: &mut Parts) -> Option<String> {
    if let Some(url) = request.first(&["rawUrl", "url", "webhookUrl"]) {
        return Some(url);
    }
    // Only the context's path has API Gateway's stage.
    let path: String = request.first(&["rawPath", "requestContext.path", "path", "uri"])?;
    let query = request.first(&["rawQueryString", "querystring", "query"]).unwrap_or_else(|| {
        let pairs = pairs(request, ["multiValueQueryStringParameters", "queryStringParameters"]);
        // A load balancer, unlike API Gateway, leaves the names and values as they were sent.
        if request.member("requestContext.elb").is_some() {
            parts.doubt = (pairs.len() > 1).then(|| "the load balancer's event has lost the order of the query's parameters, which matters if the scheme signs it. Otherwise check the secret".into());
            return pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");
        }
        if !pairs.is_empty() {
            parts.notes.push("The file has the query's values and not its bytes, so it was encoded anew, in the order of its names.".into());
        }
        encode(pairs)
    });
    Some(if query.is_empty() { path } else { format!("{path}?{query}") })
}

/// The names and values in the first of these members that has any. It may be a list of pairs, or a
/// map in which a name may have a list of values.
fn pairs(request: &Object<'_>, members: [&str; 2]) -> Vec<(String, String)> {
    let text = |value: &Value| {
        let value = value.get("value").unwrap_or(value);
        value.as_str().map_or_else(|| value.to_string(), str::to_owned)
    };
    let of_list = |pair: &Value| {
        let name = pair.get("name").or(pair.get("key")).or(pair.get(0))?;
        Some((text(name), text(pair.get(1).unwrap_or(pair))))
    };
    let of_map = |(name, value): (&String, &Value)| {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        values.iter().take(raw::MAX_HEADERS).map(|it| (name.clone(), text(it))).collect::<Vec<_>>()
    };
    let all = members.iter().map(|name| match request.first(&[name]) {
        Some(Value::Array(list)) => list.iter().filter_map(of_list).collect(),
        Some(Value::Object(map)) => map.iter().flat_map(of_map).collect(),
        _ => Vec::new(),
    });
    all.into_iter().find(|pairs| !pairs.is_empty()).unwrap_or_default()
}
