//! The inbox's deliveries: searching, showing and retrying them.

use std::time::SystemTime;

use askama::Template;
use axum::extract::{Path, Query};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Extension, Form};
use http::StatusCode;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::Deserialize;

use super::page::{ROWS, Visit, count, render, time};
use super::redact::{Redaction, ShownRequest};
use super::site::Site;
use super::summary::{BacklogRow, DeliveryRow, InboxView, NEARLY_FULL, Problem, percent};
use crate::inbox::{Details, Entry, Filter, Inbox, State};
use crate::request::urlencoded;
use crate::store::StoreError;
use crate::{clock, text};

/// A delivery that has waited this long is late.
const LATE_MILLIS: i64 = 300_000;

type Shown = Result<Response, Response>;

fn shown_time(at: SystemTime) -> String {
    time(clock::unix_millis(at))
}

fn encode(text: &str) -> String {
    urlencoded::encode(text.as_bytes(), urlencoded::UNRESERVED)
}

impl DeliveryRow {
    fn of(entry: &Entry) -> Self {
        Self::under(&Redaction::default(), entry)
    }

    fn under(redaction: &Redaction, entry: &Entry) -> Self {
        Self {
            id: entry.id.clone(),
            sender_id: redaction.hide(entry.sender_id.as_ref().unwrap_or(&entry.id)),
            route: entry.endpoint.clone(),
            state: entry.state.to_string(),
            attempts: entry.attempts,
            received: shown_time(entry.received_at),
            last_error: redaction.hide(entry.last_error.as_deref().unwrap_or_default()),
        }
    }
}

impl Visit {
    #[allow(clippy::result_large_err, reason = "a page is made once for a person's click")]
    fn inbox(&self) -> Result<&Inbox, Response> {
        self.site
            .inbox
            .as_ref()
            .ok_or_else(|| self.notice(StatusCode::NOT_FOUND, "No route has an inbox."))
    }

    fn unavailable(&self, cause: StoreError) -> Response {
        self.notice(
            StatusCode::SERVICE_UNAVAILABLE,
            &format!("The inbox cannot be reached: {cause}"),
        )
    }
}

/// The inbox's part of the first page.
pub(super) async fn summary(site: &Site, latest: usize, problems: &mut Vec<Problem>) -> InboxView {
    let Some(inbox) = &site.inbox else { return InboxView::default() };
    let filter = Filter::default().limit(latest as u32);
    let (backlogs, entries) = tokio::try_join!(inbox.backlogs(), inbox.list(&filter))
        .unwrap_or_else(|cause| {
            problems.push(Problem(
                format!("The inbox cannot be reached: {cause}"),
                "/deliveries".into(),
            ));
            Default::default()
        });
    for backlog in &backlogs {
        let (route, since) = (&backlog.endpoint, backlog.oldest_pending.map(clock::unix_millis));
        let link = |state| format!("/deliveries?state={state}&route={}", encode(route));
        if backlog.dead > 0 {
            let plural = if backlog.dead == 1 { "" } else { "s" };
            problems.push(Problem(
                format!("{route} has {} dead letter{plural}.", count(backlog.dead)),
                link("dead"),
            ));
        }
        if let Some(fill @ NEARLY_FULL..) = backlog.fill.map(percent) {
            problems.push(Problem(format!("The inbox of {route} is {fill}% full."), link("")));
        }
        if let Some(since) = since.filter(|since| site.now() - since >= LATE_MILLIS) {
            problems.push(Problem(
                format!("A delivery to {route} has waited since {}.", time(since)),
                link("pending"),
            ));
        }
    }
    let backlogs = backlogs.into_iter().map(|it| BacklogRow {
        oldest: it.oldest_pending.map(shown_time).unwrap_or_default(),
        route: it.endpoint,
        pending: it.pending,
        dead: it.dead,
        fill: it.fill.map(percent),
    });
    InboxView {
        backlogs: backlogs.collect(),
        deliveries: entries.iter().map(DeliveryRow::of).collect(),
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Search {
    id: String,
    route: String,
    state: String,
    from: String,
    until: String,
    /// The `seq` of the last delivery on the page before.
    before: Option<i64>,
    /// How many dead letters were just retried.
    retried: Option<u64>,
}

impl Search {
    fn filter(&self) -> Result<Filter, String> {
        let given = |text: &str| {
            Some(text.trim().trim_matches(['"', '\'']).to_owned()).filter(|it| !it.is_empty())
        };
        let filter =
            Filter::default().limit(ROWS as u32 + 1).before_seq(self.before.unwrap_or(i64::MAX));
        let filter = given(&self.id).into_iter().fold(filter, Filter::id);
        let filter = given(&self.route).into_iter().fold(filter, Filter::endpoint);
        let states = [State::Pending, State::Done, State::Dead].into_iter();
        let filter = states
            .filter(|state| state.to_string().eq_ignore_ascii_case(&self.state))
            .fold(filter, Filter::state);
        let [from, until] =
            [&self.from, &self.until].map(|text| given(text).map(|it| parse_time(&it)).transpose());
        Ok(filter.received(from?, until?))
    }

    fn link_after(&self, entry: &Entry) -> String {
        let [id, route, state, from, until] =
            [&self.id, &self.route, &self.state, &self.from, &self.until].map(|it| encode(it));
        format!(
            "/deliveries?id={id}&route={route}&state={state}&from={from}&until={until}&before={}",
            entry.seq
        )
    }
}

/// A time with no zone is in UTC.
fn parse_time(text: &str) -> Result<SystemTime, String> {
    let time =
        text.parse::<Timestamp>().or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?));
    let time = time.map(|it| clock::from_unix_millis(it.as_millisecond().max(0).unsigned_abs()));
    time.map_err(|_| format!("\"{text}\" is not a time like 2030-01-31 14:00."))
}

