//! An operator's calls.

use super::changing::{self, Change};
use super::entry::{Backlog, Changes, Counts, Details, Entry, Page, PutAside, State};
use super::filter::Filter;
use super::handle::Inbox;
use super::search::Search;
use super::{actions, backlog, listing};
use crate::crypto::Id;
use crate::store::StoreError;
use crate::store::sql::{self, Database, Lane, SWEEP_ROWS, Statement, row, system_time};

type Result<T> = std::result::Result<T, StoreError>;

async fn as_store_error<T>(work: impl Future<Output = sql::Result<T>>) -> Result<T> {
    work.await.map_err(StoreError::new)
}

/// Each of these fails if the database does. An id may have spaces or quotes around it. Each change is
/// logged, here and on every replica.
impl Inbox {
    /// This inbox, with the name that the log gives for its changes.
    #[must_use]
    pub fn acting_as(&self, name: &str) -> Self {
        Self(self.0.clone(), Some(name.into()))
    }

    fn database(&self) -> &Database {
        &self.0.store.database
    }

    /// The deliveries that match, newest first.
    pub async fn list(&self, filter: &Filter) -> Result<Vec<Entry>> {
        Ok(self.page(filter).await?.entries)
    }

    /// The same with the cursor of the next page. It also fails for a cursor that no page gave.
    pub async fn page(&self, filter: &Filter) -> Result<Page> {
        as_store_error(async {
            row! { struct Cursor { id: Id } }
            let limit = filter.limit as usize;
            let found =
                Search::begin(self.database(), filter).await?.take(limit.saturating_add(1)).await?;
            let mut entries = Vec::new();
            for some in found[..limit.min(found.len())].chunks(SWEEP_ROWS as usize) {
                let mut tx = self.database().begin(Lane::Operator).await?;
                let rows = listing::load(&mut tx, some.iter().map(|it| it.seq)).await?;
                let listed = rows.into_iter().map(|row| row.into_entry(tx.now));
                entries
                    .extend(listed.filter(|it| filter.state.is_none_or(|state| state == it.state)));
                tx.commit().await?;
            }
            let next = match found.get(limit).and(limit.checked_sub(1)) {
                Some(last) => {
                    let select = Statement::new(
                        "SELECT id FROM {p}deliveries WHERE seq >= ? ORDER BY seq LIMIT 1",
                    );
                    let rows: Vec<Cursor> = self
                        .database()
                        .select(Lane::Operator, select.bind(found[last].seq))
                        .await?;
                    rows.first().map(|row| row.id.to_string())
                }
                None => None,
            };
            Ok(Page { entries, next })
        })
        .await
    }

    /// How many deliveries match.
    pub async fn count(&self, filter: &Filter) -> Result<Counts> {
        self.count_up_to(filter, usize::MAX).await
    }

    pub(crate) async fn count_up_to(&self, filter: &Filter, most: usize) -> Result<Counts> {
        as_store_error(async { Search::begin(self.database(), filter).await?.count(most).await })
            .await
    }

    /// What each endpoint holds, also those that nothing serves any more.
    pub async fn backlogs(&self) -> Result<Vec<Backlog>> {
        as_store_error(backlog::load(self.database(), &self.0.locals)).await
    }

    /// The delivery with this id, with its request and its attempts.
    pub async fn show(&self, id: &str) -> Result<Option<Details>> {
        as_store_error(async {
            let found = Search::begin(self.database(), &Filter::own_id(id)).await?.take(1).await?;
            let Some(found) = found.first() else { return Ok(None) };
            self.details(found.seq).await
        })
        .await
    }

    async fn details(&self, seq: i64) -> sql::Result<Option<Details>> {
        let mut tx = self.database().begin(Lane::Operator).await?;
        let details = listing::details(&mut tx, seq).await?;
        tx.commit().await.map(|()| details)
    }

    /// Runs the dead letters that match again, with all their waits anew, and makes the next attempt
    /// of pending deliveries now. Those that are running, held or behind another are left.
    ///
    /// It never runs one that is done, or a dead letter that [was overtaken](Entry::is_overtaken), so
    /// it is safe to call on what a stale list shows.
    pub async fn retry_all(&self, filter: &Filter) -> Result<Changes> {
        self.change(filter, Change::Retry).await
    }

    /// Retries all that match, and also runs unhandled deliveries and dead letters that were overtaken.
    /// **Those that are done are handled a second time**, with their writes.
    ///
    /// The finished ones start oldest first, at 100 a second, and each counts its
    /// [`replays`](super::Delivery::replays).
    pub async fn replay_all(&self, filter: &Filter) -> Result<Changes> {
        self.change(filter, Change::Replay).await
    }

    /// Deletes the deliveries that match, except those that are being handled, and erases them from an
    /// SQLite file. Refused requests that match, or are copies of one of them, go too. The sender's retries
    /// are still duplicates.
    pub async fn delete_all(&self, filter: &Filter) -> Result<Changes> {
        self.change(filter, Change::Delete).await
    }

