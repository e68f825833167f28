//! Changes to the inbox. A retry, a replay or a deletion is shown first, and then takes no more than that.

use std::sync::Arc;

use askama::Template;
use axum::extract::Query;
use axum::response::{IntoResponse, Redirect};
use axum::routing::post;
use axum::{Extension, Form, Router};
use http::StatusCode;

use super::delivery_row::DeliveryRow;
use super::page::{Fields, Visit, render};
use super::search::{Search, Shown};
use super::site::Site;
use super::words::{count, counted, encode};
use crate::inbox::{Counts, Entry, Filter, Inbox};
use crate::store::StoreError;
use crate::{clock, text};

const EXAMPLES: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Retry,
    Replay,
    Delete,
}

impl Action {
    const ALL: [Self; 3] = [Self::Retry, Self::Replay, Self::Delete];

    fn name(self) -> &'static str {
        ["retry", "replay", "delete"][self as usize]
    }

    fn verb(self) -> &'static str {
        ["Retry", "Replay", "Delete"][self as usize]
    }

    fn done(self) -> &'static str {
        ["retried", "replayed", "deleted"][self as usize]
    }
}

pub(super) fn forms() -> Router<Arc<Site>> {
    let changes = Action::ALL.into_iter().fold(Router::new(), |router, action| {
        let handler = move |Extension(visit), Form(given)| carry_out(action, visit, given);
        router.route(&format!("/{}", action.name()), post(handler))
    });
    changes
        .route("/pause", post(|Extension(visit), Form(given)| set_paused(true, visit, given)))
        .route("/resume", post(|Extension(visit), Form(given)| set_paused(false, visit, given)))
        .route("/recheck", post(recheck))
}

/// What an action would take.
struct Selection {
    filter: Filter,
    counts: Counts,
    /// The refused requests that a deletion takes too.
    put_aside: u64,
    /// The id of the newest delivery. Later ones are left out.
    newest: String,
    /// The time from which a deletion leaves refused requests too, which have no place in that order.
    cutoff: i64,
    examples: Vec<Entry>,
}

impl Selection {
    /// `shown` has the bounds of an earlier selection, if this one must keep within them.
    async fn of(
        visit: &Visit,
        inbox: &Inbox,
        action: Action,
        search: &Search,
        shown: Option<&Fields>,
    ) -> Result<Self, StoreError> {
        let mut filter = search.filter.clone();
        let newest = match shown {
            Some(shown) => Filter::default().id(shown.get("newest")),
            None => filter.clone(),
        };
        let newest = inbox.list(&newest.limit(1)).await?.pop();
        let mut cutoff = shown.and_then(|it| it.get("cutoff").parse().ok()).unwrap_or(0);
        let mut put_aside = 0;
        if action == Action::Delete {
            if shown.is_none() {
                let aside = inbox.put_aside(&filter.clone().limit(1)).await?;
                let times = aside
                    .iter()
                    .map(|it| it.received_at)
                    .chain(newest.iter().map(|it| it.received_at));
                cutoff = times.map(clock::unix_millis).fold(visit.site.now(), i64::max) + 1;
            }
            let ([from, until], cutoff) =
                (search.received, clock::from_unix_millis(cutoff.unsigned_abs()));
            filter = filter.received(from, Some(until.map_or(cutoff, |until| until.min(cutoff))));
            put_aside = inbox.put_aside(&filter.clone().limit(u32::MAX)).await?.len() as u64;
        }
        let filter = filter.up_to(newest.as_ref());
        let counts = inbox.count(&filter).await?;
        let examples =
            inbox.list(&filter.clone().limit(counts.total().min(EXAMPLES.into()) as u32)).await?;
        let newest = newest.map(|it| it.id).unwrap_or_default();
        Ok(Self { filter, counts, put_aside, newest, cutoff, examples })
    }

    fn is_cut(&self) -> bool {
        self.counts.total() > self.examples.len() as u64
    }

    /// How many deliveries it takes, how many of those run a second time, and the refused requests.
    fn sizes(&self, action: Action) -> [(&'static str, u64); 3] {
        let Counts { pending, dead, done, .. } = self.counts;
        let taken = if action == Action::Retry { pending + dead } else { self.counts.total() };
        let again = if action == Action::Replay { done } else { 0 };
        [("shown", taken), ("shown_done", again), ("shown_aside", self.put_aside)]
    }
}

#[derive(Template)]
#[template(path = "confirm.html", config = "src/console/askama.toml")]
struct Question<'a> {
    visit: &'a Visit,
    action: Action,
    search: &'a Search,
    selection: &'a Selection,
    taken: u64,
    deliveries: Vec<DeliveryRow>,
    has_changed: bool,
}

