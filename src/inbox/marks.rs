//! The mark that says a delivery is done. A handler's transaction makes it along with its own writes.
//!
//! It is a row with a unique key, so the first attempt to commit wins. It locks no row that anyone
//! else changes, and so suits any isolation.

use std::collections::HashSet;

use super::outcome::Lease;
use crate::store::sql::{Database, Job, Lane, Number, Result, Statement, Transaction};

/// The statement that makes the mark, or fails if the attempt has lost its delivery. It needs the
/// store's own rights.
pub(super) fn insert(database: &Database, lease: Lease) -> String {
    let Lease { seq, worker, attempts, replays, .. } = lease;
    // Without the lease the number is null, which the table refuses.
    database.with_full_prefix(&format!(
        "INSERT INTO {{p}}marks VALUES ((SELECT seq FROM {{p}}queue \
         WHERE seq = {seq} AND worker = {worker} AND attempts = {attempts}), {replays})"
    ))
}

/// The same for a transaction that may be under any role.
pub(super) fn insert_under_any_role(database: &Database, lease: Lease) -> String {
    let Lease { seq, worker, attempts, .. } = lease;
    if database.dialect().has_one_writer {
        insert(database, lease)
    } else {
        database.with_full_prefix(&format!("SELECT {{p}}mark_done({seq}, {worker}, {attempts})"))
    }
}

/// The numbers of those of these deliveries whose mark is committed.
pub(super) async fn among(tx: &mut Transaction<'_>, leases: Vec<Lease>) -> Result<HashSet<i64>> {
    let select = Statement::new(
        "SELECT held AS number FROM input \
         WHERE (SELECT 1 FROM {p}marks WHERE seq = held AND replays = replay) IS NOT NULL",
    );
    let wanted = leases.iter().map(|it| [it.seq.into(), it.replays.into()]);
    let marked: Vec<Number> = tx.fetch(select.input(&["held", "replay"], wanted)).await?;
    Ok(marked.into_iter().map(|row| row.number).collect())
}

/// Asks whether a handler has committed the transaction that it began itself.
pub(super) struct IsMarked(pub(super) Lease);

impl Job for IsMarked {
    type Output = bool;

    const LANE: Lane = Lane::Reader;

    async fn run(jobs: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<bool>> {
        let marked = among(tx, jobs.iter().map(|job| job.0).collect()).await?;
        Ok(jobs.iter().map(|job| marked.contains(&job.0.seq)).collect())
    }
}
