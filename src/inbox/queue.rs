//! The table `queue`, which has each delivery that is pending or dead, and the rules that hold
//! across its rows. A delivery that is done has a row in `finished` instead.
//!
//! Anyone may add a row. To change one, a transaction must [lock](Transaction::lock) its endpoint.

use super::sizes::{SizeChanges, Sizes};
use super::stage::Stage::{self, Dead, Held, New, Ready, Running, Waiting};
use crate::crypto::Id;
use crate::store::sql::{Result, SWEEP_ROWS, Statement, Transaction, row};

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
        "UPDATE {{p}}queue SET state = {Ready}, due = ? WHERE seq <[SELECT first FROM \
         (SELECT wanted, (SELECT min(seq) FROM {{p}}queue WHERE ordering_key = wanted \
         AND state = {Waiting}) AS first FROM input) firsts WHERE NOT {is_behind}]>"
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
    struct Changed { endpoint: String, key_id: String, size: i64, is_copy: bool, state: Stage, ordering_key: Option<Id> }
}

const CHANGED: &str = "RETURNING endpoint, key_id, size, is_copy, state, ordering_key";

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
        sizes.add(&row.endpoint, &row.key_id, Sizes::moved(row.size, [Dead, Ready], row.is_copy));
    }
    tx.run(sizes.statement()).await.map(|()| revived.len() as u64)
}

/// Deletes these deliveries with all that is kept about them, except their receipts. Only those
/// that are pending or dead need their endpoint's lock.
pub(super) async fn delete(tx: &mut Transaction<'_>, deliveries: &[i64]) -> Result<()> {
    if deliveries.is_empty() {
        return Ok(());
    }
    let from = |table: &str| {
        let sql = format!("DELETE FROM {{p}}{table} WHERE seq <[SELECT chosen FROM input]>");
        on_each(sql, deliveries.iter().copied())
    };
    let done = format!(
        "RETURNING endpoint, key_id, size, 0 AS is_copy, {} AS state, ordering_key",
        Stage::OF_FINISHED
    );
    let mut rows: Vec<Changed> = tx.fetch(from("finished").and(&done)).await?;
    if rows.len() < deliveries.len() {
        rows.extend(tx.fetch(from("queue").and(CHANGED)).await?);
    }
    let mut sizes = SizeChanges::default();
    for Changed { endpoint, key_id, size, is_copy, state, .. } in &rows {
        sizes.add(endpoint, key_id, Sizes::of(-size, *state, *is_copy));
    }
    tx.prepare_to_delete(rows.iter().map(|row| row.size.unsigned_abs()).sum()).await?;
    let keys =
        rows.iter().filter(|row| !row.state.is_finished()).filter_map(|row| row.ordering_key);
    let mut changes = vec![sizes.statement()];
    changes.extend(["deliveries", "attempts", "marks"].map(from));
    changes.push(release(keys, tx.now));
    tx.change(changes).await
}

/// Puts the finished ones among these deliveries back in the queue, each due at its time, and counts
/// them. A delivery's count of replays gives it a new mark.
pub(super) async fn reopen(tx: &mut Transaction<'_>, due: &[(i64, i64)]) -> Result<u64> {
    let requeue = Statement::new(format!(
        "INSERT INTO {{p}}queue (seq, endpoint, key_id, event, ordering_key, size, attempts, replays, \
         overtaken, state, due, not_before) SELECT seq, endpoint, key_id, event, ordering_key, size, \
         attempts, replays + 1, CASE WHEN ordering_key IS NULL THEN 0 ELSE 1 END, {Ready}, start, start \
         FROM input CROSS JOIN {{p}}finished WHERE seq = chosen {CHANGED}"
    ));
    let rows = due.iter().map(|(seq, start)| [(*seq).into(), (*start).into()]);
    let reopened: Vec<Changed> = tx.fetch(requeue.input(&["chosen", "start"], rows)).await?;
    let mut sizes = SizeChanges::default();
    for row in &reopened {
        sizes.add(&row.endpoint, &row.key_id, Sizes::moved(row.size, [Stage::Done, Ready], false));
    }
    let chosen = || due.iter().map(|(seq, _)| *seq);
    let keep_success = "INSERT INTO {p}attempts (seq, number, ended_at) SELECT seq, attempts, ended_at \
        FROM input CROSS JOIN {p}finished WHERE seq = chosen AND unhandled = 0 \
        ON CONFLICT (seq, number) DO NOTHING";
    tx.run(on_each(keep_success, chosen())).await?;
    let delete =
        on_each("DELETE FROM {p}finished WHERE seq <[SELECT chosen FROM input]>", chosen());
    tx.change([sizes.statement(), delete]).await.map(|()| reopened.len() as u64)
}

row! {
    /// A delivery's number, with what it counts as.
    #[derive(Clone, Copy)]
    pub(super) struct Kept { pub(super) seq: i64, pub(super) size: i64 }
}

/// Takes off as many of these deliveries as one transaction takes on. Large ones count as several.
pub(super) fn next_batch<'a, T>(all: &mut &'a [T], size: impl Fn(&T) -> i64) -> Option<&'a [T]> {
    let (mut length, mut weight) = (0, 0);
    while let Some(next) = all.get(length).filter(|_| weight < SWEEP_ROWS) {
        (length, weight) = (length + 1, weight + 1 + size(next) / (32 << 10));
    }
    all.split_off(..length).filter(|batch| !batch.is_empty())
}
