//! The first page, which answers "is anything wrong?".

use std::cmp::Reverse;

use askama::Template;
use axum::Extension;
use axum::extract::Query;
use axum::response::Response;
use futures_util::future::join_all;
use serde::Deserialize;

use super::chart::{Chart, totals};
use super::page::{Visit, count, render};
use super::refusals::{self, RefusalRow};
use super::site::Route;
use super::summary::{InboxView, NEARLY_FULL, Problem, percent};
use crate::layer::{Ending, Span};

/// Each route on the page costs a call to its store.
const ROUTES: usize = 20;
const LATEST: usize = 8;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Choice {
    span: String,
    skip: usize,
}

#[derive(Template)]
#[template(path = "overview.html", config = "src/console/askama.toml")]
struct Overview<'a> {
    visit: &'a Visit,
    /// `hour` or `day`.
    span: &'a str,
    problems: Vec<Problem>,
    routes: Vec<RouteView<'a>>,
    /// Where the next page of routes begins, if there is one.
    next: Option<usize>,
    inbox: InboxView,
    refusals: Vec<RefusalRow>,
}

struct RouteView<'a> {
    name: &'a str,
    schemes: String,
    chart: Chart,
    /// How full the store is in percent.
    store: Result<u8, String>,
}

pub(super) async fn show(
    Extension(visit): Extension<Visit>,
    Query(choice): Query<Choice>,
) -> Response {
    let (span, name) = if choice.span == "day" { (Span::Day, "day") } else { (Span::Hour, "hour") };
    let (site, mut problems) = (&visit.site, Vec::new());
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    let inbox = super::deliveries::summary(site, LATEST, &mut problems).await;
    #[cfg(not(any(feature = "postgres", feature = "sqlite")))]
    let inbox = InboxView::default();

    let now = site.now();
    let mut routes: Vec<_> = site.routes.iter().collect();
    routes.sort_by_cached_key(|route| {
        let totals = totals(&route.activity().bars(span, now));
        Reverse([Ending::Failed, Ending::Refused].map(|ending| totals[ending as usize]))
    });
    let next = Some(choice.skip.saturating_add(ROUTES)).filter(|next| *next < routes.len());
    let shown = routes.into_iter().skip(choice.skip).take(ROUTES);
    let routes = join_all(shown.map(|route| RouteView::of(route, span, now))).await;
    problems.extend(routes.iter().flat_map(|route| route.problems(name)));
    let refusals = refusals::latest(site.routes.iter(), LATEST);
    render(&Overview { visit: &visit, span: name, problems, routes, next, inbox, refusals })
}

impl<'a> RouteView<'a> {
    async fn of(route: &'a Route, span: Span, now: i64) -> Self {
        let policy = &route.shared.policy;
        let fill = policy.store.fill().within(policy.options.store_timeout).await;
        let schemes: Vec<_> = policy.schemes.iter().map(|it| &*it.definition().name).collect();
        Self {
            name: &route.name,
            schemes: schemes.join(", "),
            chart: Chart::of(&route.activity().bars(span, now)),
            store: fill.map(percent).map_err(|it| it.to_string()),
        }
    }

    fn problems(&self, span: &str) -> impl Iterator<Item = Problem> {
        let (name, [served, _, refused, failed]) = (self.name, self.chart.totals);
        let of_store = match &self.store {
            Err(cause) => Some(format!("The store of {name} cannot be reached: {cause}")),
            Ok(fill @ NEARLY_FULL..) => Some(format!("The store of {name} is {fill}% full.")),
            Ok(_) => None,
        };
        let requests =
            |number| format!("{} request{}", count(number), if number == 1 { "" } else { "s" });
        let of_failures = (failed > 0)
            .then(|| format!("{} to {name} failed in the last {span}.", requests(failed)));
        // Any public URL gets some requests from strangers.
        let of_refusals = (refused > served / 10)
            .then(|| format!("{name} refused {} in the last {span}.", requests(refused)));
        let link = refusals::link(name);
        [of_store, of_failures, of_refusals]
            .into_iter()
            .flatten()
            .map(move |it| Problem(it, link.clone()))
    }
}
