//! One turn of an endpoint's workers at the database, under that endpoint's lock: they report the
//! attempts that have ended, show that they are alive, and take more deliveries.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::finish::finish;
use super::outcome::{Ended, Lease, Next};
use super::queue::on_each;
use super::settings::Settings;
use super::stage::Stage::{Held, Ready, Running};
use super::take::{Taken, Wish, take};
use crate::store::sql::{
    Job, Lane, Number, Result, SWEEP_ROWS, Statement, Transaction, after, row,
};

/// How long a worker holds its deliveries unless it shows that it is alive.
pub(super) const LEASE: Duration = Duration::from_secs(30);
pub(super) const RENEW_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Step {
    pub(super) endpoint: Arc<Settings>,
    pub(super) worker: i64,
    pub(super) lease: Duration,
    /// What the worker's row said last. Zero has it renewed in any case.
    pub(super) alive_until: i64,
    pub(super) ended: Vec<Ended>,
    /// Whether to compare who has which delivery with who is alive.
    pub(super) audits: bool,
    pub(super) catch_up: Option<CatchUp>,
    /// If nothing is due, one delivery is tried early, to see whether an outage is over.
    pub(super) probes: bool,
    pub(super) wish: Wish,
}

/// Makes the deliveries due that failed in an outage, some at each step.
#[derive(Clone, Copy)]
pub(super) struct CatchUp {
    pub(super) least_failures: i64,
    /// When it began, and the time and number of the last delivery that it has moved.
    pub(super) progress: Option<(i64, i64, i64)>,
}

pub(super) struct Stepped {
    /// It is `None` unless the worker's row was renewed.
    pub(super) alive_until: Option<i64>,
    /// The deliveries that the workers are running, and no longer have.
    pub(super) lost: HashSet<i64>,
    /// What is left of the catch-up.
    pub(super) catch_up: Option<CatchUp>,
    pub(super) taken: Taken,
}

impl Job for Step {
    type Output = Stepped;

    const LANE: Lane = Lane::Workers;

    fn weight(&self) -> usize {
        16
    }

    async fn run(steps: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Stepped>> {
        let endpoints: Vec<_> = steps.iter().map(|step| &*step.endpoint.name).collect();
        tx.lock(endpoints).await?;
        let mut answers = Vec::new();
        for step in steps {
            answers.push(step.run(tx).await?);
        }
        Ok(answers)
    }
}

impl Step {
    async fn run(&self, tx: &mut Transaction<'_>) -> Result<Stepped> {
        let (endpoint, wish, now) = (&*self.endpoint, &self.wish, tx.now);
        let (mut changes, mut place, mut lost) = (Vec::new(), wish.place.clone(), HashSet::new());
        finish(tx, endpoint, self.ended.clone(), &mut changes).await?;
        place.go_back_to(now);
        let is_stale = self.alive_until <= after(now, self.lease - RENEW_EVERY);
        if self.audits || is_stale && !wish.running.is_empty() {
            lost = self.audit(tx, &mut changes).await?;
            place.go_back_to(0);
        }
        let catch_up = match self.catch_up {
            Some(catch_up) => self.catch_up(tx, catch_up).await?,
            None => None,
        };
        if self.probes {
            self.bring_one_forward(tx).await?;
        }
        let taken = if wish.free > 0 {
            take(tx, endpoint, self.worker, wish, place, &mut changes).await?
        } else {
            Taken { place, may_have_more: true, ..Taken::default() }
        };
        let is_busy = !wish.running.is_empty() || !taken.granted.is_empty();
        let alive_until = (is_stale && is_busy).then(|| after(now, self.lease));
        let row =
            alive_until.map(|until| [self.worker.into(), (&*endpoint.name).into(), until.into()]);
        let renew = Statement::insert("workers", &["id", "endpoint", "alive_until"], row);
        changes.push(renew.or_update("id", "alive_until = excluded.alive_until"));
        tx.change(changes).await.map(|()| Stepped { alive_until, lost, catch_up, taken })
    }

