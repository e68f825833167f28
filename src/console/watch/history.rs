//! Adds this process's counts to the database, and reads those of all replicas.
//!
//! A route has a row for each bar and three more, whatever its requests are. Only a right signature
//! adds a row for a key. Nothing is written while nothing happens.

use std::collections::HashMap;

use tokio::sync::Mutex;

use super::route::Source;
use crate::layer::{Counts, Span};
use crate::store::sql::{Database, Lane, Result, Statement, Transaction, Value, row};

const USES_EVERY_MILLIS: i64 = 60_000;
const TIDY_EVERY_MILLIS: i64 = 600_000;
const HEALTH_KEPT_MILLIS: i64 = 30 * 86_400_000;
const USES_KEPT_MILLIS: i64 = 400 * 86_400_000;

/// Each source's bars by their numbers, under whether it is an inbox and its name.
pub(super) type StoredBars = HashMap<(bool, String), Vec<(i64, Counts)>>;

/// The lock is held while saving, so that nothing is added twice.
#[derive(Default)]
pub(super) struct History(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    uses_saved_at: i64,
    tidied_at: i64,
    has_warned: bool,
}

fn topic(source: &Source) -> &'static str {
    if source.is_inbox { "attempts" } else { "requests" }
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn seen(topic: &str, route: &str, name: &str, at: i64, note: &str) -> [Value; 5] {
    [topic.into(), route.into(), name.into(), at.into(), note.into()]
}

impl History {
    /// Keys' uses are saved once a minute, unless `is_whole`. What cannot be saved waits for next time.
    pub(super) async fn save(
        &self,
        database: &Database,
        sources: &[Source],
        now: i64,
        is_whole: bool,
    ) -> Result<()> {
        let mut progress = self.0.lock().await;
        let saved = progress.save(database, sources, now, is_whole).await;
        if let Err(cause) = &saved
            && !progress.has_warned
        {
            tracing::warn!(%cause, "the console's counts could not be saved");
        }
        progress.has_warned = saved.is_err();
        saved
    }
}

impl Progress {
    async fn save(
        &mut self,
        database: &Database,
        sources: &[Source],
        now: i64,
        is_whole: bool,
    ) -> Result<()> {
        let with_uses = is_whole || (now - self.uses_saved_at).abs() >= USES_EVERY_MILLIS;
        let (mut bars, mut uses, mut latest) = (Vec::new(), Vec::new(), Vec::new());
        let (mut names, mut activities) =
            (std::collections::HashSet::new(), std::collections::HashSet::new());
        for source in sources.iter().filter(|it| activities.insert(it.activity.id)) {
            // One statement cannot change a row twice, so the second of a name waits for next time.
            let (state, route) = (source.activity.state(), &*source.name);
            let (unsaved, has_uses) = (state.bars.unsaved(), with_uses && state.has_unsaved_uses);
            if unsaved.is_empty() && !has_uses || !names.insert((source.is_inbox, route)) {
                continue;
            }
            bars.extend(unsaved.into_iter().map(|bar| (source, bar)));
            for (name, trend) in [("failures", &state.trend), ("refusals", &state.senders.trend)] {
                let row = |at| seen(topic(source), route, name, at, &json(trend));
                latest.extend(trend.own_time().map(row));
            }
            if !state.senders.networks.is_empty() {
                let networks = state.senders.networks.iter().map(|it| it.map(|it| it.to_string()));
                latest.push(seen(
                    topic(source),
                    route,
                    "senders",
                    now,
                    &json(&networks.collect::<Vec<_>>()),
                ));
            }
            for (key, all) in state.uses.iter().filter(|_| has_uses) {
                for it in all.iter().filter(|it| !it.is_saved) {
                    latest.push(seen("use", route, &json(&(key, &it.secret)), it.at, ""));
                    uses.push((source, key.clone(), it.secret.clone(), it.at));
                }
            }
        }
        if bars.is_empty() && latest.is_empty() {
            return Ok(());
        }
        let mut tx = database.write().await?;
        let rows = bars.iter().map(|(source, (span, bar, counts))| {
            let [served, skipped, refused, failed] = counts.map(|it| it.cast_signed().into());
            let (source, route) = (topic(source).into(), (&*source.name).into());
            [span.name().into(), (*bar).into(), source, route, served, skipped, refused, failed]
        });
        let columns = &["span", "bar", "source", "route", "served", "skipped", "refused", "failed"];
        let sums = columns[4..].iter().map(|it| format!("{it} = {{p}}counts.{it} + excluded.{it}"));
        let sums = sums.collect::<Vec<_>>().join(", ");
        tx.run(
            Statement::insert("counts", columns, rows).or_update("span, bar, source, route", &sums),
        )
        .await?;
        let newer = "seen_at = excluded.seen_at, note = excluded.note WHERE excluded.seen_at >= {p}last_seen.seen_at";
        tx.run(
            Statement::insert("last_seen", LAST_SEEN, latest)
                .or_update("topic, route, name", newer),
        )
        .await?;
        let tidies = (now - self.tidied_at).abs() >= TIDY_EVERY_MILLIS;
        if tidies {
            let started = sources.iter().map(|it| it.activity.started).min().unwrap_or(now);
            tidy(&mut tx, started, now).await?;
        }
        tx.commit().await?;

        self.tidied_at = if tidies { now } else { self.tidied_at };
        self.uses_saved_at = if uses.is_empty() { self.uses_saved_at } else { now };
        bars.into_iter().for_each(|(source, bar)| source.activity.state().bars.note_saved(bar));
        for of_source in uses.chunk_by(|a, b| std::ptr::eq(a.0, b.0)) {
            let state = &mut *of_source[0].0.activity.state();
            for (_, key, secret, at) in of_source {
                let all = state.uses.get_mut(key).into_iter().flatten();
                all.filter(|it| it.secret == *secret && it.at == *at)
                    .for_each(|it| it.is_saved = true);
            }
            state.has_unsaved_uses = state.uses.values().flatten().any(|it| !it.is_saved);
        }
        Ok(())
    }
}

