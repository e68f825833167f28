//! The table `queue`, which has each delivery that is pending or dead, and the rules that hold
//! across its rows. A delivery that is done has a row in `finished` instead.
//!
//! Anyone may add a row. To change one, a transaction must [lock](Transaction::lock) its endpoint.

use std::fmt;

use super::sizes::{SizeChanges, Sizes};
use crate::crypto::Id;
use crate::store::sql::{Column, Result, Statement, Transaction, Value, row};

/// The column `state`. These numbers are stored, and those below 3 are pending in every release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Its last attempt may still be at work, so it holds its ordering key until it is `due`.
    Held = -2,
    /// No worker has looked at it yet. It is `due` since it arrived.
    New = -1,
    /// A `worker` has it, for as long as that worker's row says that it is alive.
    Running = 0,
    /// It may be tried again, or its turn has come, once it is `due`.
    Ready = 1,
    /// A worker found it behind another with its ordering key. [`release`] ends that.
    Waiting = 2,
    /// Only queries that also read `finished` give this.
    Done = 3,
    Dead = 4,
}

use Stage::{Dead, Held, New, Ready, Running, Waiting};

/// It displays as its number, for a statement's text.
impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as i64).fmt(f)
    }
}

impl From<Stage> for Value {
    fn from(stage: Stage) -> Self {
        (stage as i64).into()
    }
}

impl Column for Stage {
    fn read(value: Value) -> Option<Self> {
        let (number, all) =
            (i64::read(value)?, [Held, New, Running, Ready, Waiting, Self::Done, Dead]);
        all.into_iter().find(|stage| *stage as i64 == number)
    }
}

/// A statement whose table `input` has these deliveries' numbers, in the column `chosen`.
pub(super) fn on_each(sql: impl Into<String>, chosen: impl IntoIterator<Item = i64>) -> Statement {
    Statement::new(sql).input(&["chosen"], chosen.into_iter().map(|seq| [seq.into()]))
}

/// The SQL for whether a delivery must wait for another with its ordering key. The arguments are
/// SQL for its key and its number.
pub(super) fn is_behind_another(key: &str, seq: &str) -> String {
    let others = format!("SELECT 1 FROM {{p}}queue o WHERE o.ordering_key = {key} AND o.state");
    format!(
        "(EXISTS ({others} IN ({Running}, {Held})) \
         OR EXISTS ({others} IN ({New}, {Ready}, {Waiting}) AND o.seq < {seq}))"
    )
}

/// For each of these ordering keys, makes the first waiting delivery ready if its turn has come.
pub(super) fn release(keys: impl IntoIterator<Item = Id>, now: i64) -> Statement {
    let is_behind = is_behind_another("wanted", "first");
    let update = Statement::new(format!(
        "UPDATE {{p}}queue SET state = {Ready}, due = ? WHERE seq IN (SELECT first FROM \
         (SELECT wanted, (SELECT min(seq) FROM {{p}}queue WHERE ordering_key = wanted \
         AND state = {Waiting}) AS first FROM input) firsts WHERE NOT {is_behind})"
    ));
    update.bind(now).input(&["wanted"], keys.into_iter().map(|key| [key.into()]))
}

/// The SQL for whether running the dead letter `q` now could undo a later delivery with its key.
pub(super) fn is_overtaken() -> String {
    format!(
        "(q.overtaken = 1 OR EXISTS (SELECT 1 FROM {{p}}queue o WHERE o.ordering_key = q.ordering_key \
         AND o.state IN ({Running}, {Held}) AND o.seq > q.seq))"
    )
}

row! {
    struct Changed { endpoint: String, size: i64, is_copy: bool, state: Stage, ordering_key: Option<Id> }
}

const CHANGED: &str = "RETURNING endpoint, size, is_copy, state, ordering_key";

/// Gives the dead letters among these deliveries all their waits anew, and counts them. Those that
/// were overtaken are left, unless they are forced.
pub(super) async fn revive(tx: &mut Transaction<'_>, dead: &[i64], is_forced: bool) -> Result<u64> {
    let unless = if is_forced { String::new() } else { format!("AND NOT {}", is_overtaken()) };
    let update = format!(
        "UPDATE {{p}}queue SET state = {Ready}, due = ?, failures = 0, scheduled = 0 WHERE seq IN \
         (SELECT seq FROM input CROSS JOIN {{p}}queue q WHERE seq = chosen AND state = {Dead} {unless}) \
         {CHANGED}"
    );
    let revived: Vec<Changed> =
        tx.fetch(on_each(update, dead.iter().copied()).bind(tx.now)).await?;
    let mut sizes = SizeChanges::default();
    for row in &revived {
        sizes.add(&row.endpoint, Sizes { dead: -row.size, ..Sizes::default() });
    }
    tx.run(sizes.statement(tx)).await.map(|()| revived.len() as u64)
}

/// Deletes these deliveries with all that is kept about them, except their receipts. Only those
/// that are pending or dead need their endpoint's lock.
pub(super) async fn delete(tx: &mut Transaction<'_>, deliveries: &[i64]) -> Result<()> {
    if deliveries.is_empty() {
        return Ok(());
    }
    let from = |table: &str| {
        let sql = format!("DELETE FROM {{p}}{table} WHERE seq IN (SELECT chosen FROM input)");
        on_each(sql, deliveries.iter().copied())
    };
    let done =
        format!("RETURNING endpoint, size, 0 AS is_copy, {} AS state, ordering_key", Stage::Done);
    let mut rows: Vec<Changed> = tx.fetch(from("finished").and(&done)).await?;
    if rows.len() < deliveries.len() {
        rows.extend(tx.fetch(from("queue").and(CHANGED)).await?);
    }
    let mut sizes = SizeChanges::default();
    for Changed { endpoint, size, is_copy, state, .. } in &rows {
        sizes.add(endpoint, Sizes::of(-size, *state == Dead, *is_copy));
    }
    tx.prepare_to_delete(rows.iter().map(|row| row.size.unsigned_abs()).sum()).await?;
    let keys =
        rows.iter().filter(|row| row.state != Stage::Done).filter_map(|row| row.ordering_key);
    let changes = [sizes.statement(tx), release(keys, tx.now)];
    tx.change(["deliveries", "attempts", "marks"].map(from).into_iter().chain(changes)).await
}

row! {
    pub(super) struct Finished { pub(super) seq: i64, pub(super) size: i64 }
}

/// Up to `count` of the endpoint's deliveries that are done, and due for deletion by `time`.
pub(super) async fn oldest_done(
    tx: &mut Transaction<'_>,
    endpoint: &str,
    time: i64,
    count: i64,
) -> Result<Vec<Finished>> {
    let select = Statement::new(
        "SELECT seq, size FROM {p}finished WHERE endpoint = ? AND delete_at <= ? \
         ORDER BY delete_at, seq LIMIT ?",
    );
    tx.fetch(select.bind(endpoint).bind(time).bind(count)).await
}