fn question(
    visit: &Visit,
    action: Action,
    search: &Search,
    selection: &Selection,
    has_changed: bool,
) -> Shown {
    let (taken, deliveries) =
        (selection.sizes(action)[0].1, DeliveryRow::all(&visit.site, &selection.examples));
    let page =
        render(&Question { visit, action, search, selection, taken, deliveries, has_changed });
    Ok((if has_changed { StatusCode::CONFLICT } else { StatusCode::OK }, page).into_response())
}

pub(super) async fn ask(Extension(visit): Extension<Visit>, Query(given): Query<Fields>) -> Shown {
    let action = Action::ALL.into_iter().find(|it| it.name() == given.get("action"));
    let why = "The action must be retry, replay or delete.";
    let action = action.ok_or_else(|| visit.notice(StatusCode::BAD_REQUEST, why))?;
    let search = Search::read(&visit, &given).await?;
    let selection = Selection::of(&visit, visit.inbox()?, action, &search, None).await;
    question(&visit, action, &search, &selection.map_err(|it| visit.unavailable(it))?, false)
}

async fn carry_out(action: Action, visit: Visit, given: Fields) -> Shown {
    let (inbox, search) =
        (visit.inbox()?.acting_as(&visit.user), Search::read(&visit, &given).await?);
    if given.get("shown").is_empty() {
        return go_to(&visit, &format!("/confirm?action={}&{}", action.name(), search.query()));
    }
    let unavailable = |cause| visit.unavailable(cause);
    let selection =
        Selection::of(&visit, &inbox, action, &search, Some(&given)).await.map_err(unavailable)?;
    if selection.newest != given.get("newest") {
        let selection =
            Selection::of(&visit, &inbox, action, &search, None).await.map_err(unavailable)?;
        return question(&visit, action, &search, &selection, true);
    }
    if selection
        .sizes(action)
        .iter()
        .any(|(name, size)| *size > given.get(name).parse().unwrap_or(0))
    {
        return question(&visit, action, &search, &selection, true);
    }
    // A browser that goes away must not leave it half done, or out of the log.
    let changing = tokio::spawn(async move {
        match action {
            Action::Retry => inbox.retry_all(&selection.filter).await,
            Action::Replay => inbox.replay_all(&selection.filter).await,
            Action::Delete => inbox.delete_all(&selection.filter).await,
        }
    });
    log(&visit, action.done(), given.get("route"));
    let changes =
        changing.await.unwrap_or_else(|it| Err(StoreError::new(it))).map_err(unavailable)?;
    let outcome = format!("{}={}&left={}", action.done(), changes.changed, changes.left);
    go_to(&visit, &format!("/deliveries?{}&{outcome}", search.query()))
}

async fn set_paused(is_paused: bool, visit: Visit, given: Fields) -> Shown {
    let (inbox, route) = (visit.inbox()?.acting_as(&visit.user), given.get("route"));
    let backlogs = inbox.backlogs().await.map_err(|it| visit.unavailable(it))?;
    let is_served = || inbox.attempts(&[]).iter().any(|(name, _)| name == route);
    if !backlogs.iter().any(|it| it.endpoint == route) && !is_served() {
        return Err(visit.notice(StatusCode::NOT_FOUND, "The inbox has no route of this name."));
    }
    let outcome = if is_paused { inbox.pause(route).await } else { inbox.resume(route).await };
    outcome.map_err(|it| visit.unavailable(it))?;
    log(&visit, if is_paused { "paused" } else { "resumed" }, route);
    go_to(&visit, &format!("/deliveries?route={}", encode(route)))
}

async fn recheck(Extension(visit): Extension<Visit>, Form(given): Form<Fields>) -> Shown {
    let recovered = visit.inbox()?.recheck().await.map_err(|it| visit.unavailable(it))?;
    log(&visit, "rechecked", "");
    go_to(&visit, &format!("/aside?route={}&recovered={recovered}", encode(given.get("route"))))
}

fn log(visit: &Visit, done: &str, route: &str) {
    let (user, client, route) =
        (&*visit.user, visit.client.as_deref(), text::without_controls(route));
    tracing::info!(user, client, route, "{done} from the console");
}

fn go_to(visit: &Visit, page: &str) -> Shown {
    Ok(Redirect::to(&format!("{}{page}", visit.base)).into_response())
}
