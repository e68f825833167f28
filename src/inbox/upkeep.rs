//! The inbox's work in the background: it deletes what is old, adds up sizes, gives room back to
//! the disk, and keeps the gauges up to date.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::actions::ActionLog;
use super::local::Locals;
use super::queue::{self, Kept};
use super::{backlog, refused, sizes};
use crate::store::sql::{
    Database, Number, Records, Result, SWEEP_ROWS, Statement, Sweep, Swept, Transaction, after,
};
use crate::sync::lock;

/// Counting a long backlog takes a while.
const GAUGES_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Upkeep {
    database: Arc<Database>,
    locals: Arc<Locals>,
    actions: Arc<ActionLog>,
    gauges_at: Mutex<Option<Instant>>,
}

impl Upkeep {
    pub(super) fn new(
        database: Arc<Database>,
        locals: Arc<Locals>,
        actions: Arc<ActionLog>,
    ) -> Self {
        Self { database, locals, actions, gauges_at: Mutex::default() }
    }

    async fn delete_old_rows(&self) -> Result<Swept> {
        let mut tx = self.database.write().await?;
        sizes::add_up(&mut tx).await?;
        let swept = delete_finished(&mut tx).await?.max(delete_receipts(&mut tx).await?);
        tx.run(refused::delete_old(tx.now)).await?;
        self.actions.follow(&mut tx).await?;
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
    let select = format!(
        "SELECT seq, size FROM {{p}}finished WHERE delete_at <= ? ORDER BY delete_at LIMIT {SWEEP_ROWS}"
    );
    let old: Vec<Kept> = tx.fetch(Statement::new(select).bind(tx.now)).await?;
    let some = queue::next_batch(&mut &old[..], |row| row.size).unwrap_or_default();
    queue::delete(tx, &some.iter().map(|row| row.seq).collect::<Vec<_>>()).await?;
    Ok(if some.len() < old.len() { Swept::Part } else { Swept::rows(old.len()) })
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
