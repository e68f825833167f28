//! Retries, replays or deletes the deliveries that a `Filter` selects, a batch at a time.

use std::time::Duration;

use bytes::Bytes;

use super::entry::Changes;
use super::filter::Filter;
use super::listing::{self, Listed};
use super::queue::{self, next_batch, on_each};
use super::search::{self, Found, Search};
use super::stage::Stage;
use crate::store::sql::{Database, Result, Statement, Transaction, after};

/// The time between the replays of one call, so that they neither flood a handler nor crowd out others.
const BETWEEN_REPLAYS: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Retry,
    Replay,
    Delete,
}

/// It takes only what matched when it began, so it ends even if they die again as fast as they run.
/// `changes` has what is committed, also after an error.
pub(super) async fn apply(
    database: &Database,
    filter: &Filter,
    change: Change,
    changes: &mut Changes,
) -> Result<()> {
    let mut all = Search::begin(database, filter).await?.take(usize::MAX).await?;
    // Deleting an older one first would start the next with its ordering key.
    if change != Change::Delete {
        all.reverse();
    }
    let (mut rest, mut last_replay) = (&all[..], 0);
    while let Some(batch) =
        next_batch(&mut rest, |it| if change == Change::Delete { it.size } else { 0 })
    {
        let mut tx = database.write().await?;
        let rows = lock(&mut tx, batch, filter).await?;
        let changed = match change {
            Change::Retry => run_again(&mut tx, &rows, false).await?,
            Change::Replay => {
                let finished = rows.iter().rev().filter(|it| it.state.is_finished()).map(|it| {
                    last_replay = after(last_replay, BETWEEN_REPLAYS).max(tx.now);
                    (it.seq, last_replay)
                });
                let due: Vec<_> = finished.collect();
                queue::reopen(&mut tx, &due).await? + run_again(&mut tx, &rows, true).await?
            }
            Change::Delete => delete(&mut tx, &rows).await?,
        };
        tx.commit().await?;
        changes.changed += changed;
        changes.left += batch.len() as u64 - changed;
    }
    if change == Change::Delete {
        delete_refused(database, filter).await?;
        while database.shrink().await? {}
        database.purge_log().await?;
    }
    Ok(())
}

/// The deliveries as they are once no worker can change them. Those that have left the filter's state
/// or were finished since they were found are not the ones that the operator meant.
async fn lock(tx: &mut Transaction<'_>, batch: &[Found], filter: &Filter) -> Result<Vec<Listed>> {
    let numbers = || batch.iter().map(|it| it.seq);
    let before = listing::load(tx, numbers()).await?;
    tx.lock(before.iter().map(|it| &*it.endpoint)).await?;
    let mut rows = listing::load(tx, numbers()).await?;
    let was_finished = |seq| batch.iter().any(|it| it.seq == seq && it.state.is_finished());
    rows.retain(|it| {
        filter.state.is_none_or(|state| state == it.state.into())
            && it.state.is_finished() == was_finished(it.seq)
    });
    Ok(rows)
}

/// Gives dead letters all their waits anew, and makes those that wait for a retry due now.
async fn run_again(tx: &mut Transaction<'_>, rows: &[Listed], is_forced: bool) -> Result<u64> {
    let in_stage = |stage| rows.iter().filter(move |it| it.state == stage).map(|it| it.seq);
    let hurry = "UPDATE {p}queue SET due = ?, not_before = 0, failures = 0, scheduled = 0 WHERE seq <[SELECT chosen FROM input]>";
    tx.run(on_each(hurry, in_stage(Stage::Ready)).bind(tx.now)).await?;
    let revived = queue::revive(tx, &in_stage(Stage::Dead).collect::<Vec<_>>(), is_forced).await?;
    Ok(revived + in_stage(Stage::Ready).chain(in_stage(Stage::New)).count() as u64)
}

async fn delete(tx: &mut Transaction<'_>, rows: &[Listed]) -> Result<u64> {
    let rows = rows.iter().filter(|it| !it.is_in_hand);
    let numbers: Vec<_> = rows.clone().map(|it| it.seq).collect();
    // An equal body for another endpoint or tenant is that one's event, and an empty one says nothing.
    // `IS TRUE` has PostgreSQL hash the bodies, where it would otherwise compare each with each.
    let copies = Statement::new(
        "DELETE FROM {p}refused WHERE length(body) > 0 AND ((endpoint, coalesce(key_id, ''), body) IN \
         (SELECT route, tenant, d.body FROM input CROSS JOIN {p}deliveries d WHERE seq = chosen)) IS TRUE",
    );
    let owners = rows.flat_map(|it| {
        ["", &it.key_id].map(|tenant| [it.seq.into(), (&*it.endpoint).into(), tenant.into()])
    });
    tx.run(copies.input(&["chosen", "route", "tenant"], owners)).await?;
    queue::delete(tx, &numbers).await.map(|()| numbers.len() as u64)
}

/// The conditions on refused requests. It is `None` if the filter has one that none of them can meet.
pub(super) fn on_refused(database: &Database, filter: &Filter) -> Option<Statement> {
    let Filter { endpoint, state: None, key_id, event: None, id, received, text, .. } = filter
    else {
        return None;
    };
    let [from, until] = received.map(|time| time.map(search::nanos));
    let range = Statement::new("received_at >= ? AND received_at < ?");
    let mut all = range.bind(from.unwrap_or(0)).bind(until.unwrap_or(i64::MAX));
    let sender_id = id.as_ref().map(|(id, _)| id);
    for (column, value) in
        [("endpoint", endpoint.as_ref()), ("key_id", key_id.as_ref()), ("sender_id", sender_id)]
    {
        if let Some(value) = value {
            all = all.and(&format!("AND {column} = ?")).bind(&**value);
        }
    }
    if let Some(text) = text {
        all = all
            .and(&format!("AND {} > 0", database.dialect().place_in_body))
            .bind(Bytes::copy_from_slice(text.as_bytes()));
    }
    Some(all)
}

async fn delete_refused(database: &Database, filter: &Filter) -> Result<()> {
    let Some(conditions) = on_refused(database, filter) else { return Ok(()) };
    let mut tx = database.write().await?;
    tx.run(Statement::new("DELETE FROM {p}refused WHERE").then(conditions)).await?;
    tx.commit().await
}
