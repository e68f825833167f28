//! What every page has, and how its values are written.

use std::sync::Arc;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use jiff::Timestamp;

use super::access::Session;
use super::site::Site;

/// How many rows a page has.
pub(super) const ROWS: usize = 50;

/// One request for a page, by someone who may see it.
#[derive(Clone)]
pub(super) struct Visit {
    pub(super) site: Arc<Site>,
    /// The path under which the console is mounted, with no final slash.
    pub(super) base: String,
    /// What this session's forms send, to show that they are the console's own.
    pub(super) form_token: String,
    /// The session, if the visitor logged in with the console's own form.
    pub(super) session: Option<Session>,
    /// Who it is and from where, for the log.
    pub(super) user: String,
    pub(super) client: Option<String>,
}

/// A page that only says why there is nothing to show.
#[derive(Template)]
#[template(path = "notice.html", config = "src/console/askama.toml")]
struct Notice<'a> {
    visit: &'a Visit,
    title: &'a str,
    text: &'a str,
}

impl Visit {
    pub(super) fn notice(&self, status: StatusCode, text: &str) -> Response {
        let title = status.canonical_reason().unwrap_or_default();
        (status, render(&Notice { visit: self, title, text })).into_response()
    }
}

pub(super) fn render(page: &impl Template) -> Response {
    page.render().map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}

/// A time in UTC, from Unix milliseconds.
pub(super) fn time(millis: i64) -> String {
    Timestamp::from_millisecond(millis)
        .unwrap_or_default()
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

/// A number with commas between its thousands.
pub(super) fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}