    /// Takes back the deliveries of workers that are gone, and those whose hold is over. It also finds
    /// where these workers and the database disagree, as after a failover or a commit with no reply.
    async fn audit(
        &self,
        tx: &mut Transaction<'_>,
        changes: &mut Vec<Statement>,
    ) -> Result<HashSet<i64>> {
        let (endpoint, name, now) = (&*self.endpoint, &*self.endpoint.name, tx.now);
        let delete =
            Statement::new("DELETE FROM {p}workers WHERE endpoint = ? AND alive_until <= ?");
        tx.run(delete.bind(name).bind(now)).await?;
        let select =
            format!("SELECT {} FROM {{p}}queue WHERE endpoint = ? AND state", Lease::COLUMNS);
        let select = Statement::new(format!(
            "{select} = {Running} AND (worker = ? OR worker NOT IN (SELECT id FROM {{p}}workers)) \
             UNION ALL {select} = {Held} AND due <= ? LIMIT 2048"
        ));
        let leases: Vec<Lease> =
            tx.fetch(select.bind(name).bind(self.worker).bind(name).bind(now)).await?;
        let mut lost = self.wish.running.clone();
        let ended = leases.into_iter().filter_map(|lease| match lease.worker {
            0 => Some(Ended::after_hold(lease, endpoint)),
            worker if worker != self.worker => {
                let (endpoint, attempt) = (name, lease.attempts);
                tracing::warn!(
                    endpoint,
                    attempt,
                    "a delivery's lease ran out, so it is taken up again"
                );
                Some(Ended::lost(lease, &self.endpoint))
            }
            _ if lost.remove(&lease.seq) => None,
            _ => Some(Ended { lease, error: None, next: Next::RetryFirst }),
        });
        let ended: Vec<_> = ended.collect();
        for Ended { lease, .. } in ended.iter().filter(|it| it.next == Next::Dead) {
            tracing::error!(
                endpoint = name,
                attempt = lease.attempts,
                "a delivery is now a dead letter"
            );
        }
        for some in ended.chunks(SWEEP_ROWS as usize) {
            finish(tx, endpoint, some.to_vec(), changes).await?;
        }
        Ok(lost)
    }

    async fn catch_up(
        &self,
        tx: &mut Transaction<'_>,
        catch_up: CatchUp,
    ) -> Result<Option<CatchUp>> {
        row! { struct Waiting { seq: i64, due: i64 } }
        let (began, due, seq) = catch_up.progress.unwrap_or((tx.now, tx.now, i64::MAX));
        let select = Statement::new(format!(
            "SELECT seq, due FROM {{p}}queue WHERE endpoint = ? AND state = {Ready} AND (due, seq) > (?, ?) \
             AND not_before <= ? AND failures >= ? ORDER BY due, seq LIMIT {SWEEP_ROWS}"
        ));
        let select = select.bind(&*self.endpoint.name).bind(due).bind(seq).bind(began);
        let rows: Vec<Waiting> = tx.fetch(select.bind(catch_up.least_failures)).await?;
        bring_forward(tx, rows.iter().map(|row| row.seq).collect()).await?;
        let last = rows.get(SWEEP_ROWS as usize - 1);
        Ok(last.map(|last| CatchUp { progress: Some((began, last.due, last.seq)), ..catch_up }))
    }

    /// It is the one that failed longest ago, so that a delivery which always fails hides no recovery.
    async fn bring_one_forward(&self, tx: &mut Transaction<'_>) -> Result<()> {
        let select = Statement::new(format!(
            "SELECT seq AS number FROM {{p}}queue WHERE endpoint = ? AND state = {Ready} \
             AND due > ? AND not_before <= ? ORDER BY not_before LIMIT 1"
        ));
        let oldest =
            tx.fetch::<Number>(select.bind(&*self.endpoint.name).bind(tx.now).bind(tx.now)).await?;
        bring_forward(tx, oldest.into_iter().map(|row| row.number).collect()).await
    }
}

/// Such an attempt is an extra one. If it fails, the delivery goes back to when it was `scheduled`.
async fn bring_forward(tx: &mut Transaction<'_>, deliveries: Vec<i64>) -> Result<()> {
    let update = "UPDATE {p}queue SET scheduled = due, due = ? WHERE seq <[SELECT chosen FROM input]> AND due > ?";
    tx.run(on_each(update, deliveries).bind(tx.now).bind(tx.now)).await
}
