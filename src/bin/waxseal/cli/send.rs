//! `waxseal send`, which signs a sample, a body or a capture, sends it, and prints the answer.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, Method, Request, Response, Uri};
use serde_json::json;
use waxseal::{Scheme, internal, samples};

use super::args::SendArgs;
use super::credentials::Credentials;
use super::{capture, sign};
use crate::failure::Failure;
use crate::{load, terminal};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 16 << 20;

/// They belong to the connection that a capture came on.
const NOT_RESENT: [HeaderName; 8] = [
    header::ACCEPT_ENCODING,
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::EXPECT,
    header::HOST,
    header::TE,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
];

/// Returns whether the answer was a success.
pub fn run(args: &SendArgs) -> Result<bool, Failure> {
    let credentials = Credentials::load(&args.options)?;
    let request = unsigned(args, &credentials.scheme)?;
    let signed = sign::sign(&args.options, &credentials, request)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let answer = runtime.block_on(internal::exchange(signed, MAX_ANSWER, TIMEOUT));
    let answer = answer.map_err(|why| format!("the request got no answer: {why}"))?;
    print(&answer, args.options.json)?;
    Ok(answer.status().is_success())
}

fn unsigned(args: &SendArgs, scheme: &Scheme) -> Result<Request<Bytes>, Failure> {
    let mut url = sign::url(&args.url)?;
    let (head, mut body) = match (&args.sample, &args.capture, &args.body) {
        (Some(event), ..) => samples::request(scheme, event, "/")?,
        (_, Some(file), _) => captured(file, args.entry.map(|it| it.get()), scheme)?,
        (.., file) => {
            let body = file.as_deref().map(load::input).transpose()?.unwrap_or_default();
            Request::builder().method(Method::POST).body(body.into())?
        }
    }
    .into_parts();
    if args.new_id {
        body = samples::with_new_id(scheme, &body).map_err(|why| format!("--new-id: {why}"))?;
    }
    if let (None, Some(query)) = (url.query(), head.uri.query()) {
        url = format!("{url}?{query}").parse::<Uri>()?;
    }
    let mut headers = head.headers;
    headers.extend(sign::headers(&args.headers)?);
    samples::add_usual_headers(scheme, &mut headers)?;
    sign::assemble(head.method, url, headers, body)
}

/// The request in a file, without its credentials and the header that named it.
fn captured(file: &Path, entry: Option<usize>, scheme: &Scheme) -> Result<Request<Bytes>, Failure> {
    let in_file = |why| format!("{}: {why}", file.display());
    let mut entries = capture::parse(&load::input(file)?).map_err(in_file)?;
    let capture = match (entry, entries.len()) {
        (None, 1) => entries.remove(0),
        (Some(number), count) if number <= count => entries.remove(number - 1),
        (_, count) => Err(format!("it has {count} requests: choose one with `--entry N`")),
    };
    let capture = capture.map_err(in_file)?;
    capture.notes.iter().for_each(|note| terminal::note(note));
    capture.doubt.iter().for_each(|doubt| terminal::warn(doubt));
    let mut request = capture.request;
    for name in internal::headers_of_one_attempt(scheme).iter().chain(&NOT_RESENT) {
        request.headers_mut().remove(name);
    }
    Ok(request)
}

fn print(answer: &Response<Bytes>, as_json: bool) -> Result<(), Failure> {
    let (status, body) = (answer.status(), answer.body());
    if as_json {
        return terminal::print_json(&json!({
            "status": status.as_u16(),
            "headers": pairs(answer.headers()),
            "body": String::from_utf8_lossy(body),
            "body_b64": BASE64_STANDARD.encode(body),
        }));
    }
    terminal::print(format!("{status}\n").as_bytes())?;
    if io::stdout().is_terminal() && !body.is_empty() {
        let text = terminal::escape_controls(String::from_utf8_lossy(body).trim_end());
        return terminal::print((text + "\n").as_bytes());
    }
    terminal::print(body)
}

fn pairs(headers: &HeaderMap) -> Vec<(&str, String)> {
    let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    headers.iter().map(|(name, value)| (name.as_str(), text(value))).collect()
}
