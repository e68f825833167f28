//! Turns the options of an `inbox` command into filters.

use waxseal::inbox::{Entry, Filter, Inbox, PutAside, State};

use super::args::{Selection, StateName};
use crate::failure::Failure;
use crate::terminal;

const PAGE: u32 = 1000;

pub struct Selected {
    /// There is one for each id that was given, or else one in all.
    pub filters: Vec<Filter>,
    /// Each names one delivery.
    pub is_exact: bool,
}

impl Selection {
    pub fn is_empty(&self) -> bool {
        let texts = [&self.route, &self.key_id, &self.event, &self.contains];
        self.ids.is_empty()
            && self.state.is_none()
            && self.since.or(self.until).is_none()
            && texts.iter().all(|it| it.is_none())
    }

    /// It gives `None`, and says why, if an id is that of no delivery. Then nothing is to be changed.
    pub async fn resolve(&self, inbox: &Inbox) -> Result<Option<Selected>, Failure> {
        let filter = self.filter()?;
        if let Some(route) = &self.route {
            check_route(inbox, route).await?;
        }
        if filter.scans() {
            terminal::note(
                "no index serves this search, so it reads all that the other options leave",
            );
        }
        if self.ids.is_empty() {
            return Ok(Some(Selected { filters: vec![filter], is_exact: false }));
        }
        let (mut found, mut is_exact) = (Vec::new(), true);
        for id in &self.ids {
            let Some((named, entries)) = by_id(inbox, &filter, id).await? else { return Ok(None) };
            is_exact &= entries.len() == 1;
            found.push((entries[0].received_at, entries[0].id.clone(), named));
        }
        found.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        found.dedup_by(|a, b| is_exact && a.1 == b.1);
        Ok(Some(Selected { filters: found.into_iter().map(|it| it.2).collect(), is_exact }))
    }

    /// The refused requests that match. Their ids are the senders', whole.
    pub async fn put_aside(&self, inbox: &Inbox) -> Result<Vec<PutAside>, Failure> {
        if self.state.is_some() || self.event.is_some() {
            return Err("what is put aside has no state, and no type of event".into());
        }
        let filter = self.filter()?;
        if let Some(route) = &self.route {
            check_route(inbox, route).await?;
        }
        let filters = match &self.ids[..] {
            [] => vec![filter],
            ids => ids.iter().map(|id| filter.clone().id(id)).collect(),
        };
        Selected { filters, is_exact: false }.put_aside(inbox).await
    }

    fn filter(&self) -> Result<Filter, Failure> {
        if self.since.zip(self.until).is_some_and(|(since, until)| since >= until) {
            return Err("--since must be before --until, as in `--since 3h --until 2h`".into());
        }
        let mut filter = Filter::default().received(self.since, self.until);
        type Set = fn(Filter, String) -> Filter;
        for (option, value, set) in [
            ("--route", &self.route, Filter::endpoint as Set),
            ("--key-id", &self.key_id, Filter::key_id),
            ("--event", &self.event, Filter::event),
            ("--contains", &self.contains, Filter::contains),
        ] {
            match value {
                // An unset shell variable must not select everything.
                Some(value) if value.trim().is_empty() => {
                    return Err(format!("{option} is empty").into());
                }
                Some(value) if option == "--contains" => filter = set(filter, value.clone()),
                Some(value) => filter = set(filter, value.trim().into()),
                None => {}
            }
        }
        Ok(self.state.iter().fold(filter, |filter, state| {
            filter.state(match state {
                StateName::Pending => State::Pending,
                StateName::Done => State::Done,
                StateName::Dead => State::Dead,
                StateName::Unhandled => State::Unhandled,
            })
        }))
    }
}

/// The filter for a whole id, or for a start if no delivery has the whole, with its first two entries.
pub async fn by_id(
    inbox: &Inbox,
    filter: &Filter,
    id: &str,
) -> Result<Option<(Filter, Vec<Entry>)>, Failure> {
    let is_whole = !inbox.list(&Filter::default().id(id).limit(1)).await?.is_empty();
    let named = if is_whole { filter.clone().id(id) } else { filter.clone().id_start(id) };
    let entries = inbox.list(&named.clone().limit(2)).await?;
    if entries.is_empty() {
        let rest = if is_whole {
            " and meets the other options"
        } else {
            ": `waxseal inbox list` gives the ids"
        };
        terminal::error(&format!("no delivery has the id {id:?}{rest}"));
        return Ok(None);
    }
    Ok(Some((named, entries)))
}

/// A misspelt route would otherwise look like one with nothing wrong. It says whether it is known.
pub async fn check_route(inbox: &Inbox, route: &str) -> Result<bool, Failure> {
    let known: Vec<_> = inbox.backlogs().await?.into_iter().map(|it| it.endpoint).collect();
    let is_known = known.iter().any(|name| name == route.trim());
    if !is_known {
        terminal::warn(&format!("no delivery has come for {route:?}, only for {known:?}"));
    }
    Ok(is_known)
}

impl Selected {
    pub async fn put_aside(&self, inbox: &Inbox) -> Result<Vec<PutAside>, Failure> {
        let mut all = Vec::new();
        for filter in &self.filters {
            all.extend(inbox.put_aside(&filter.clone().limit(u32::MAX)).await?);
        }
        Ok(all)
    }

    /// Calls `take` with each page of up to `most` entries, and tells it whether that is the first.
    pub async fn each_page(
        &self,
        inbox: &Inbox,
        most: u32,
        mut take: impl AsyncFnMut(&[Entry], bool) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut left = most;
        for filter in self.filters.iter().rev() {
            let mut cursor = None;
            while left > 0 {
                let page = inbox.page(&filter.clone().cursor(cursor).limit(left.min(PAGE))).await?;
                if !page.entries.is_empty() {
                    take(&page.entries, left == most).await?;
                }
                (cursor, left) = (page.next, left - page.entries.len() as u32);
                if cursor.is_none() {
                    break;
                }
            }
        }
        Ok(())
    }
}
