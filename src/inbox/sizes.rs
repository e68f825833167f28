//! How many bytes each endpoint holds.
//!
//! On PostgreSQL, writers that shared the endpoint's row would wait for each other's commits. So
//! each adds a row to `size_changes`, and those are [added up](add_up) in the background.

use std::collections::{BTreeMap, HashMap};

use crate::store::sql::{Result, Statement, Transaction, row};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Sizes {
    pub(super) all: i64,
    pub(super) dead: i64,
    /// Flagged copies that are pending or dead.
    pub(super) copies: i64,
}

impl Sizes {
    /// What a delivery of this size adds, or with a negative size takes away.
    pub(super) fn of(size: i64, is_dead: bool, is_unfinished_copy: bool) -> Self {
        Self {
            all: size,
            dead: size * i64::from(is_dead),
            copies: size * i64::from(is_unfinished_copy),
        }
    }

    /// What counts against `max_size`. Dead letters do not, or they would keep new deliveries out.
    pub(super) fn counted(self) -> i64 {
        self.all - self.dead
    }

    pub(super) fn add(&mut self, other: Self) {
        self.all += other.all;
        self.dead += other.dead;
        self.copies += other.copies;
    }
}

row! { struct OfEndpoint { endpoint: String, size: i64, dead_size: i64, copies_size: i64 } }

#[derive(Default)]
pub(super) struct SizeChanges<'a>(HashMap<&'a str, Sizes>);

impl<'a> SizeChanges<'a> {
    pub(super) fn add(&mut self, endpoint: &'a str, change: Sizes) {
        self.0.entry(endpoint).or_default().add(change);
    }

    pub(super) fn statement(self, tx: &Transaction<'_>) -> Statement {
        if tx.database.dialect().has_one_writer {
            self.in_totals()
        } else {
            self.insert("size_changes", &["endpoint", "size", "dead_size", "copies_size"])
        }
    }

    fn in_totals(self) -> Statement {
        let add = |column| format!("{column} = {{p}}endpoints.{column} + excluded.{column}");
        let insert = self.insert("endpoints", &["name", "size", "dead_size", "copies_size"]);
        insert.or_update("name", &["size", "dead_size", "copies_size"].map(add).join(", "))
    }

    fn insert(self, table: &str, columns: &'static [&'static str; 4]) -> Statement {
        let rows = (self.0.into_iter())
            .map(|(name, it)| [name.into(), it.all.into(), it.dead.into(), it.copies.into()]);
        Statement::insert(table, columns, rows)
    }
}

/// The sizes of all endpoints that have ever had a delivery.
pub(super) async fn load(tx: &mut Transaction<'_>) -> Result<BTreeMap<String, Sizes>> {
    let sums =
        ["size", "dead_size", "copies_size"].map(|it| format!("CAST(sum({it}) AS BIGINT) AS {it}"));
    let select = Statement::new(format!(
        "SELECT endpoint, {} FROM (SELECT * FROM {{p}}size_changes \
         UNION ALL SELECT name, size, dead_size, copies_size FROM {{p}}endpoints) parts GROUP BY endpoint",
        sums.join(", ")
    ));
    let rows: Vec<OfEndpoint> = tx.fetch(select).await?;
    Ok(rows.into_iter().map(|row| (row.endpoint.clone(), row.sizes())).collect())
}

/// Moves the changes into the endpoints' totals. It needs the store's lock.
pub(super) async fn add_up(tx: &mut Transaction<'_>) -> Result<()> {
    let delete = "DELETE FROM {p}size_changes RETURNING endpoint, size, dead_size, copies_size";
    let rows: Vec<OfEndpoint> = tx.fetch(Statement::new(delete)).await?;
    let mut changes = SizeChanges::default();
    rows.iter().for_each(|row| changes.add(&row.endpoint, row.sizes()));
    tx.run(changes.in_totals()).await
}

impl OfEndpoint {
    fn sizes(&self) -> Sizes {
        Sizes { all: self.size, dead: self.dead_size, copies: self.copies_size }
    }
}
