//! Records the attempts that have ended. It changes nothing where the lease was lost.

use std::collections::HashMap;
use std::time::Duration;

use super::marks;
use super::outcome::{Ended, Failure, Lease, Next};
use super::queue::{self};
use super::settings::Settings;
use super::sizes::{SizeChanges, Sizes};
use super::stage::Stage;
use crate::crypto::Id;
use crate::store::sql::{Result, Statement, Transaction, after, row};

/// Of a longer history, this many of the first attempts and of the last are kept.
const KEPT_ATTEMPTS: i64 = 50;

row! {
    struct Left {
        seq: i64,
        key_id: String,
        event: Option<String>,
        ordering_key: Option<Id>,
        size: i64,
        is_copy: bool,
    }
}

const LEFT: &str = "RETURNING seq, key_id, event, ordering_key, size, is_copy";

/// Takes the deliveries out of the workers' hands. What remains to be written touches no row of
/// the queue, and is added to `changes`.
pub(super) async fn finish(
    tx: &mut Transaction<'_>,
    endpoint: &Settings,
    mut ended: Vec<Ended>,
    changes: &mut Vec<Statement>,
) -> Result<()> {
    heed_marks(tx, &mut ended).await?;
    let (now, delete_at) = (tx.now, after(tx.now, endpoint.keep_done));
    let (done, failed): (Vec<_>, Vec<_>) = ended.iter().partition(|it| it.next.is_finished());
    let delete = Statement::new(format!(
        "DELETE FROM {{p}}queue WHERE seq <[SELECT held FROM input \
         WHERE holder = (SELECT worker FROM {{p}}queue WHERE seq = held)]> {LEFT}"
    ));
    let leases = done.iter().map(|it| [it.lease.seq.into(), it.lease.worker.into()]);
    let done: Vec<Left> = tx.fetch(delete.input(&["held", "holder"], leases)).await?;
    let failed: Vec<Left> = tx.fetch(reschedule(&failed, now)).await?;

    let ended: HashMap<_, _> = ended.iter().map(|it| (it.lease.seq, it)).collect();
    let outcome = |row: &Left| ended.get(&row.seq).copied();
    let (mut finished, mut history, mut sizes) = (Vec::new(), Vec::new(), SizeChanges::default());
    for (row, ended) in done.iter().chain(&failed).filter_map(|it| Some((it, outcome(it)?))) {
        let Ended { lease, error, next } = ended;
        history.extend(error.as_ref().map(|error| (*lease, error)));
        let stage = match next {
            Next::Done | Next::Unhandled => Stage::Done,
            Next::Dead => Stage::Dead,
            _ => Stage::Ready,
        };
        sizes.add(
            &endpoint.name,
            &row.key_id,
            Sizes::moved(row.size, [Stage::Running, stage], row.is_copy),
        );
        if next.is_finished() {
            finished.push([
                row.seq.into(),
                (&*endpoint.name).into(),
                (&*row.key_id).into(),
                row.event.as_deref().into(),
                row.ordering_key.into(),
                row.size.into(),
                lease.attempts.into(),
                lease.replays.into(),
                now.into(),
                delete_at.into(),
                (*next == Next::Unhandled).into(),
            ]);
        }
    }
    let columns = &[
        "seq",
        "endpoint",
        "key_id",
        "event",
        "ordering_key",
        "size",
        "attempts",
        "replays",
        "ended_at",
        "delete_at",
        "unhandled",
    ];
    changes.push(Statement::insert("finished", columns, finished));
    changes.push(sizes.statement());
    changes.extend(add_to_history(&history, now));
    let keys = done.iter().chain(&failed).filter_map(|row| row.ordering_key);
    let handled = done.iter().filter(|row| outcome(row).is_some_and(|it| it.next == Next::Done));
    tx.change([overtake(handled), queue::release(keys, now)]).await
}

/// A handler that has committed is done, whatever was reported: it may have died before it could say
/// so, or not have heard of its commit.
async fn heed_marks(tx: &mut Transaction<'_>, ended: &mut [Ended]) -> Result<()> {
    let failed = ended.iter().filter(|it| !it.next.is_finished()).map(|it| it.lease);
    let marked = marks::among(tx, failed.collect()).await?;
    for ended in ended.iter_mut().filter(|it| marked.contains(&it.lease.seq)) {
        // A handler that ended the transaction itself may have left writes out, which must show.
        ended.error.take_if(|_| ended.next != Next::Dead);
        ended.next = Next::Done;
    }
    Ok(())
}

fn reschedule(failed: &[&Ended], now: i64) -> Statement {
    let update = Statement::new(format!(
        "UPDATE {{p}}queue SET worker = 0, scheduled = 0, state = new_state, due = new_due, \
         not_before = earliest, failures = failed, losses = lost \
         FROM input WHERE seq <[SELECT held FROM input]> AND seq + 0 = held AND worker = holder {LEFT}"
    ));
    let rows = failed.iter().map(|Ended { lease, next, .. }| {
        let (state, due, respite) = match *next {
            Next::Retry { wait, respite } => {
                (Stage::Ready, after(now, wait).max(lease.scheduled), respite)
            }
            Next::RetryFirst => (Stage::Ready, 0, Duration::ZERO),
            Next::Hold(time) => (Stage::Held, after(now, time), Duration::ZERO),
            Next::Dead | Next::Done | Next::Unhandled => (Stage::Dead, now, Duration::ZERO),
        };
        [
            lease.seq.into(),
            lease.worker.into(),
            state.into(),
            due.into(),
            after(now, respite).into(),
            lease.failures.into(),
            lease.losses.into(),
        ]
    });
    update.input(&["held", "holder", "new_state", "new_due", "earliest", "failed", "lost"], rows)
}

/// Marks the dead letters that these deliveries have passed.
fn overtake<'a>(done: impl Iterator<Item = &'a Left>) -> Statement {
    let update = Statement::new(format!(
        "UPDATE {{p}}queue SET overtaken = 1 WHERE ordering_key <[SELECT passed FROM input]> \
         AND state = {} AND overtaken = 0 AND seq < (SELECT max(later) FROM input WHERE passed = ordering_key)",
        Stage::Dead
    ));
    let rows = done.filter_map(|row| Some([row.ordering_key?.into(), row.seq.into()]));
    update.input(&["passed", "later"], rows)
}

/// Attempts that use no wait have no limit, so the middle of a long history is dropped.
fn add_to_history(errors: &[(Lease, &Failure)], now: i64) -> [Statement; 2] {
    let rows = errors.iter().map(|(it, Failure { text, answer })| {
        [it.seq.into(), it.attempts.into(), now.into(), (&**text).into(), answer.as_deref().into()]
    });
    let insert =
        Statement::insert("attempts", &["seq", "number", "ended_at", "error", "answer"], rows);
    let long = errors.iter().filter(|(it, _)| it.attempts > 2 * KEPT_ATTEMPTS);
    let delete =
        Statement::new("DELETE FROM {p}attempts WHERE (seq, number) IN (SELECT * FROM input)");
    let old = long.map(|(it, _)| [it.seq.into(), (it.attempts - KEPT_ATTEMPTS).into()]);
    [insert.and("ON CONFLICT (seq, number) DO NOTHING"), delete.input(&["of_delivery", "old"], old)]
}