#[derive(Template)]
#[template(path = "deliveries.html", config = "src/console/askama.toml")]
struct List<'a> {
    visit: &'a Visit,
    search: &'a Search,
    routes: Vec<String>,
    /// The dead letters of the route that was chosen, or of all.
    dead: u64,
    deliveries: Vec<DeliveryRow>,
    older: Option<String>,
}

pub(super) async fn list(
    Extension(visit): Extension<Visit>,
    Query(search): Query<Search>,
) -> Shown {
    let (inbox, filter) = (
        visit.inbox()?,
        search.filter().map_err(|why| visit.notice(StatusCode::BAD_REQUEST, &why))?,
    );
    let (backlogs, entries) = tokio::try_join!(inbox.backlogs(), inbox.list(&filter))
        .map_err(|it| visit.unavailable(it))?;
    let chosen =
        backlogs.iter().filter(|it| search.route.is_empty() || it.endpoint == search.route);
    Ok(render(&List {
        visit: &visit,
        search: &search,
        dead: chosen.map(|it| it.dead).sum(),
        routes: backlogs.into_iter().map(|it| it.endpoint).collect(),
        deliveries: entries.iter().take(ROWS).map(DeliveryRow::of).collect(),
        older: (entries.len() > ROWS).then(|| search.link_after(&entries[ROWS - 1])),
    }))
}

#[derive(Template)]
#[template(path = "delivery.html", config = "src/console/askama.toml")]
struct One<'a> {
    visit: &'a Visit,
    row: DeliveryRow,
    details: &'a Details,
    request: ShownRequest,
    redaction: Redaction,
}

pub(super) async fn show(Extension(visit): Extension<Visit>, Path(id): Path<String>) -> Shown {
    let details = visit.inbox()?.show(&id).await.map_err(|it| visit.unavailable(it))?;
    let details = details.ok_or_else(|| {
        visit.notice(StatusCode::NOT_FOUND, "The inbox has no delivery with this id.")
    })?;
    let (entry, mut policies) =
        (&details.entry, visit.site.routes.iter().map(|route| &route.shared.policy));
    let policy = policies.find(|policy| policy.options.endpoint == entry.endpoint);
    let redaction = Redaction::of(&visit.site, policy, &details.request).await;
    let (row, request) = (DeliveryRow::under(&redaction, entry), redaction.show(&details.request));
    Ok(render(&One { visit: &visit, row, details: &details, request, redaction }))
}

/// One delivery, or with no id all dead letters of the route, or with no route of all routes.
#[derive(Deserialize)]
pub(super) struct Retry {
    id: Option<String>,
    #[serde(default)]
    route: String,
}

pub(super) async fn retry(
    Extension(visit): Extension<Visit>,
    Form(Retry { id, route }): Form<Retry>,
) -> Shown {
    let inbox = visit.inbox()?;
    let page = match &id {
        Some(id) => inbox.retry(id).await.map(|_| format!("/{}", encode(id))),
        None => {
            let retried = inbox.retry_dead(Some(&*route).filter(|it| !it.is_empty())).await;
            retried.map(|count| format!("?route={}&retried={count}", encode(&route)))
        }
    };
    let page = page.map_err(|it| visit.unavailable(it))?;
    let (user, client) = (&*visit.user, visit.client.as_deref());
    let [delivery_id, route] =
        [id.as_deref(), Some(&route)].map(|it| it.map(text::without_controls));
    tracing::info!(user, client, delivery_id, route, "retried from the console");
    Ok(Redirect::to(&format!("{}/deliveries{page}", visit.base)).into_response())
}
