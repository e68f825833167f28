//! What every page has, and how its values are written.

use std::sync::Arc;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;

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

/// The fields of a query or a form. Any text is taken, so that a page can say what is wrong with it.
#[derive(Clone, Default, serde::Deserialize)]
#[serde(transparent)]
pub(super) struct Fields(Vec<(String, String)>);

impl Fields {
    /// It is empty if the field is not there.
    pub(super) fn get(&self, name: &str) -> &str {
        self.0.iter().find(|it| it.0 == name).map_or("", |it| it.1.trim())
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn has(&self, name: &str, value: &str) -> bool {
        self.get(name) == value
    }

    /// A place in a list. What is no number stands for its start.
    pub(super) fn place(&self, name: &str) -> usize {
        self.get(name).parse::<u32>().unwrap_or(0) as usize
    }
}

/// Where a page stands in a list that is known whole.
pub(super) struct Paging {
    pub(super) rows: std::ops::Range<usize>,
    pub(super) total: usize,
    pub(super) previous: Option<String>,
    pub(super) next: Option<String>,
}

impl Paging {
    pub(super) fn total(&self) -> String {
        super::words::count(self.total as u64)
    }

    /// `link` is followed by the number of rows to skip. Past the end, it gives the last page.
    pub(super) fn new(total: usize, skip: usize, length: usize, link: &str) -> Self {
        let start = skip.min(total.saturating_sub(1) / length * length);
        let end = total.min(start + length);
        Self {
            rows: start..end,
            total,
            previous: (start > 0).then(|| format!("{link}{}", start.saturating_sub(length))),
            next: (end < total).then(|| format!("{link}{end}")),
        }
    }
}

pub(super) fn render(page: &impl Template) -> Response {
    page.render().map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}
