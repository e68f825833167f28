//! One turn of an endpoint's workers at the database: they report the attempts that have ended,
//! renew their leases, and take more deliveries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::queue::{self, DEAD, DONE, READY, RUNNING};
use super::settings::Settings;
use crate::store;
use crate::store::sql::{Job, Result, Row, Statement, Transaction, after};

/// How long a worker holds a delivery unless it renews its lease.
pub(super) const LEASE: Duration = Duration::from_secs(30);
/// A step takes no more deliveries once it has this many bytes, which are then read in one go.
const MAX_BYTES: i64 = 8 << 20;
const WORKER_LOST: &str = "its worker died, or lost touch with the database";

/// The right to make one attempt at a delivery.
#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub(super) seq: i64,
    pub(super) token: i64,
    pub(super) attempt: i64,
    /// How many attempts have failed since the delivery arrived, or since an operator retried it.
    pub(super) failures: i64,
}

#[derive(Clone)]
pub(super) struct Ended {
    pub(super) lease: Lease,
    pub(super) error: Option<String>,
    pub(super) next: Next,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Next {
    Done,
    RetryIn(Duration),
    /// It goes ahead of any backlog, because it has waited for a whole lease already.
    RetryFirst,
    Dead,
}

pub(super) struct Step {
    pub(super) endpoint: Arc<Settings>,
    pub(super) ended: Vec<Ended>,
    pub(super) to_renew: Vec<Lease>,
    /// Whether to look for leases that have run out.
    pub(super) rescues: bool,
    /// How many more deliveries the workers can take.
    pub(super) free: usize,
}

pub(super) struct Stepped {
    /// The `seq` and token of each lease that was renewed.
    pub(super) renewed: HashSet<(i64, i64)>,
    pub(super) taken: Vec<Lease>,
    pub(super) may_have_more: bool,
}

impl Job for Step {
    type Output = Stepped;

    fn weight(&self) -> usize {
        32
    }

    async fn run(steps: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Stepped>> {
        let mut answers = Vec::new();
        for step in steps {
            let mut changes = vec![step.finish(tx, &step.ended).await?];
            let renewed = step.renew(tx).await?;
            if step.rescues {
                changes.push(step.rescue(tx).await?);
            }
            let (taken, may_have_more) = step.take(tx, &mut changes).await?;
            tx.change(changes).await?;
            answers.push(Stepped { renewed, taken, may_have_more });
        }
        Ok(answers)
    }
}

impl Step {
    /// Changes nothing where the lease was lost. A handler that has committed is done, whatever
    /// was reported: it may have died before it could say so, or not have heard of its commit.
    ///
    /// It returns the change that adds the attempts to their history.
    async fn finish(&self, tx: &mut Transaction<'_>, ended: &[Ended]) -> Result<Statement> {
        let (now, delete_at) = (tx.now, after(tx.now, self.endpoint.keep_done));
        let update = Statement::new(format!(
            "UPDATE {{p}}queue SET token = 0, committed = 0, failures = failures + 1, \
             state = CASE committed WHEN 1 THEN {DONE} ELSE new_state END, \
             due = CASE committed WHEN 1 THEN ? ELSE new_due END \
             FROM input WHERE seq = held AND token = holder RETURNING seq, state, ordering_key"
        ));
        let rows = ended.iter().map(|Ended { lease, next, .. }| {
            let (state, due) = match *next {
                Next::Done => (DONE, delete_at),
                Next::RetryIn(wait) => (READY, after(now, wait)),
                Next::RetryFirst => (READY, 0),
                Next::Dead => (DEAD, now),
            };
            [lease.seq.into(), lease.token.into(), state.into(), due.into()]
        });
        let columns = &["held", "holder", "new_state", "new_due"];
        let updated = tx.run(update.bind(delete_at).input(columns, rows)).await?;

        let mut states: HashMap<_, _> =
            updated.iter().map(|row| (row.int(0), row.int(1))).collect();
        // If these workers took a delivery again after losing it, the later attempt is the holder.
        let mut latest_first: Vec<_> = ended.iter().collect();
        latest_first.sort_by_key(|it| -it.lease.attempt);
        let rows = latest_first.into_iter().filter_map(|Ended { lease, error, next }| {
            let is_done = states.remove(&lease.seq)? == DONE;
            let error = error.as_deref().filter(|_| !is_done || *next == Next::Done);
            Some([lease.seq.into(), lease.attempt.into(), now.into(), error.into()])
        });
        let history = Statement::insert("attempts", &["seq", "number", "ended_at", "error"], rows);

        let finished = updated.iter().filter(|row| row.int(1) >= DONE);
        queue::release(tx, finished.filter_map(|row| row.id(2)).collect()).await.map(|()| history)
    }

