//! How many bytes each endpoint holds, and each of its keys.
//!
//! Writers that shared the endpoint's row would wait for each other's commits, and each key's row is
//! another page to write. So each adds a row to `size_changes`, and those are [added up](add_up) in the background.

use std::collections::{BTreeMap, HashMap};

use super::stage::Stage;
use crate::store::sql::{Result, Statement, Transaction, Value, row};

const COLUMNS: [&str; 4] = ["size", "done_size", "dead_size", "copies_size"];

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Sizes {
    pub(super) all: i64,
    pub(super) done: i64,
    pub(super) dead: i64,
    /// Flagged copies that are pending or dead.
    pub(super) copies: i64,
}

impl Sizes {
    /// What a delivery of this size adds, or with a negative size takes away.
    pub(super) fn of(size: i64, stage: Stage, is_copy: bool) -> Self {
        let only_if = |condition| if condition { size } else { 0 };
        let (done, dead) = (only_if(stage.is_finished()), only_if(stage == Stage::Dead));
        Self { all: size, done, dead, copies: only_if(is_copy && !stage.is_finished()) }
    }

    /// What changes when a delivery goes from one stage to another.
    pub(super) fn moved(size: i64, [from, to]: [Stage; 2], is_copy: bool) -> Self {
        let mut change = Self::of(-size, from, is_copy);
        change.add(Self::of(size, to, is_copy));
        change
    }

    /// What counts against `max_size`. Dead letters do not, or they would keep new deliveries out.
    pub(super) fn counted(self) -> i64 {
        self.all - self.dead
    }

    pub(super) fn pending(self) -> i64 {
        self.counted() - self.done
    }

    pub(super) fn add(&mut self, other: Self) {
        self.all += other.all;
        self.done += other.done;
        self.dead += other.dead;
        self.copies += other.copies;
    }
}

row! {
    struct OfEndpoint { endpoint: String, size: i64, done_size: i64, dead_size: i64, copies_size: i64, by_key: Option<String> }
}

impl OfEndpoint {
    fn sizes(&self) -> Sizes {
        Sizes {
            all: self.size,
            done: self.done_size,
            dead: self.dead_size,
            copies: self.copies_size,
        }
    }
}

/// The bytes of each key that are pending, and those that are done.
type ByKey = HashMap<String, [i64; 2]>;

#[derive(Default)]
pub(super) struct SizeChanges<'a>(HashMap<&'a str, (Sizes, ByKey)>);

impl<'a> SizeChanges<'a> {
    pub(super) fn add(&mut self, endpoint: &'a str, key_id: &str, change: Sizes) {
        if change != Sizes::default() {
            // A column keeps a NUL in this way, and the two spellings must meet.
            let key = (key_id.replace('\0', "\u{fffd}"), [change.pending(), change.done]);
            self.add_all(endpoint, change, [key]);
        }
    }

    fn add_all(
        &mut self,
        endpoint: &'a str,
        change: Sizes,
        keys: impl IntoIterator<Item = (String, [i64; 2])>,
    ) {
        let (sizes, by_key) = self.0.entry(endpoint).or_default();
        sizes.add(change);
        for (key_id, [pending, done]) in keys {
            let sum = by_key.entry(key_id).or_default();
            *sum = [sum[0] + pending, sum[1] + done];
        }
    }

    pub(super) fn statement(self) -> Statement {
        let rows = self.0.into_iter().map(|(name, (sizes, by_key))| {
            let [name, all, done, dead, copies] = totals_row(name, sizes);
            [name, all, done, dead, copies, serde_json::to_string(&by_key).ok().as_deref().into()]
        });
        let columns = &["endpoint", "size", "done_size", "dead_size", "copies_size", "by_key"];
        Statement::insert("size_changes", columns, rows)
    }

    fn in_totals(self) -> [Statement; 2] {
        let add_to = |table: &str, columns: &[&str]| {
            let sums = columns.iter().map(|it| format!("{it} = {{p}}{table}.{it} + excluded.{it}"));
            sums.collect::<Vec<_>>().join(", ")
        };
        let endpoints = self.0.iter().map(|(name, (sizes, _))| totals_row(name, *sizes));
        let keys = self.0.iter().flat_map(|(name, (_, by_key))| {
            by_key
                .iter()
                .map(|(key, it)| [(*name).into(), (&**key).into(), it[0].into(), it[1].into()])
        });
        let key_columns = &["endpoint", "key_id", "pending_size", "done_size"];
        [
            Statement::insert(
                "endpoints",
                &["name", "size", "done_size", "dead_size", "copies_size"],
                endpoints,
            )
            .or_update("name", &add_to("endpoints", &COLUMNS)),
            Statement::insert("key_sizes", key_columns, keys)
                .or_update("endpoint, key_id", &add_to("key_sizes", &key_columns[2..])),
        ]
    }
}

fn totals_row(name: &str, it: Sizes) -> [Value; 5] {
    [name.into(), it.all.into(), it.done.into(), it.dead.into(), it.copies.into()]
}

/// The sizes of all endpoints that have ever had a delivery.
pub(super) async fn load(tx: &mut Transaction<'_>) -> Result<BTreeMap<String, Sizes>> {
    let sums = COLUMNS.map(|it| format!("CAST(sum({it}) AS BIGINT) AS {it}")).join(", ");
    let columns = COLUMNS.join(", ");
    let select = Statement::new(format!(
        "SELECT endpoint, {sums}, NULL AS by_key FROM (SELECT endpoint, {columns} FROM {{p}}size_changes \
         UNION ALL SELECT name, {columns} FROM {{p}}endpoints) parts GROUP BY endpoint"
    ));
    let rows: Vec<OfEndpoint> = tx.fetch(select).await?;
    Ok(rows.into_iter().map(|row| (row.endpoint.clone(), row.sizes())).collect())
}

/// Moves the changes into the totals. It needs the store's lock, and `key_sizes` is behind without it.
pub(super) async fn add_up(tx: &mut Transaction<'_>) -> Result<()> {
    let delete =
        format!("DELETE FROM {{p}}size_changes RETURNING endpoint, {}, by_key", COLUMNS.join(", "));
    let rows: Vec<OfEndpoint> = tx.fetch(Statement::new(delete)).await?;
    let mut changes = SizeChanges::default();
    for row in &rows {
        let by_key: ByKey = serde_json::from_str(row.by_key.as_deref().unwrap_or("{}"))?;
        changes.add_all(&row.endpoint, row.sizes(), by_key);
    }
    tx.change(changes.in_totals()).await
}