    /// [Retries](Self::retry_all) one delivery, and says whether it is now pending.
    pub async fn retry(&self, id: &str) -> Result<bool> {
        self.run_one(id, Change::Retry).await
    }

    /// [Replays](Self::replay_all) one delivery, and says whether it is now pending.
    pub async fn replay(&self, id: &str) -> Result<bool> {
        self.run_one(id, Change::Replay).await
    }

    async fn run_one(&self, id: &str, change: Change) -> Result<bool> {
        let filter = Filter::own_id(id);
        Ok(self.change(&filter, change).await?.changed > 0
            || self.count(&filter).await?.pending > 0)
    }

    /// [Retries](Self::retry_all) the dead letters of this endpoint, or of all endpoints, and counts them.
    pub async fn retry_dead(&self, endpoint: Option<&str>) -> Result<u64> {
        let filter =
            endpoint.into_iter().fold(Filter::default().state(State::Dead), Filter::endpoint);
        Ok(self.retry_all(&filter).await?.changed)
    }

    /// [Deletes](Self::delete_all) one delivery, and says whether there was one with this id. It fails
    /// for a delivery that is being handled.
    pub async fn delete(&self, id: &str) -> Result<bool> {
        let changes = self.delete_all(&Filter::own_id(id)).await?;
        if changes.left > 0 {
            return Err(StoreError::new(
                "the delivery is being handled: delete it when that has ended",
            ));
        }
        Ok(changes.changed > 0)
    }

    async fn change(&self, filter: &Filter, change: Change) -> Result<Changes> {
        let mut changes = Changes::default();
        if change == Change::Delete {
            as_store_error(self.0.aside.flush()).await?;
        }
        let outcome = changing::apply(self.database(), filter, change, &mut changes).await;
        self.0.watcher.hurry();
        let action = match change {
            Change::Delete => Some(actions::DELETE),
            _ if changes.changed == 0 => None,
            Change::Retry => Some("retry"),
            Change::Replay => Some("replay"),
        };
        let record = async {
            let Some(action) = action else { return Ok(()) };
            let (tx, actor) = (self.database().write().await?, self.1.as_deref());
            self.0.actions.record(tx, actor, (action, changes.changed), filter.describe()).await
        };
        outcome.and(record.await).map(|()| changes).map_err(StoreError::new)
    }

    /// Starts no more of this endpoint's attempts, on any replica, until it is resumed. Deliveries are
    /// still acknowledged and kept, and use up no retries.
    pub async fn pause(&self, endpoint: &str) -> Result<()> {
        as_store_error(self.set_paused(endpoint, true)).await
    }

    /// Ends a [pause](Self::pause).
    pub async fn resume(&self, endpoint: &str) -> Result<()> {
        as_store_error(self.set_paused(endpoint, false)).await
    }

    async fn set_paused(&self, endpoint: &str, is_paused: bool) -> sql::Result<()> {
        let mut tx = self.database().write().await?;
        tx.lock([endpoint]).await?;
        let row = [endpoint.into(), is_paused.then_some(tx.now).into()];
        let since =
            if is_paused { "coalesce({p}controls.paused_at, excluded.paused_at)" } else { "NULL" };
        let insert = Statement::insert("controls", &["endpoint", "paused_at"], [row]);
        tx.run(insert.or_update("endpoint", &format!("paused_at = {since}"))).await?;
        let (action, selection) =
            (if is_paused { "pause" } else { "resume" }, format!("route={endpoint}"));
        self.0.actions.record(tx, self.1.as_deref(), (action, 0), selection).await?;
        self.0.watcher.hurry();
        Ok(())
    }

    /// The requests that are put aside because their signature did not match, newest first. They have
    /// no state or type of event to match.
    pub async fn put_aside(&self, filter: &Filter) -> Result<Vec<PutAside>> {
        row! { struct Named { endpoint: String, key_id: Option<String>, sender_id: Option<String>, received_at: i64 } }
        let Some(conditions) = changing::on_refused(self.database(), filter) else {
            return Ok(Vec::new());
        };
        let select =
            Statement::new("SELECT endpoint, key_id, sender_id, received_at FROM {p}refused WHERE");
        let select = select
            .then(conditions)
            .and(&format!("ORDER BY received_at DESC LIMIT {}", filter.limit));
        let rows = as_store_error(self.database().select(Lane::Operator, select)).await?;
        let read = |Named { endpoint, key_id, sender_id, received_at }| PutAside {
            endpoint,
            key_id,
            sender_id,
            received_at: system_time(received_at),
        };
        Ok(rows.into_iter().map(read).collect())
    }

    /// Checks all that is put aside again now, under the keys of this process's receivers, and counts
    /// the deliveries that come of it. The inbox also does so by itself, soon after the keys change.
    pub async fn recheck(&self) -> Result<u64> {
        as_store_error(async {
            self.0.aside.flush().await?;
            self.0.rechecker.sweep.check_all().await
        })
        .await
    }
}
