//! An operator's calls: list, show, retry, replay and delete.

use bytes::Bytes;

use super::backlog;
use super::entry::{Attempt, Backlog, Details, Entry, Filter};
use super::handle::Inbox;
use super::queue::{self, Stage};
use super::search::{self, Listed};
use crate::request::head;
use crate::store::StoreError;
use crate::store::sql::{self, Lane, Number, SWEEP_ROWS, Statement, Transaction, row, system_time};

type Result<T> = std::result::Result<T, StoreError>;

async fn as_store_error<T>(work: impl Future<Output = sql::Result<T>>) -> Result<T> {
    work.await.map_err(StoreError::new)
}

/// Each of these fails if the database does. An id may have spaces or quotes around it.
impl Inbox {
    /// The deliveries that match, newest first.
    pub async fn list(&self, filter: &Filter) -> Result<Vec<Entry>> {
        as_store_error(async {
            let mut tx = self.0.store.database.begin(Lane::Operator).await?;
            let entries = search::list(&mut tx, filter).await?;
            tx.commit().await.map(|()| entries)
        })
        .await
    }

    /// What each endpoint holds, also those that nothing serves any more.
    pub async fn backlogs(&self) -> Result<Vec<Backlog>> {
        as_store_error(backlog::load(&self.0.store.database, &self.0.locals)).await
    }

    /// The delivery with this id, with its request and its attempts.
    pub async fn show(&self, id: &str) -> Result<Option<Details>> {
        as_store_error(async {
            let mut tx = self.0.store.database.begin(Lane::Operator).await?;
            let details = match search::find(&mut tx, id).await? {
                Some(found) => details(&mut tx, found).await?,
                None => None,
            };
            tx.commit().await.map(|()| details)
        })
        .await
    }

    /// Runs a dead letter again, with all its waits anew, or makes a pending delivery's next attempt
    /// now. One that is running, held or behind another is left as it is.
    ///
    /// It says whether the delivery is now pending. It never runs one that is done, or a dead letter
    /// that [was overtaken](Entry::is_overtaken), so it is safe to call on what a stale list shows.
    pub async fn retry(&self, id: &str) -> Result<bool> {
        self.run_again(id, false).await
    }

    /// As [`retry`](Self::retry), but it also runs a dead letter that was overtaken, and **a delivery
    /// that is done is handled a second time**, with its writes.
    pub async fn replay(&self, id: &str) -> Result<bool> {
        self.run_again(id, true).await
    }

    /// Retries the dead letters of this endpoint, or of all endpoints, and counts them. Those that
    /// [were overtaken](Entry::is_overtaken) are left.
    pub async fn retry_dead(&self, endpoint: Option<&str>) -> Result<u64> {
        let mut count = 0;
        for Backlog { endpoint: name, dead, .. } in self.backlogs().await? {
            if dead > 0 && endpoint.is_none_or(|chosen| chosen == name) {
                count += as_store_error(self.revive_all(&name)).await?;
            }
        }
        Ok(count)
    }

    /// Deletes a delivery, and says whether there was one with this id. The sender's retries of it
    /// are still duplicates. It fails for a delivery that is being handled.
    pub async fn delete(&self, id: &str) -> Result<bool> {
        as_store_error(async {
            let mut tx = self.0.store.database.write().await?;
            let found = find_and_lock(&mut tx, id).await?.map(|found| found.seq);
            let select = Statement::new(
                "SELECT seq AS number FROM {p}queue CROSS JOIN {p}workers \
                 WHERE seq = ? AND id = worker AND alive_until > ?",
            );
            if !tx.fetch::<Number>(select.bind(found).bind(tx.now)).await?.is_empty() {
                return Err("the delivery is being handled: delete it when that has ended".into());
            }
            queue::delete(&mut tx, found.as_slice()).await?;
            self.commit_change(tx).await?;
            let database = &self.0.store.database;
            database.shrink().await?;
            database.purge_log().await.map(|()| found.is_some())
        })
        .await
    }