    async fn renew(&self, tx: &mut Transaction<'_>) -> Result<HashSet<(i64, i64)>> {
        let update = Statement::new(
            "UPDATE {p}queue SET due = ? FROM input WHERE seq = held AND token = holder \
             RETURNING seq, token",
        );
        let rows = self.to_renew.iter().map(|lease| [lease.seq.into(), lease.token.into()]);
        let update = update.bind(after(tx.now, LEASE)).input(&["held", "holder"], rows);
        Ok(tx.run(update).await?.iter().map(|row| (row.int(0), row.int(1))).collect())
    }

    /// A lease that has run out counts as a failed attempt, so that a delivery which kills every
    /// worker ends as a dead letter.
    async fn rescue(&self, tx: &mut Transaction<'_>) -> Result<Statement> {
        let lost = self.due(tx, RUNNING, 1024).await?.into_iter().map(|(lease, _)| {
            let (endpoint, attempt) = (&self.endpoint.name, lease.attempt);
            tracing::warn!(
                endpoint,
                attempt,
                "a delivery's lease ran out, so it is taken up again"
            );
            let wait = self.endpoint.wait_after(lease.failures);
            let next = wait.map_or(Next::Dead, |_| Next::RetryFirst);
            Ended { lease, error: Some(WORKER_LOST.into()), next }
        });
        self.finish(tx, &lost.collect::<Vec<_>>()).await
    }

    /// The leases are granted by the change that this adds to `changes`.
    async fn take(
        &self,
        tx: &mut Transaction<'_>,
        changes: &mut Vec<Statement>,
    ) -> Result<(Vec<Lease>, bool)> {
        if self.free == 0 {
            return Ok((Vec::new(), true));
        }
        let (token, mut bytes) = (store::random().cast_signed() | 1, 0);
        let due = self.due(tx, READY, self.free).await?.into_iter();
        let leases: Vec<_> = due
            .map_while(|(last, size)| {
                let lease = Lease { token, attempt: last.attempt + 1, ..last };
                (bytes < MAX_BYTES).then_some(lease).inspect(|_| bytes += size)
            })
            .collect();
        let update = Statement::new(format!(
            "UPDATE {{p}}queue SET state = {RUNNING}, attempts = attempts + 1, token = ?, due = ? \
             WHERE seq IN (SELECT taken FROM input)"
        ));
        let update = update.input(&["taken"], leases.iter().map(|lease| [lease.seq.into()]));
        changes.push(update.bind(token).bind(after(tx.now, LEASE)));
        let may_have_more = leases.len() == self.free || bytes >= MAX_BYTES;
        Ok((leases, may_have_more))
    }

    /// The latest lease and the size of each delivery in this state that is due, oldest first.
    async fn due(
        &self,
        tx: &mut Transaction<'_>,
        state: i64,
        count: usize,
    ) -> Result<Vec<(Lease, i64)>> {
        let select = Statement::new(format!(
            "SELECT seq, token, attempts, failures, size FROM {{p}}queue \
             WHERE endpoint = ? AND state = {state} AND due <= ? ORDER BY due, seq LIMIT ?"
        ));
        let rows =
            tx.run(select.bind(&*self.endpoint.name).bind(tx.now).bind(count as i64)).await?;
        let read = |row: &Row| {
            let [seq, token, attempt, failures, size] = [0, 1, 2, 3, 4].map(|at| row.int(at));
            (Lease { seq, token, attempt, failures }, size)
        };
        Ok(rows.iter().map(read).collect())
    }
}
