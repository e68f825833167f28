//! The keys, with their use.

use askama::Template;
use axum::Extension;
use axum::extract::Query;
use axum::response::Response;
use futures_util::future::join_all;

use super::page::{Fields, Paging, ROWS, Visit, render};
use super::watch::{Counted, Readings, Route};
use super::words::{count, encode, time};
use crate::layer::Activity;
use crate::store::StoreError;
use crate::{Key, Usage, clock, verify};

/// An expired secret counts as still being sent for this long after a request with it.
const STILL_SENT_MILLIS: i64 = 86_400_000;

#[derive(Template)]
#[template(path = "keys.html", config = "src/console/askama.toml")]
struct Page<'a> {
    visit: &'a Visit,
    text: &'a str,
    counted: Counted,
    has_own: bool,
    own: Table,
    /// It is `None` if no keys are issued.
    issued: Option<Result<Table, String>>,
}

struct Table {
    keys: Vec<KeyRow>,
    paging: Paging,
}

struct KeyRow {
    id: String,
    route: String,
    tier: String,
    /// Each of its quotas, with the route that has it if there are several.
    quotas: Vec<(String, Result<Usage, StoreError>)>,
    state: &'static str,
    class: &'static str,
    last_use: String,
    /// A line for each secret if there are several, and one if an expired one is sent.
    remarks: Vec<String>,
}

/// A secret's id, its expiry and its last use.
type SecretUse<'a> = (&'a str, Option<i64>, Option<i64>);

/// What is known of a key's use beside its secrets'.
struct Seen<'a> {
    /// The words for a secret with no known use.
    unused: &'a str,
    expired_sent_at: Option<i64>,
    now: i64,
}

impl KeyRow {
    fn new(id: &str, tier: Option<&str>, secrets: &[SecretUse<'_>], seen: Seen<'_>) -> Self {
        let Seen { unused, expired_sent_at, now } = seen;
        let live = secrets.iter().filter(|(_, end, _)| end.is_none_or(|end| now < end)).count();
        let expired_sent_at = expired_sent_at.filter(|at| now - at < STILL_SENT_MILLIS);
        let describe = |(id, end, last_use): &SecretUse<'_>| {
            let end = end
                .map(|end| format!(", {} {}", if now < end { "ends" } else { "ended" }, time(end)));
            let used = last_use.map_or(unused.into(), |at| format!("last used {}", time(at)));
            format!("Secret {id}: {used}{}", end.unwrap_or_default())
        };
        let is_told = |(_, end, _): &&SecretUse<'_>| {
            end.map_or(secrets.len() > 1, |end| now - end < 30 * STILL_SENT_MILLIS)
        };
        let sent = expired_sent_at
            .map(|at| format!("An expired secret was sent and refused at {}.", time(at)));
        let state = ["expired", "active", "rotating"][live.min(2)];
        let (state, class) =
            if sent.is_some() { ("expired secret in use", "expired") } else { (state, state) };
        Self {
            id: id.to_owned(),
            route: String::new(),
            tier: tier.unwrap_or_default().to_owned(),
            quotas: Vec::new(),
            state,
            class,
            last_use: secrets.iter().filter_map(|it| it.2).max().map_or(unused.into(), time),
            remarks: sent.into_iter().chain(secrets.iter().filter(is_told).map(describe)).collect(),
        }
    }

    async fn of(
        route: &Route,
        key: &Key,
        mut uses: Vec<Option<i64>>,
        unused: &str,
        now: i64,
    ) -> Self {
        let (expired_sent_at, last_use) = (uses.pop().flatten(), uses.pop().flatten());
        let secrets = key.secrets().iter().zip(uses).map(|(secret, last_use)| {
            let end = secret.expiry().into_iter().chain(key.end()).min().map(clock::unix_millis);
            (secret.id(), end, last_use)
        });
        let seen = Seen { unused, expired_sent_at, now };
        let row = Self::new(key.id(), key.tier(), &secrets.collect::<Vec<_>>(), seen);
        let usage = verify::usage(&route.shared.policy, key.id()).await.transpose();
        Self {
            route: route.name.clone(),
            last_use: last_use.map_or(unused.into(), time),
            quotas: Vec::from_iter(usage.map(|it| (String::new(), it))),
            ..row
        }
    }

    fn quota(usage: &Usage) -> String {
        format!("{} of {}", count(usage.used()), count(usage.limit()))
    }
}