const LAST_SEEN: &[&str; 5] = &["topic", "route", "name", "seen_at", "note"];

/// Deletes old rows, and notes when counting began unless that is known.
async fn tidy(tx: &mut Transaction<'_>, started: i64, now: i64) -> Result<()> {
    for span in Span::ALL {
        let delete = Statement::new("DELETE FROM {p}counts WHERE span = ? AND bar < ?");
        tx.run(delete.bind(span.name()).bind(span.bars(now).start)).await?;
    }
    let delete = "DELETE FROM {p}last_seen WHERE topic <> 'start' AND seen_at < ? AND (topic <> 'use' OR seen_at < ?)";
    tx.run(Statement::new(delete).bind(now - HEALTH_KEPT_MILLIS).bind(now - USES_KEPT_MILLIS))
        .await?;
    let start = Statement::insert("last_seen", LAST_SEEN, [seen("start", "", "", started, "")]);
    tx.run(start.and("ON CONFLICT DO NOTHING")).await
}

/// Brings the sources' health up to date with that of other processes, and says when counting began.
pub(super) async fn follow(database: &Database, sources: &[Source]) -> Result<Option<i64>> {
    row! { struct Seen { topic: String, route: String, name: String, seen_at: i64, note: String } }
    let select = Statement::new(
        "SELECT topic, route, name, seen_at, note FROM {p}last_seen WHERE topic IN ('start', 'requests', 'attempts')",
    );
    let rows: Vec<Seen> = database.select(Lane::Operator, select).await?;
    let by_name: HashMap<_, _> = sources.iter().map(|it| ((topic(it), &*it.name), it)).collect();
    for Seen { topic, route, name, note, .. } in &rows {
        let Some(source) = by_name.get(&(&**topic, &**route)) else { continue };
        let (state, trend) = (&mut *source.activity.state(), serde_json::from_str(note));
        match (&**name, trend) {
            ("failures", Ok(trend)) => state.trend.follow(trend),
            ("refusals", Ok(trend)) => state.senders.trend.follow(trend),
            ("senders", _) => {
                let networks: Vec<Option<&str>> = serde_json::from_str(note).unwrap_or_default();
                let read = |text: Option<&str>| text.map(str::parse).transpose().ok();
                state.senders.add_networks(networks.into_iter().rev().filter_map(read));
            }
            _ => {}
        }
    }
    Ok(rows.iter().find(|it| it.topic == "start").map(|it| it.seen_at))
}

pub(super) async fn bars(database: &Database, span: Span, now: i64) -> Result<StoredBars> {
    row! { struct Bar { bar: i64, source: String, route: String, served: i64, skipped: i64, refused: i64, failed: i64 } }
    let select = Statement::new(
        "SELECT bar, source, route, served, skipped, refused, failed FROM {p}counts WHERE span = ? AND bar >= ?",
    );
    let select = select.bind(span.name()).bind(span.bars(now).start);
    let mut all = StoredBars::new();
    for it in database.select::<Bar>(Lane::Operator, select).await? {
        let counts = [it.served, it.skipped, it.refused, it.failed].map(i64::unsigned_abs);
        all.entry((it.source == "attempts", it.route)).or_default().push((it.bar, counts));
    }
    Ok(all)
}

/// When each of these secrets was last used, on any replica. Each has its route, its key and its id.
pub(super) async fn uses(
    database: &Database,
    wanted: &[(&str, &str, Option<&str>)],
) -> Result<Vec<Option<i64>>> {
    row! { struct Used { place: i64, seen_at: i64 } }
    let select = Statement::new(
        "SELECT place, seen_at FROM input CROSS JOIN {p}last_seen WHERE topic = 'use' AND route = of_route AND name = of_name",
    );
    let rows = wanted.iter().enumerate().map(|(place, (route, key, secret))| {
        [(place as i64).into(), (*route).into(), (&*json(&(key, secret))).into()]
    });
    let select = select.input(&["place", "of_route", "of_name"], rows);
    let found: Vec<Used> = database.select(Lane::Operator, select).await?;
    let found: HashMap<_, _> = found.into_iter().map(|it| (it.place, it.seen_at)).collect();
    Ok((0..wanted.len() as i64).map(|place| found.get(&place).copied()).collect())
}
