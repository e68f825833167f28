//! The first page, which answers "is anything wrong?".

use std::cmp::Reverse;

use askama::Template;
use axum::Extension;
use axum::extract::Query;
use axum::response::Response;

use super::chart::{Chart, ENDINGS, OF_ATTEMPTS};
use super::delivery_row::DeliveryRow;
use super::page::{Fields, Paging, Visit, render};
use super::redact::Redaction;
use super::refusals::{self, RefusalRow};
use super::site::Site;
use super::watch::{BacklogRow, Counted, Problem, Readings, Source, lately, problems};
use super::words::{count, time};
use crate::layer::{Counts, Ending, Span};

/// Each route on the page costs a call to its store.
const CHARTS: usize = 20;
const LATEST: usize = 8;
const PROBLEMS: usize = 30;

#[derive(Template)]
#[template(path = "overview.html", config = "src/console/askama.toml")]
struct Overview<'a> {
    visit: &'a Visit,
    /// `hour` or `day`.
    span: &'a str,
    counted: Counted,
    problems: Vec<Problem>,
    more_problems: usize,
    cards: Vec<Card<'a>>,
    paging: Paging,
    backlogs: &'a [BacklogRow],
    deliveries: Vec<DeliveryRow>,
    refusals: Vec<RefusalRow>,
}

struct Card<'a> {
    source: &'a Source,
    about: String,
    chart: Chart,
    /// How full the store is in percent.
    store: Option<&'a Result<u8, String>>,
}

pub(super) async fn show(
    Extension(visit): Extension<Visit>,
    Query(fields): Query<Fields>,
) -> Response {
    let span = if fields.get("span") == "day" { Span::Day } else { Span::Hour };
    let (site, monitor, mut readings) = (&visit.site, &visit.site.monitor, Readings::default());
    monitor.ask_inbox(&mut readings).await;
    let sources = monitor.sources(&readings);
    let mut counted = monitor.catch_up(&sources).await;
    let (bars, now) = (monitor.bars(&sources, span, &mut counted).await, site.now());

    let totals = |bars: &[(i64, Counts)]| -> Counts {
        let within = || bars.iter().filter(|(bar, _)| span.bars(now).contains(bar));
        std::array::from_fn(|ending| within().map(|(_, counts)| counts[ending]).sum())
    };
    let mut ranked: Vec<_> =
        sources.iter().zip(&bars).map(|(it, bars)| (it, bars, totals(bars))).collect();
    ranked.sort_by_key(|(.., totals)| {
        Reverse([Ending::Failed, Ending::Refused].map(|it| totals[it as usize]))
    });
    let link = format!("/?span={}&skip=", span.name());
    let paging = Paging::new(ranked.len(), fields.place("skip"), CHARTS, &link);
    let shown = &ranked[paging.rows.clone()];
    let route_of = |source: &Source| {
        monitor.routes.iter().find(|it| !source.is_inbox && it.name == source.name)
    };
    let routes = shown.iter().filter_map(|(source, ..)| route_of(source)).collect();
    readings.ask_stores(routes).await;

    let mut problems = problems(&sources, &readings, now);
    problems.extend(ranked.iter().flat_map(|(source, _, totals)| lately(source, *totals, span)));
    let more_problems = problems.len().saturating_sub(PROBLEMS);
    problems.truncate(PROBLEMS);
    for problem in &mut problems {
        if let Some(id) = problem.delivery.as_ref().filter(|_| readings.inbox_error.is_none()) {
            let row = latest_deliveries(site, Some(id)).await.pop();
            let words = row.into_iter().flat_map(|it| [it.last_error, it.last_answer]);
            problem.cause = words.filter(|it| !it.is_empty()).collect::<Vec<_>>().join(": ");
        } else if !problem.cause.is_empty() {
            problem.cause = Redaction::of_name(site, &problem.route).hide(&problem.cause);
        }
    }
    let cards = shown.iter().map(|(source, bars, _)| {
        let at = |number| bars.iter().find(|it| it.0 == number).map(|it| it.1).unwrap_or_default();
        let bars: Vec<_> = span.bars(now).map(|bar| (bar * span.bar_millis(), at(bar))).collect();
        let schemes = route_of(source).into_iter().flat_map(|it| it.shared.policy.schemes.iter());
        let schemes: Vec<_> = schemes.map(|it| &*it.definition().name).collect();
        Card {
            source,
            about: if source.is_inbox {
                "attempts from the inbox".into()
            } else {
                schemes.join(", ")
            },
            chart: Chart::of(&bars, if source.is_inbox { OF_ATTEMPTS } else { ENDINGS }),
            store: readings.stores.get(&source.name).filter(|_| !source.is_inbox),
        }
    });
    let cards = cards.collect();
    let deliveries = if readings.inbox_error.is_none() {
        latest_deliveries(site, None).await
    } else {
        Vec::new()
    };
    let refusals = refusals::latest(monitor.routes.iter(), LATEST);
    let (visit, span, backlogs) = (&visit, span.name(), &readings.backlogs);
    render(&Overview {
        visit,
        span,
        counted,
        problems,
        more_problems,
        cards,
        paging,
        backlogs,
        deliveries,
        refusals,
    })
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
async fn latest_deliveries(site: &Site, id: Option<&str>) -> Vec<DeliveryRow> {
    let Some(inbox) = &site.monitor.inbox else { return Vec::new() };
    let filter = crate::inbox::Filter::default().limit(LATEST as u32);
    let filter = id.into_iter().fold(filter, crate::inbox::Filter::id);
    DeliveryRow::all(site, &inbox.list(&filter).await.unwrap_or_default())
}

#[cfg(not(any(feature = "postgres", feature = "sqlite")))]
async fn latest_deliveries(_: &Site, _: Option<&str>) -> Vec<DeliveryRow> {
    Vec::new()
}
