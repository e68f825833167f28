//! What the `inbox` commands print.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Request;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use serde_json::{Value, json};
use waxseal::inbox::{Attempt, Details, Entry, PutAside};
use zeroize::Zeroizing;

use crate::cli::raw_output;
use crate::cli::table::{one_line, print_table, time};
use crate::failure::Failure;
use crate::terminal;

fn entry_as_json(entry: &Entry) -> Value {
    json!({
        "id": entry.id,
        "route": entry.endpoint,
        "state": entry.state.to_string(),
        "attempts": entry.attempts,
        "scheme": entry.scheme,
        "key_id": entry.key_id,
        "sender_id": entry.sender_id,
        "received_at": time(entry.received_at),
        "next_attempt": entry.next_attempt.map(time),
        "event": entry.event_type,
        "replays": entry.replays,
        "waits_for": entry.waits_for.as_ref().map(ToString::to_string),
        "last_error": entry.last_error,
        "last_answer": entry.last_answer,
        "overtaken": entry.is_overtaken,
    })
}

pub fn list(entries: &[Entry], is_first_page: bool, as_json: bool) -> Result<(), Failure> {
    if as_json {
        return entries.iter().try_for_each(|entry| terminal::print_json(&entry_as_json(entry)));
    }
    let rows = entries.iter().map(|entry| {
        [
            entry.id.clone(),
            time(entry.received_at),
            entry.state.to_string(),
            entry.attempts.to_string(),
            entry.endpoint.clone(),
            entry.key_id.clone(),
            entry.event_type.clone().unwrap_or("-".into()),
            entry.sender_id.clone().unwrap_or("-".into()),
            entry
                .last_error
                .clone()
                .or(entry.waits_for.as_ref().map(|it| format!("waits for {it}")))
                .unwrap_or_default(),
        ]
    });
    let names = [
        "ID",
        "RECEIVED",
        "STATE",
        "ATTEMPTS",
        "ROUTE",
        "KEY",
        "EVENT",
        "SENDER'S ID",
        "LAST ERROR",
    ];
    print_table(names, is_first_page, rows)
}

pub fn put_aside(requests: &[PutAside], as_json: bool) -> Result<(), Failure> {
    if as_json || requests.is_empty() {
        return requests.iter().try_for_each(|it| {
            terminal::print_json(&json!({
                "route": it.endpoint,
                "key_id": it.key_id,
                "sender_id": it.sender_id,
                "received_at": time(it.received_at),
            }))
        });
    }
    let rows = requests.iter().map(|it| {
        let [key, id] = [&it.key_id, &it.sender_id].map(|it| it.clone().unwrap_or("-".into()));
        [time(it.received_at), it.endpoint.clone(), key, id]
    });
    print_table(["RECEIVED", "ROUTE", "KEY", "SENDER'S ID"], true, rows)
}

/// The request goes to standard output alone, so that it can be piped to `waxseal verify`. It says
/// whether anything was hidden.
pub fn show(details: &Details, shows_secrets: bool, as_json: bool) -> Result<bool, Failure> {
    let Details { entry, attempts, .. } = details;
    let request = if shows_secrets { details.request.clone() } else { details.redacted_request() };
    let raw = raw_request(request.clone());
    let has_hidden = raw != raw_request(details.request.clone());
    if as_json {
        let history = attempts.iter().map(|Attempt { number, ended_at, error, answer, .. }| {
            json!({ "attempt": number, "ended_at": time(*ended_at), "error": error, "answer": answer })
        });
        let headers = request
            .headers()
            .iter()
            .map(|(name, value)| json!([name.as_str(), String::from_utf8_lossy(value.as_bytes())]));
        let mut report = entry_as_json(entry);
        report["history"] = history.collect();
        report["request"] = json!({
            "method": request.method().as_str(),
            "target": request.uri().to_string(),
            "headers": headers.collect::<Value>(),
            "body": str::from_utf8(request.body()).ok(),
        });
        report["request_b64"] = BASE64_STANDARD.encode(raw).into();
        return terminal::print_json(&report).map(|()| has_hidden);
    }
    terminal::note(&format!("{}, received {}", entry.state, time(entry.received_at)));
    for Attempt { number, ended_at, error, answer, .. } in attempts {
        let outcome = error.as_deref().map_or("succeeded".into(), one_line);
        let answer = answer.as_deref().map(|it| format!(": {}", one_line(it))).unwrap_or_default();
        terminal::note(&format!("attempt {number}, {}: {outcome}{answer}", time(*ended_at)));
    }
    entry.waits_for.iter().for_each(|cause| terminal::note(&format!("it waits for {cause}")));
    raw_output::print(&raw).map(|()| has_hidden)
}

pub fn note_if_hidden(has_hidden: bool) {
    if has_hidden {
        terminal::note(
            "credentials are hidden, so it may not verify: `--show-secrets` prints them",
        );
    }
}

fn raw_request(mut request: Request<Bytes>) -> Zeroizing<Vec<u8>> {
    let length = request.body().len();
    // The body is stored without its chunks' framing, and hiding a value changes its length.
    let was_chunked = request.headers_mut().remove(TRANSFER_ENCODING).is_some();
    if was_chunked || request.headers().contains_key(CONTENT_LENGTH) {
        request.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    raw_output::raw(&request, &request.uri().to_string())
}

pub fn deliveries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "delivery" } else { "deliveries" })
}

/// The end of a sentence about deliveries, if refused requests go with them.
pub fn and_put_aside(count: usize) -> String {
    match count {
        0 => String::new(),
        1 => " and 1 request that was put aside".into(),
        _ => format!(" and {count} requests that were put aside"),
    }
}

pub fn are(count: u64) -> String {
    format!("{} {}", deliveries(count), if count == 1 { "is" } else { "are" })
}
