//! The pages that show the inbox: its deliveries, one of them, and what is put aside.

use std::time::SystemTime;

use askama::Template;
use axum::Extension;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query};
use http::StatusCode;

use super::delivery_row::DeliveryRow;
use super::page::{Fields, Paging, ROWS, Visit, render};
use super::redact::{Redaction, ShownRequest};
use super::search::{PLACES, STATES, Search, Shown};
use super::words::{count, counted, encode, time};
use crate::clock;
use crate::inbox::{Backlog, Details, Filter};

/// Counting further would slow the page down.
const COUNTED: usize = 10_000;
/// A link remembers this many pages before its own.
const TRAIL: usize = 20;
const ASIDE_ROWS: usize = 250;

fn shown_time(at: SystemTime) -> String {
    time(clock::unix_millis(at))
}

#[derive(Template)]
#[template(path = "deliveries.html", config = "src/console/askama.toml")]
struct List<'a> {
    visit: &'a Visit,
    given: &'a Fields,
    search: &'a Search,
    /// What the action before this page has done.
    outcome: Option<String>,
    routes: Vec<&'a str>,
    /// That of the route that was chosen.
    backlog: Option<&'a Backlog>,
    total: String,
    deliveries: Vec<DeliveryRow>,
    /// The links to other pages, with their texts.
    pages: Vec<(&'static str, String)>,
}

pub(super) async fn list(Extension(visit): Extension<Visit>, Query(given): Query<Fields>) -> Shown {
    let (inbox, search) = (visit.inbox()?, Search::read(&visit, &given).await?);
    let trail: Vec<_> = given.get("before").split(',').filter(|it| !it.is_empty()).collect();
    let filter = search.filter.clone().limit(ROWS as u32).cursor(trail.first().copied());
    let backlogs = inbox.backlogs().await.map_err(|it| visit.unavailable(it))?;
    let page = inbox.page(&filter).await.map_err(|cause| {
        if trail.is_empty() {
            return visit.unavailable(cause);
        }
        let text =
            "This link leads to no page of the list. Open Deliveries to start at the newest.";
        visit.notice(StatusCode::BAD_REQUEST, text)
    })?;
    let total = if trail.is_empty() && page.next.is_none() {
        counted(page.entries.len() as u64, "delivery")
    } else if search.filter.scans() {
        format!("Over {ROWS} deliveries")
    } else {
        let counts = inbox.count_up_to(&search.filter, COUNTED + 1).await;
        match counts.map_err(|it| visit.unavailable(it))?.total() {
            total if total > COUNTED as u64 => format!("Over {} deliveries", count(COUNTED as u64)),
            total => counted(total, "delivery"),
        }
    };
    let link = |trail: &[&str]| {
        let trail = encode(&trail[..trail.len().min(TRAIL)].join(","));
        format!("/deliveries?{}&before={trail}", search.query())
    };
    let pages = [
        (trail.len() > 1).then(|| ("Newest", link(&[]))),
        trail.split_first().map(|(_, newer)| ("Newer", link(newer))),
        page.next.as_deref().map(|next| ("Older", link(&[&[next], &trail[..]].concat()))),
    ];
    let route = given.get("route");
    let mut routes: Vec<_> = backlogs.iter().map(|it| &*it.endpoint).chain([route]).collect();
    routes.retain(|it| !it.is_empty());
    routes.sort_unstable();
    routes.dedup();
    Ok(render(&List {
        visit: &visit,
        given: &given,
        search: &search,
        outcome: outcome(&given),
        routes,
        backlog: backlogs.iter().find(|it| it.endpoint == route),
        total,
        deliveries: DeliveryRow::all(&visit.site, &page.entries),
        pages: pages.into_iter().flatten().collect(),
    }))
}

fn has_more_conditions(given: &Fields) -> bool {
    ["from", "until", "key", "event"].iter().any(|name| !given.get(name).is_empty())
}

/// A link can say anything, so only numbers are taken from it.
fn outcome(given: &Fields) -> Option<String> {
    let done = ["retried", "replayed", "deleted", "recovered"];
    let (done, number) = done.into_iter().find_map(|it| Some((it, given.get(it).parse().ok()?)))?;
    let left = given.get("left").parse().ok().filter(|left| *left > 0).map(|left| {
        format!(" Left alone, being done, running or behind another: {}.", count(left))
    });
    let were = if number == 1 { "was" } else { "were" };
    Some(format!("{} {were} {done}.{}", counted(number, "delivery"), left.unwrap_or_default()))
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

pub(super) async fn show(
    Extension(visit): Extension<Visit>,
    id: Result<Path<String>, PathRejection>,
) -> Shown {
    let id = id.map(|Path(id)| id).unwrap_or_default();
    let details = visit.inbox()?.show(&id).await.map_err(|it| visit.unavailable(it))?;
    let details = details.ok_or_else(|| {
        visit.notice(StatusCode::NOT_FOUND, "The inbox has no delivery with this id.")
    })?;
    let redaction = Redaction::of_delivery(&visit.site, &details).await;
    let (row, request) =
        (DeliveryRow::under(&redaction, &details.entry), redaction.show(&details.request));
    Ok(render(&One { visit: &visit, row, details: &details, request, redaction }))
}

#[derive(Template)]
#[template(path = "aside.html", config = "src/console/askama.toml")]
struct Aside<'a> {
    visit: &'a Visit,
    route: &'a str,
    outcome: Option<String>,
    /// The sender's id, the route, the tenant and the time of each.
    rows: Vec<[String; 4]>,
    paging: Paging,
}

pub(super) async fn put_aside(
    Extension(visit): Extension<Visit>,
    Query(given): Query<Fields>,
) -> Shown {
    let route = given.get("route");
    // Their room bounds their number.
    let filter = Filter::default().limit(u32::MAX);
    let filter = if route.is_empty() { filter } else { filter.endpoint(route) };
    let all = visit.inbox()?.put_aside(&filter).await.map_err(|it| visit.unavailable(it))?;
    let link = format!("/aside?route={}&skip=", encode(route));
    let paging = Paging::new(all.len(), given.place("skip"), ASIDE_ROWS, &link);
    let mut rows = Vec::new();
    for of_route in all[paging.rows.clone()].chunk_by(|a, b| a.endpoint == b.endpoint) {
        let redaction = Redaction::of_name(&visit.site, &of_route[0].endpoint);
        let hide = |text: &Option<String>| redaction.hide(text.as_deref().unwrap_or_default());
        rows.extend(of_route.iter().map(|it| {
            [hide(&it.sender_id), it.endpoint.clone(), hide(&it.key_id), shown_time(it.received_at)]
        }));
    }
    Ok(render(&Aside { visit: &visit, route, outcome: outcome(&given), rows, paging }))
}
