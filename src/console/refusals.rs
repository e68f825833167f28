//! The latest refusals, and the diagnosis of one.

use std::cmp::Reverse;
use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::Query;
use axum::response::Response;
use http::StatusCode;

use super::page::{Fields, Paging, ROWS, Visit, render};
use super::redact::{Redaction, ShownRequest};
use super::watch::Route;
use super::words::{count, counted, encode, time};
use crate::layer::{Incident, diagnose_in_turn, is_about_a_signature};
use crate::{Diagnosis, Reason};

const NAMED_ROWS: usize = 250;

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
    pub(super) key_id: String,
    pub(super) sender_id: String,
}

impl RefusalRow {
    fn of(route: &Route, incident: &Incident, redactor: &Redaction) -> Self {
        let refusal = &incident.refusal;
        let was_let_in = route.shared.report_only && refusal.reason() != Reason::Handler;
        let remark = if was_let_in { " It was let in, since the route only reports." } else { "" };
        let (name, run, number) = (encode(&route.name), route.activity.id, incident.number);
        let is_issued = route.shared.policy.keys.lookup().is_some_and(|it| it.issued.is_some());
        let cause = match refusal.cause().unwrap_or_default() {
            "the key is unknown" if is_issued => "the key is unknown or revoked",
            cause => cause,
        };
        Self {
            link: format!("/refusal?route={name}&run={run:x}&number={number}"),
            time: time(incident.at),
            route: route.name.clone(),
            code: refusal.code(),
            ending: if refusal.status().is_server_error() { "failed" } else { "refused" },
            detail: redactor.hide(refusal.detail()) + remark,
            cause: redactor.hide(cause),
            key_id: redactor.hide(refusal.key_id().or(refusal.tenant()).unwrap_or_default()),
            sender_id: redactor.hide(incident.sender_id.as_deref().unwrap_or_default()),
            client: incident.client.clone(),
        }
    }
}

/// Each route's newest is chosen before any route's second, so a flood on one hides no other.
pub(super) fn latest<'a>(routes: impl Iterator<Item = &'a Route>, count: usize) -> Vec<RefusalRow> {
    let ranked = |route: &'a Route| {
        let newest_first = route.activity.state().refusals.incidents.clone().into_iter().rev();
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
    total: String,
    since: String,
    /// The address, the key, the route, the code, the count and the last time of each.
    clients: Vec<[String; 6]>,
    more_clients: usize,
    refusals: Vec<RefusalRow>,
    /// The sender's id, the route, the code, the address and the time of each.
    named: Vec<[String; 5]>,
    paging: Paging,
}

pub(super) async fn list(
    Extension(visit): Extension<Visit>,
    Query(given): Query<Fields>,
) -> Response {
    let route = given.get("route");
    let routes = visit.site.monitor.routes.iter().filter(|it| route.is_empty() || it.name == route);
    let Some(since) = routes
        .clone()
        .map(|it| it.activity.started)
        .min()
        .or(route.is_empty().then(|| visit.site.now()))
    else {
        let text =
            "No route of this name checks requests. An open route's failures are in the log.";
        return visit.notice(StatusCode::NOT_FOUND, text);
    };
    let (mut total, mut clients, mut named) = (0, Vec::new(), Vec::new());
    for route in routes.clone() {
        let refusals = &route.activity.state().refusals;
        total += refusals.total;
        clients.extend(refusals.clients.iter().map(|it| (route, it.clone())));
        named.extend(refusals.named.iter().rev().map(|it| (route, it.clone())));
    }
    clients.sort_by_key(|(_, it)| Reverse((it.count, it.last)));
    named.sort_by_key(|(_, it)| Reverse(it.at));
    let link = format!("/refusals?route={}&skip=", encode(route));
    let paging = Paging::new(named.len(), given.place("skip"), NAMED_ROWS, &link);
    let mut redactions = std::collections::HashMap::new();
    let named = named[paging.rows.clone()].iter().map(|(route, it)| {
        let of_route = || Redaction::of_route(&route.shared.policy);
        let id = redactions.entry(&route.name).or_insert_with(of_route).hide(&it.sender_id);
        [id, route.name.clone(), it.code.into(), it.client.clone(), time(it.at)]
    });
    let (named, more_clients) = (named.collect(), clients.len().saturating_sub(2 * ROWS));
    let clients = clients.into_iter().take(2 * ROWS).map(|(route, it)| {
        let key_id = crate::text::without_controls(&it.key_id.unwrap_or_default());
        [it.client, key_id, route.name.clone(), it.code.into(), count(it.count), time(it.last)]
    });
    render(&List {
        visit: &visit,
        route,
        total: counted(total, "request"),
        since: time(since),
        clients: clients.collect(),
        more_clients,
        refusals: latest(routes, 4 * ROWS),
        named,
        paging,
    })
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
    Query(given): Query<Fields>,
) -> Response {
    let gone = |why| visit.notice(StatusCode::NOT_FOUND, why);
    let Some(route) = visit.site.monitor.routes.iter().find(|it| it.name == given.get("route"))
    else {
        return gone("There is no route of this name.");
    };
    if !["", &format!("{:x}", route.activity.id)].contains(&given.get("run")) {
        return gone("This refusal was kept before a restart, or by another replica.");
    }
    let (number, incidents) =
        (given.get("number").parse(), route.activity.state().refusals.incidents.clone());
    let Some(incident) = incidents.into_iter().find(|it| Ok(it.number) == number) else {
        return gone("This refusal has made room for newer ones.");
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
    let diagnosis = diagnosis.filter(|_| redactor.revoked_at.is_none());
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
