//! An operator's calls: list, show, retry and delete.

use super::entry::{Attempt, Backlog, Details, Entry, Filter};
use super::handle::Inbox;
use super::queue::{self, DEAD, DONE, READY, RUNNING, WAITING};
use super::search;
use crate::request::head;
use crate::store::StoreError;
use crate::store::sql::{self, SWEEP_ROWS, Statement, Transaction, system_time};
use crate::sync::lock;

type Result<T> = std::result::Result<T, StoreError>;

async fn as_store_error<T>(work: impl Future<Output = sql::Result<T>>) -> Result<T> {
    work.await.map_err(StoreError::new)
}

/// Each of these fails if the database does. An id may have spaces or quotes around it.
impl Inbox {
    /// The deliveries that match, newest first.
    pub async fn list(&self, filter: &Filter) -> Result<Vec<Entry>> {
        as_store_error(search::list(&self.0.store.database, filter)).await
    }

    /// What each endpoint holds, also those that nothing serves any more.
    pub async fn backlogs(&self) -> Result<Vec<Backlog>> {
        let count = "SELECT count(*) FROM {p}queue WHERE endpoint = name AND state";
        let size = "SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM {p}queue WHERE endpoint = name AND state";
        let select = Statement::new(format!(
            "SELECT name, ({count} < {DONE}), ({count} = {DEAD}), size, \
             (SELECT received_at FROM {{p}}deliveries WHERE seq = \
             (SELECT min(seq + 0) FROM {{p}}queue WHERE endpoint = name AND state < {DONE})), \
             ({size} < {DONE}) + ({size} = {DEAD}) FROM {{p}}endpoints ORDER BY name"
        ));
        let read = |row: &sql::Row| {
            let [pending, dead, size] = [1, 2, 3].map(|at| row.int(at).unsigned_abs());
            let oldest_pending = row.optional_int(4).map(system_time);
            let endpoint = row.text(0).unwrap_or_default().to_owned();
            let max_size = lock(&self.0.max_sizes).get(&endpoint).copied();
            let fill = max_size.map(|max_size| row.int(5) as f64 / max_size as f64);
            Backlog { endpoint, pending, oldest_pending, dead, size, fill }
        };
        Ok(self.read(select).await?.iter().map(read).collect())
    }

    /// The delivery with this id, with its request and its attempts.
    pub async fn show(&self, id: &str) -> Result<Option<Details>> {
        as_store_error(async {
            let mut tx = self.0.store.database.read().await?;
            let found = find(&mut tx, id, &format!("{}, head, body", Entry::COLUMNS)).await?;
            let select = Statement::new(
                "SELECT number, ended_at, error FROM {p}attempts WHERE seq = ? ORDER BY number",
            );
            let attempts = tx.run(select.bind(found.as_ref().map(|row| row.int(0)))).await?;
            tx.commit().await?;
            let Some(row) = found else { return Ok(None) };
            let request = row.bytes(11).zip(row.bytes(12));
            let request = request.and_then(|(head, body)| head::read(head, body.clone()));
            let attempts = attempts.iter().map(|row| Attempt {
                number: row.int(0).unsigned_abs(),
                ended_at: system_time(row.int(1)),
                error: row.text(2).map(str::to_owned),
            });
            Ok(Some(Details {
                entry: Entry::read(&row),
                request: request.ok_or("the delivery's row is damaged")?,
                attempts: attempts.collect(),
            }))
        })
        .await
    }

    /// Runs a delivery again, with all its waits anew, and says whether there is one with this id.
    ///
    /// **One that is done is handled a second time**, with its writes. One that waits for its next
    /// attempt gets that now. One that is running or behind another is left as it is.
    pub async fn retry(&self, id: &str) -> Result<bool> {
        as_store_error(async {
            let mut tx = self.0.store.database.write().await?;
            let found = find(&mut tx, id, "q.seq").await?.map(|row| row.int(0));
            requeue(&mut tx, found.as_slice()).await?;
            tx.commit().await.map(|()| found.is_some())
        })
        .await
    }

    /// Retries all dead letters of this endpoint, or of all endpoints, and counts them.
    pub async fn retry_dead(&self, endpoint: Option<&str>) -> Result<u64> {
        let mut count = 0;
        for backlog in self.backlogs().await? {
            // Counting first ends the loop, even if they die again as fast as they are retried.
            let is_chosen = endpoint.is_none_or(|name| name == backlog.endpoint);
            let mut left = if is_chosen { backlog.dead.cast_signed() } else { 0 };
            while left > 0 {
                count += as_store_error(self.retry_oldest(&backlog.endpoint, left.min(SWEEP_ROWS)))
                    .await?;
                left -= SWEEP_ROWS;
            }
        }
        Ok(count)
    }

    /// Deletes a delivery, and says whether there was one with this id. The sender's retries of it
    /// are still duplicates. It fails for a delivery that is being handled.
    pub async fn delete(&self, id: &str) -> Result<bool> {
        as_store_error(async {
            let mut tx = self.0.store.database.write().await?;
            let found = find(&mut tx, id, "q.seq, state, due").await?;
            if found.as_ref().is_some_and(|row| row.int(1) == RUNNING && row.int(2) > tx.now) {
                return Err("the delivery is being handled: delete it when that has ended".into());
            }
            let found = found.map(|row| row.int(0));
            queue::delete(&mut tx, found.as_slice()).await?;
            tx.commit().await?;
            self.0.store.database.purge_log().await.map(|()| found.is_some())
        })
        .await
    }

    async fn retry_oldest(&self, endpoint: &str, count: i64) -> sql::Result<u64> {
        let mut tx = self.0.store.database.write().await?;
        let select = Statement::new(format!(
            "SELECT seq FROM {{p}}queue WHERE endpoint = ? AND state = {DEAD} ORDER BY due, seq LIMIT ?"
        ));
        let dead = tx.run(select.bind(endpoint).bind(count)).await?;
        requeue(&mut tx, &dead.iter().map(|row| row.int(0)).collect::<Vec<_>>()).await?;
        tx.commit().await.map(|()| dead.len() as u64)
    }

    async fn read(&self, select: Statement) -> Result<Vec<sql::Row>> {
        as_store_error(self.0.store.database.select(select)).await
    }
}

async fn find(tx: &mut Transaction<'_>, id: &str, columns: &str) -> sql::Result<Option<sql::Row>> {
    let select = Statement::new(format!(
        "SELECT {columns} FROM {{p}}deliveries d CROSS JOIN {{p}}queue q WHERE id = ? AND q.seq = d.seq"
    ));
    Ok(tx.run(select.bind(search::parse_id(id))).await?.pop())
}

async fn requeue(tx: &mut Transaction<'_>, deliveries: &[i64]) -> sql::Result<()> {
    let update = Statement::new(format!(
        "UPDATE {{p}}queue SET due = ?, failures = 0, \
         state = CASE WHEN state = {READY} OR ordering_key IS NULL THEN {READY} ELSE {WAITING} END \
         WHERE seq IN (SELECT chosen FROM input) AND state NOT IN ({RUNNING}, {WAITING}) \
         RETURNING ordering_key"
    ));
    let rows = deliveries.iter().map(|seq| [(*seq).into()]);
    let requeued = tx.run(update.bind(tx.now).input(&["chosen"], rows)).await?;
    queue::release(tx, requeued.iter().filter_map(|row| row.id(0)).collect()).await
}
