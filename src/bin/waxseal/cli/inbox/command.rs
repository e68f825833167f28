//! Runs one `inbox` command.

use waxseal::inbox::{Details, Entry, Filter, Inbox, State};

use super::args::{InboxAction, InboxArgs, Selection, StateName};
use super::output;
use crate::failure::Failure;
use crate::{gateway, terminal};

const PAGE: u32 = 1000;

/// Returns whether every delivery that was named is in the inbox.
pub fn run(args: &InboxArgs) -> Result<bool, Failure> {
    let database = gateway::database(args.config.as_deref().ok_or("give --config FILE")?)?;
    if let Some(file) = database.file.as_ref().filter(|file| !file.exists()) {
        terminal::warn(&format!("there is no {} yet: the gateway makes it", file.display()));
        return Ok(matches!(args.action, InboxAction::List { .. }));
    }
    gateway::runtime()?.block_on(act(&database.inbox, &args.action))
}

async fn act(inbox: &Inbox, action: &InboxAction) -> Result<bool, Failure> {
    match action {
        InboxAction::List { state, route, limit, json } => {
            let filter = filter(inbox, *state, route.as_deref()).await?;
            let print = async |page: &[Entry], is_first| output::list(page, is_first, *json);
            each_page(inbox, filter, limit.unwrap_or(u32::MAX), print).await?;
        }
        InboxAction::Show { id, show_secrets, json } => match find(inbox, id).await? {
            Some(details) => output::show(&details, *show_secrets, *json)?,
            None => return Ok(false),
        },
        InboxAction::Retry(Selection {
            state: Some(StateName::Pending | StateName::Done), ..
        }) => {
            return Err("`retry` takes ids, or `--state dead`".into());
        }
        InboxAction::Delete(Selection { state: Some(StateName::Done), .. }) => {
            return Err("`delete` takes ids, `--state dead` or `--state pending`".into());
        }
        InboxAction::Retry(Selection { state: Some(_), route, .. }) => {
            check_route(inbox, route.as_deref()).await?;
            output::count("Retrying", inbox.retry_dead(route.as_deref()).await?)?;
            let dead = route.iter().fold(Filter::default(), Filter::endpoint).state(State::Dead);
            inbox.list(&dead).await?.iter().filter(|it| it.is_overtaken).for_each(warn_if_left);
        }
        InboxAction::Delete(Selection { state: state @ Some(_), route, .. }) => {
            let mut count = 0;
            let delete = async |page: &[Entry], _| {
                for entry in page {
                    count += u64::from(inbox.delete(&entry.id).await?);
                }
                Ok(())
            };
            let chosen = filter(inbox, *state, route.as_deref()).await?;
            each_page(inbox, chosen, u32::MAX, delete).await?;
            output::count("Deleted", count)?;
        }
        InboxAction::Retry(Selection { ids, .. }) | InboxAction::Replay { ids } => {
            let Some(entries) = find_all(inbox, ids).await? else { return Ok(false) };
            let (is_forced, mut count) = (matches!(action, InboxAction::Replay { .. }), 0);
            for entry in &entries {
                let is_in_hand = entry.state == State::Pending && entry.next_attempt.is_none();
                let runs = !is_in_hand
                    && if is_forced {
                        inbox.replay(&entry.id).await?
                    } else {
                        inbox.retry(&entry.id).await?
                    };
                count += u64::from(runs);
                if !runs {
                    warn_if_left(entry);
                }
            }
            output::count(if is_forced { "Replaying" } else { "Retrying" }, count)?;
        }
        InboxAction::Delete(Selection { ids, .. }) => {
            let Some(entries) = find_all(inbox, ids).await? else { return Ok(false) };
            // The newest goes first, or deleting one would start the next with its ordering key.
            for entry in entries.iter().rev() {
                inbox.delete(&entry.id).await.map_err(|error| format!("{}: {error}", entry.id))?;
            }
            output::count("Deleted", entries.len() as u64)?;
        }
    }
    Ok(true)
}

/// Says why `retry` does not run this delivery, if it does not.
fn warn_if_left(Entry { id, state, is_overtaken, next_attempt, .. }: &Entry) {
    let why = match state {
        State::Done => "is done: `waxseal inbox replay` runs it a second time",
        State::Dead if *is_overtaken => {
            "was overtaken by a later delivery with its ordering key: `waxseal inbox replay` forces it"
        }
        State::Pending if next_attempt.is_none() => {
            "is running, held or behind another: it is left"
        }
        _ => return,
    };
    terminal::warn(&format!("{id} {why}"));
}

async fn filter(
    inbox: &Inbox,
    state: Option<StateName>,
    route: Option<&str>,
) -> Result<Filter, Failure> {
    check_route(inbox, route).await?;
    let filter = route.into_iter().fold(Filter::default(), Filter::endpoint);
    Ok(match state {
        None => filter,
        Some(StateName::Pending) => filter.state(State::Pending),
        Some(StateName::Done) => filter.state(State::Done),
        Some(StateName::Dead) => filter.state(State::Dead),
    })
}

/// A misspelt route would otherwise look like one with nothing wrong.
async fn check_route(inbox: &Inbox, route: Option<&str>) -> Result<(), Failure> {
    let Some(route) = route else { return Ok(()) };
    let known: Vec<_> = inbox.backlogs().await?.into_iter().map(|it| it.endpoint).collect();
    if !known.iter().any(|name| name == route) {
        terminal::warn(&format!("no delivery has come for {route:?}, only for {known:?}"));
    }
    Ok(())
}

/// Calls `take` with each page of up to `most` entries, and tells it whether that is the first.
async fn each_page(
    inbox: &Inbox,
    mut filter: Filter,
    most: u32,
    mut take: impl AsyncFnMut(&[Entry], bool) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut left = most;
    loop {
        let page = inbox.list(&filter.clone().limit(left.min(PAGE))).await?;
        let Some(last) = page.last() else { return Ok(()) };
        take(&page, left == most).await?;
        (filter, left) = (filter.before(last), left - page.len() as u32);
    }
}

async fn find(inbox: &Inbox, id: &str) -> Result<Option<Details>, Failure> {
    let details = inbox.show(id).await?;
    if details.is_none() {
        terminal::error(&format!(
            "no delivery has the id {id:?}: `waxseal inbox list` gives the ids"
        ));
    }
    Ok(details)
}

/// The deliveries in the order received, unless one is missing. Then nothing is to be changed.
async fn find_all(inbox: &Inbox, ids: &[String]) -> Result<Option<Vec<Entry>>, Failure> {
    let mut entries = Vec::new();
    for id in ids {
        entries.extend(find(inbox, id).await?.map(|details| details.entry));
    }
    let has_all = entries.len() == ids.len();
    entries.sort_by_key(|entry| entry.received_at);
    entries.dedup_by(|a, b| a.id == b.id);
    Ok(has_all.then_some(entries))
}