    async fn run_again(&self, id: &str, is_forced: bool) -> Result<bool> {
        as_store_error(async {
            let mut tx = self.0.store.database.write().await?;
            let is_pending = match find_and_lock(&mut tx, id).await?.map(|it| (it.state, it.seq)) {
                None => false,
                Some((Stage::Done, seq)) => {
                    is_forced && reopen(&mut tx, seq).await.map(|()| true)?
                }
                Some((Stage::Dead, seq)) => queue::revive(&mut tx, &[seq], is_forced).await? > 0,
                Some((Stage::Ready, seq)) => {
                    let update =
                        "UPDATE {p}queue SET due = ?, failures = 0, scheduled = 0 WHERE seq = ?";
                    tx.run(Statement::new(update).bind(tx.now).bind(seq)).await.map(|()| true)?
                }
                Some(_) => true,
            };
            self.commit_change(tx).await.map(|()| is_pending)
        })
        .await
    }

    /// It goes by their numbers, so it ends even if they die again as fast as they are retried.
    async fn revive_all(&self, endpoint: &str) -> sql::Result<u64> {
        let select = Statement::new(format!(
            "SELECT seq AS number FROM {{p}}queue WHERE endpoint = ? AND state = {}",
            Stage::Dead
        ));
        let (database, mut count) = (&self.0.store.database, 0);
        let dead: Vec<Number> = database.select(Lane::Operator, select.bind(endpoint)).await?;
        let mut dead: Vec<_> = dead.into_iter().map(|row| row.number).collect();
        dead.sort_unstable();
        for some in dead.chunks(SWEEP_ROWS as usize) {
            let mut tx = database.write().await?;
            tx.lock([endpoint]).await?;
            count += queue::revive(&mut tx, some, false).await?;
            self.commit_change(tx).await?;
        }
        Ok(count)
    }

    async fn commit_change(&self, tx: Transaction<'_>) -> sql::Result<()> {
        tx.commit().await.map(|()| self.0.watcher.hurry())
    }
}

/// The delivery as it is once no worker can change it.
async fn find_and_lock(tx: &mut Transaction<'_>, id: &str) -> sql::Result<Option<Listed>> {
    let Some(found) = search::find(tx, id).await? else { return Ok(None) };
    tx.lock([&*found.endpoint]).await?;
    search::find(tx, id).await
}

async fn details(tx: &mut Transaction<'_>, found: Listed) -> sql::Result<Option<Details>> {
    row! { struct Stored { head: Bytes, body: Bytes } }
    row! { struct Recorded { number: i64, ended_at: i64, error: Option<String> } }
    let select = Statement::new("SELECT head, body FROM {p}deliveries WHERE seq = ?");
    let Some(Stored { head, body }) = tx.fetch(select.bind(found.seq)).await?.pop() else {
        return Ok(None);
    };
    let select = Statement::new(
        "SELECT number, ended_at, error FROM {p}attempts WHERE seq = ? ORDER BY number",
    );
    let mut attempts: Vec<Recorded> = tx.fetch(select.bind(found.seq)).await?;
    // The attempt that succeeded has no row of its own.
    if found.state == Stage::Done && attempts.last().is_none_or(|it| it.number < found.attempts) {
        attempts.push(Recorded { number: found.attempts, ended_at: found.due, error: None });
    }
    let attempts = attempts.into_iter().map(|Recorded { number, ended_at, error }| Attempt {
        number: number.unsigned_abs(),
        ended_at: system_time(ended_at),
        error,
    });
    let request = head::read(&head, body).ok_or("the delivery's row is damaged")?;
    Ok(Some(Details { entry: found.into(), request, attempts: attempts.collect() }))
}

/// Puts a delivery that is done back in the queue. Its count of replays gives it a new mark.
async fn reopen(tx: &mut Transaction<'_>, seq: i64) -> sql::Result<()> {
    let requeue = Statement::new(format!(
        "INSERT INTO {{p}}queue (seq, endpoint, key_id, event, ordering_key, size, attempts, replays, \
         overtaken, state, due) SELECT seq, endpoint, key_id, event, ordering_key, size, attempts, \
         replays + 1, CASE WHEN ordering_key IS NULL THEN 0 ELSE 1 END, {}, ? FROM {{p}}finished WHERE seq = ?",
        Stage::Ready
    ));
    let keep_success = Statement::new(
        "INSERT INTO {p}attempts (seq, number, ended_at) SELECT seq, attempts, ended_at \
         FROM {p}finished WHERE seq = ? ON CONFLICT (seq, number) DO NOTHING",
    );
    tx.change([requeue.bind(tx.now).bind(seq), keep_success.bind(seq)]).await?;
    tx.run(Statement::new("DELETE FROM {p}finished WHERE seq = ?").bind(seq)).await
}
