//! The inbox's work in the background: it deletes what is old, adds up sizes, gives room back to
//! the disk, and keeps the gauges up to date.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::local::Locals;
use super::{backlog, queue, sizes};
use crate::store::sql::{
    Database, Name, Number, Records, Result, SWEEP_ROWS, Statement, Sweep, Swept, Transaction,
    after,
};
use crate::sync::lock;

/// Counting a long backlog takes a while.
const GAUGES_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Upkeep {
    database: Arc<Database>,
    locals: Arc<Locals>,
    gauges_at: Mutex<Option<Instant>>,
}

impl Upkeep {
    pub(super) fn new(database: Arc<Database>, locals: Arc<Locals>) -> Self {
        Self { database, locals, gauges_at: Mutex::default() }
    }

    async fn delete_old_rows(&self) -> Result<Swept> {
        let mut tx = self.database.write().await?;
        sizes::add_up(&mut tx).await?;
        let swept = delete_finished(&mut tx).await?.max(delete_receipts(&mut tx).await?);
        tx.commit().await.map(|()| swept)
    }
}

impl Sweep for Upkeep {
    async fn sweep(&self) -> Result<Swept> {
        // Other replicas may have filled an endpoint meanwhile.
        self.locals.all().values().for_each(|local| local.allowance.store(0, SeqCst));
        let (swept, can_shrink_more) = (self.delete_old_rows().await, self.database.shrink().await);
        let are_stale = lock(&self.gauges_at).is_none_or(|at| at.elapsed() >= GAUGES_EVERY);
        if cfg!(feature = "metrics") && are_stale {
            *lock(&self.gauges_at) = Some(Instant::now());
            backlog::load(&self.database, &self.locals).await?;
        }
        Ok(if can_shrink_more? { Swept::Part } else { swept? })
    }
}

/// Deletes some deliveries whose time is up, also of endpoints that nothing serves any more.
async fn delete_finished(tx: &mut Transaction<'_>) -> Result<Swept> {
    let with_old_rows = Statement::new(
        "SELECT name FROM {p}endpoints WHERE \
         (SELECT min(delete_at) FROM {p}finished WHERE endpoint = name) <= ?",
    );
    let mut left = SWEEP_ROWS;
    for Name { name } in tx.fetch(with_old_rows.bind(tx.now)).await? {
        let oldest = queue::oldest_done(tx, &name, tx.now, left).await?;
        // Deleting takes longer for large bodies, so those count as several rows.
        let within_budget = oldest.into_iter().take_while(|row| {
            let has_budget = left > 0;
            left -= 1 + row.size / (32 << 10);
            has_budget
        });
        let old: Vec<_> = within_budget.map(|row| row.seq).collect();
        queue::delete(tx, &old).await?;
        if left <= 0 {
            break;
        }
    }
    Ok(Swept::rows((SWEEP_ROWS - left) as usize))
}

/// A delivery that is still kept is found through its receipt, so that is put off for a week.
async fn delete_receipts(tx: &mut Transaction<'_>) -> Result<Swept> {
    let now = i64::try_from(Records::new(tx).earlier_time())?;
    let expired = format!(
        "id IN (SELECT id FROM {{p}}receipts WHERE expires <= ? ORDER BY expires LIMIT {SWEEP_ROWS})"
    );
    let is_kept = "(SELECT count(*) FROM {p}deliveries d WHERE d.seq = {p}receipts.seq)";
    let delete = format!(
        "DELETE FROM {{p}}receipts WHERE {expired} AND {is_kept} = 0 RETURNING seq AS number"
    );
    let update = format!(
        "UPDATE {{p}}receipts SET expires = ? WHERE {expired} AND {is_kept} = 1 RETURNING seq AS number"
    );
    let later = after(now, Duration::from_secs(7 * 86_400));
    let deleted = tx.fetch::<Number>(Statement::new(delete).bind(now)).await?.len();
    let put_off = tx.fetch::<Number>(Statement::new(update).bind(later).bind(now)).await?.len();
    Ok(Swept::rows(deleted + put_off))
}