pub(super) async fn list(
    Extension(visit): Extension<Visit>,
    Query(given): Query<Fields>,
) -> Response {
    let (monitor, now, text) = (&visit.site.monitor, visit.site.now(), given.get("q"));
    let counted = monitor.catch_up(&monitor.sources(&Readings::default())).await;
    let unused = format!("not used since {}", time(counted.since));
    let (wanted, mut keys, mut has_own) = (text.to_lowercase(), Vec::new(), false);
    for route in &monitor.routes {
        let mut known = route.shared.policy.keys.listed();
        has_own |= !known.is_empty();
        let has_text = |name: &str| wanted.is_empty() || name.to_lowercase().contains(&wanted);
        known.retain(|key| has_text(key.id()) || key.tier().is_some_and(has_text));
        known.sort_by(|a, b| a.id().cmp(b.id()));
        keys.extend(known.into_iter().map(|key| (route, key)));
    }
    let paging = Paging::new(
        keys.len(),
        given.place("skip"),
        ROWS,
        &format!("/keys?q={}&skip=", encode(text)),
    );
    let (keys, mut secrets) = (&keys[paging.rows.clone()], Vec::new());
    for (route, key) in keys {
        let ids =
            key.secrets().iter().map(|it| Some(it.id())).chain([Some(Activity::ANY_SECRET), None]);
        secrets.extend(ids.map(|id| (*route, key.id(), id)));
    }
    let (mut uses, mut rows) = (monitor.uses(&secrets).await.into_iter(), Vec::new());
    for (route, key) in keys {
        rows.push(KeyRow::of(
            route,
            key,
            uses.by_ref().take(key.secrets().len() + 2).collect(),
            &unused,
            now,
        ));
    }
    let own = Table { keys: join_all(rows).await, paging };
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    let issued = match &visit.site.issued {
        Some(keys) => Some(issued::table(&visit, keys, &given).await.map_err(|it| it.to_string())),
        None => None,
    };
    #[cfg(not(any(feature = "postgres", feature = "sqlite")))]
    let issued = None;
    render(&Page { visit: &visit, text, counted, has_own, own, issued })
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod issued {
    use super::*;
    use crate::issued::{IssuedKeys, KeyInfo};
    use crate::store::sql::{Lane, Name, Number, Result, Statement};

    pub(super) async fn table(visit: &Visit, keys: &IssuedKeys, given: &Fields) -> Result<Table> {
        let (monitor, database, text) = (&visit.site.monitor, keys.database(), given.get("q"));
        let select = |what: &str| {
            let all = Statement::new(format!("SELECT {what} FROM {{p}}keys"));
            // Unlike `LIKE`, this has no characters with a meaning of their own.
            let has_text =
                "WHERE replace(lower(id), lower(?), '') <> lower(id) OR lower(tier) = lower(?)";
            if text.is_empty() { all } else { all.and(has_text).bind(text).bind(text) }
        };
        let total: Vec<Number> =
            database.select(Lane::Operator, select("count(*) AS number")).await?;
        let link = format!("/keys?q={}&skip_issued=", encode(text));
        let total = total.first().map_or(0, |it| it.number as usize);
        let paging = Paging::new(total, given.place("skip_issued"), ROWS, &link);
        let page = select("id AS name")
            .and(&format!("ORDER BY id LIMIT {ROWS} OFFSET {}", paging.rows.start));
        let mut infos = Vec::new();
        for Name { name } in database.select(Lane::Operator, page).await? {
            infos.extend(keys.get(&name).await?);
        }
        let is_issued = |route: &&Route| {
            route.shared.policy.keys.lookup().is_some_and(|it| it.issued.is_some())
        };
        let routes: Vec<_> = monitor.routes.iter().filter(is_issued).collect();
        let mut wanted = Vec::new();
        for info in &infos {
            wanted.extend(routes.iter().map(|route| (*route, &*info.id, None)));
        }
        let (mut uses, mut rows) = (monitor.uses(&wanted).await.into_iter(), Vec::new());
        for info in &infos {
            let expired_sent_at = uses.by_ref().take(routes.len()).max().flatten();
            rows.push(row(
                info,
                &routes,
                Seen { unused: "never used", expired_sent_at, now: monitor.now() },
            ));
        }
        Ok(Table { keys: join_all(rows).await, paging })
    }

    async fn row(key: &KeyInfo, routes: &[&Route], seen: Seen<'_>) -> KeyRow {
        let millis = |time: Option<_>| time.map(clock::unix_millis);
        let secrets = key.secrets.iter().map(|it| {
            let ends = [key.revoked_at, key.grant.expires_at, it.expires_at];
            (&*it.id, millis(ends.into_iter().flatten().min()), millis(it.last_used_at))
        });
        let mut row =
            KeyRow::new(&key.id, key.grant.tier.as_deref(), &secrets.collect::<Vec<_>>(), seen);
        if let Some(at) = millis(key.revoked_at) {
            let remarks = vec![format!("Since {}", time(at))];
            return KeyRow { state: "revoked", class: "revoked", remarks, ..row };
        }
        let (mut counters, mut failure) = (Vec::new(), None);
        for route in routes {
            match verify::other_usage(&route.shared.policy, &key.id, &mut counters).await {
                Ok(usage) => row.quotas.extend(usage.map(|it| (route.name.clone(), Ok(it)))),
                // A route need not know the tier of a key that never calls it.
                Err(cause) => failure = Some((route.name.clone(), Err(cause))),
            }
        }
        if row.quotas.is_empty() {
            row.quotas.extend(failure);
        }
        row
    }
}
