//! Writes the deliveries of a search as lines of JSON, a page at a time.

use axum::Extension;
use axum::body::Body;
use axum::extract::Query;
use axum::response::IntoResponse;
use futures_util::stream::try_unfold;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use serde_json::json;

use super::page::{Fields, Visit};
use super::redact::Redaction;
use super::search::{Search, Shown};
use super::site::Site;
use crate::inbox::{Details, Entry, Filter, Inbox};
use crate::store::StoreError;

struct Export {
    visit: Visit,
    inbox: Inbox,
    /// It selects those that are not listed yet. It is `None` after the last page.
    rest: Option<Filter>,
    listed: std::vec::IntoIter<Entry>,
}

pub(super) async fn download(
    Extension(visit): Extension<Visit>,
    Query(given): Query<Fields>,
) -> Shown {
    let (inbox, search) = (visit.inbox()?.clone(), Search::read(&visit, &given).await?);
    tracing::info!(user = visit.user, client = visit.client, "exported from the console");
    let export = Export { visit, inbox, rest: Some(search.filter), listed: Default::default() };
    let headers = [
        (CONTENT_TYPE, "application/x-ndjson"),
        (CONTENT_DISPOSITION, "attachment; filename=\"deliveries.jsonl\""),
    ];
    Ok((headers, Body::from_stream(try_unfold(export, Export::next_line))).into_response())
}

impl Export {
    /// An error breaks the download off, so that a part is not taken for the whole.
    async fn next_line(mut self) -> Result<Option<(String, Self)>, StoreError> {
        loop {
            if let Some(entry) = self.listed.next() {
                if let Some(details) = self.inbox.show(&entry.id).await? {
                    return Ok(Some((line(&self.visit.site, details).await, self)));
                }
            } else if let Some(filter) = self.rest.take() {
                let page = self.inbox.page(&filter).await?;
                self.rest = page.next.map(|next| filter.cursor(Some(next)));
                self.listed = page.entries.into_iter();
            } else {
                return Ok(None);
            }
        }
    }
}

async fn line(site: &Site, details: Details) -> String {
    let redaction = Redaction::of_delivery(site, &details).await;
    let Details { mut entry, mut attempts, request } = details;
    let of_entry = [
        &mut entry.sender_id,
        &mut entry.event_type,
        &mut entry.last_error,
        &mut entry.last_answer,
    ];
    let of_attempts = attempts.iter_mut().flat_map(|it| [&mut it.error, &mut it.answer]);
    of_attempts.chain(of_entry).flatten().for_each(|text| *text = redaction.hide(text));
    let mut line = json!(entry);
    (line["history"], line["request"]) = (json!(attempts), redaction.as_json(&request));
    format!("{line}\n")
}
