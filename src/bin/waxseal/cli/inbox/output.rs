//! What the `inbox` commands print.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Request;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use serde_json::{Value, json};
use waxseal::inbox::{Attempt, Details, Entry};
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
        "last_error": entry.last_error,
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
            entry.sender_id.clone().unwrap_or("-".into()),
            entry.last_error.clone().unwrap_or_default(),
        ]
    });
    let names = ["ID", "RECEIVED", "STATE", "ATTEMPTS", "ROUTE", "SENDER'S ID", "LAST ERROR"];
    print_table(names, is_first_page, rows)
}

/// The request goes to standard output alone, so that it can be piped to `waxseal verify`.
pub fn show(details: &Details, shows_secrets: bool, as_json: bool) -> Result<(), Failure> {
    let Details { entry, attempts, .. } = details;
    let whole = raw_request(details.request.clone());
    let raw = if shows_secrets { whole.clone() } else { raw_request(details.redacted_request()) };
    if raw != whole {
        terminal::note(
            "credentials are hidden, so it may not verify: `--show-secrets` prints them",
        );
    }
    if as_json {
        let history = attempts.iter().map(|Attempt { number, ended_at, error, .. }| {
            json!({ "attempt": number, "ended_at": time(*ended_at), "error": error })
        });
        let mut report = entry_as_json(entry);
        report["history"] = history.collect();
        report["request_b64"] = BASE64_STANDARD.encode(raw).into();
        return terminal::print_json(&report);
    }
    terminal::note(&format!("{}, received {}", entry.state, time(entry.received_at)));
    for Attempt { number, ended_at, error, .. } in attempts {
        let outcome = error.as_deref().map_or("succeeded".into(), one_line);
        terminal::note(&format!("attempt {number}, {}: {outcome}", time(*ended_at)));
    }
    raw_output::print(&raw)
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

pub fn count(verb: &str, count: u64) -> Result<(), Failure> {
    let noun = if count == 1 { "delivery" } else { "deliveries" };
    terminal::print(format!("{verb} {count} {noun}.\n").as_bytes())
}
