//! The latest refusals, and the diagnosis of one.

use std::cmp::Reverse;
use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::Query;
use axum::response::Response;
use http::StatusCode;
use serde::Deserialize;

use super::page::{ROWS, Visit, render, time};
use super::redact::{Redaction, ShownRequest};
use super::site::Route;
use crate::layer::{Incident, diagnose_in_turn, is_about_a_signature};
use crate::request::urlencoded;
use crate::{Diagnosis, Reason};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Choice {
    route: String,
    number: u64,
}

pub(super) struct RefusalRow {
    pub(super) link: String,
    pub(super) time: String,
    pub(super) route: String,
    pub(super) code: &'static str,
    /// The class of its code in the style sheet.
    pub(super) ending: &'static str,
    pub(super) detail: String,
    pub(super) cause: String,
    pub(super) client: String,
}

impl RefusalRow {
    fn of(route: &Route, incident: &Incident, redactor: &Redaction) -> Self {
        let refusal = &incident.refusal;
        let was_let_in = route.shared.report_only && refusal.reason() != Reason::Handler;
        let remark = if was_let_in { " It was let in, since the route only reports." } else { "" };
        Self {
            link: format!(
                "{}&number={}",
                link(&route.name).replacen("refusals", "refusal", 1),
                incident.number
            ),
            time: time(incident.at),
            route: route.name.clone(),
            code: refusal.code(),
            ending: if refusal.status().is_server_error() { "failed" } else { "refused" },
            detail: redactor.hide(refusal.detail()) + remark,
            cause: redactor.hide(refusal.cause().unwrap_or_default()),
            client: incident.client.clone(),
        }
    }
}

/// The path of a route's refusals, within the console.
pub(super) fn link(route: &str) -> String {
    format!("/refusals?route={}", urlencoded::encode(route.as_bytes(), urlencoded::UNRESERVED))
}

/// Each route's newest is chosen before any route's second, so a flood on one hides no other.
pub(super) fn latest<'a>(routes: impl Iterator<Item = &'a Route>, count: usize) -> Vec<RefusalRow> {
    let ranked = |route: &'a Route| {
        let newest_first = route.activity().incidents().into_iter().rev();
        newest_first.enumerate().map(move |(rank, incident)| (rank, route, incident))
    };
    let mut all: Vec<_> = routes.flat_map(ranked).collect();
    all.sort_by_key(|(rank, _, incident)| (*rank, Reverse(incident.at)));
    all.truncate(count);
    all.sort_by_key(|(_, _, incident)| Reverse(incident.at));
    let row = |(_, route, incident): &(_, &Route, Arc<Incident>)| {
        RefusalRow::of(route, incident, &Redaction::of_route(&route.shared.policy))
    };
    all.iter().map(row).collect()
}

#[derive(Template)]
#[template(path = "refusals.html", config = "src/console/askama.toml")]
struct List<'a> {
    visit: &'a Visit,
    route: &'a str,
    refusals: Vec<RefusalRow>,
}

pub(super) async fn list(
    Extension(visit): Extension<Visit>,
    Query(choice): Query<Choice>,
) -> Response {
    let routes =
        visit.site.routes.iter().filter(|it| choice.route.is_empty() || it.name == choice.route);
    render(&List { visit: &visit, route: &choice.route, refusals: latest(routes, 4 * ROWS) })
}

#[derive(Template)]
#[template(path = "refusal.html", config = "src/console/askama.toml")]
struct One<'a> {
    visit: &'a Visit,
    row: RefusalRow,
    incident: &'a Incident,
    target: String,
    request: Option<ShownRequest>,
    is_about_a_signature: bool,
    diagnosis: Option<Diagnosis>,
    redactor: Redaction,
}

pub(super) async fn show(
    Extension(visit): Extension<Visit>,
    Query(choice): Query<Choice>,
) -> Response {
    let route = visit.site.routes.iter().find(|route| route.name == choice.route);
    let incidents = route.into_iter().flat_map(|route| route.activity().incidents());
    let Some((route, incident)) =
        route.zip(incidents.into_iter().find(|it| it.number == choice.number))
    else {
        return visit.notice(StatusCode::NOT_FOUND, "This refusal has made room for newer ones.");
    };
    let (policy, kept) = (&route.shared.policy, incident.request.as_ref());
    let request = kept.and_then(|kept| kept.restore());
    let is_about_a_signature = is_about_a_signature(incident.refusal.reason());
    let was_read = kept.is_some_and(|kept| kept.body.is_some());
    let diagnosed = request.clone().filter(|_| is_about_a_signature && was_read);
    let diagnosis = match diagnosed.map(http::Request::into_parts) {
        Some((head, body)) => diagnose_in_turn(&route.shared, &head, body).await,
        None => None,
    };
    let redactor = match &request {
        Some(request) => Redaction::of(&visit.site, Some(policy), request).await,
        None => Redaction::of_route(policy),
    };
    let request = request.map(|it| ShownRequest { was_read, ..redactor.show(&it) });
    render(&One {
        visit: &visit,
        row: RefusalRow::of(route, &incident, &redactor),
        incident: &incident,
        target: redactor.hide(&incident.target),
        request,
        is_about_a_signature,
        diagnosis,
        redactor,
    })
}
