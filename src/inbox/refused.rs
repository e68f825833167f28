//! Puts requests aside whose signature did not match, in case it is our secret that is wrong.
//!
//! They are strangers' bytes. So they wait in a bounded buffer, are written at a bounded pace, and
//! have a small room of their own, in which the address that has the most gives way.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::crypto::Id;
use crate::store::sql::{Database, Number, Result, SWEEP_ROWS, Statement, Transaction, after, row};
use crate::sync::lock;

const ROOM: i64 = 64 << 20;
const BUFFER: i64 = ROOM / 2;
/// What a request counts as beside its bytes, which also bounds their number.
const OVERHEAD: i64 = 4 << 10;
const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);
/// One transaction writes about this much, and the next waits at least this long.
const BATCH: i64 = 1 << 20;
const PAUSE: Duration = Duration::from_millis(200);
/// The pause is also this many times as long as the transaction took.
const PAUSE_FACTOR: u32 = 30;

row! {
    #[derive(Clone)]
    pub(super) struct Refused {
        pub(super) id: Id,
        pub(super) endpoint: String,
        /// The id that was looked up for it, unless its credentials have that.
        pub(super) key_id: Option<String>,
        pub(super) sender_id: Option<String>,
        pub(super) peer: Option<String>,
        pub(super) received_at: i64,
        pub(super) head: Bytes,
        pub(super) body: Bytes,
    }
}

/// The extension of a request that is checked again, with the id of its row.
#[derive(Clone, Copy)]
pub(super) struct PutAsideAs(pub(super) Id);

/// Each client's items with their sizes, oldest first, and the sum of those sizes.
struct Shares<T> {
    clients: HashMap<Id, (VecDeque<(i64, T)>, i64)>,
    /// The clients, from the smallest sum to the largest.
    by_share: BTreeSet<(i64, [u8; 16])>,
    size: i64,
}

impl<T> Shares<T> {
    fn new() -> Self {
        Self { clients: HashMap::new(), by_share: BTreeSet::new(), size: 0 }
    }

    fn push(&mut self, client: Id, size: i64, item: T) {
        let (items, share) = self.clients.entry(client).or_default();
        items.push_back((size, item));
        self.by_share.remove(&(*share, *client.as_bytes()));
        (*share, self.size) = (*share + size, self.size + size);
        self.by_share.insert((*share, *client.as_bytes()));
    }

    fn pop(&mut self, client: Id) -> Option<(i64, T)> {
        let (items, share) = self.clients.get_mut(&client)?;
        let (size, item) = items.pop_front()?;
        self.by_share.remove(&(*share, *client.as_bytes()));
        (*share, self.size) = (*share - size, self.size - size);
        if items.is_empty() {
            self.clients.remove(&client);
        } else {
            self.by_share.insert((*share, *client.as_bytes()));
        }
        Some((size, item))
    }

    fn share_of(&self, client: Id) -> i64 {
        self.clients.get(&client).map_or(0, |(_, share)| *share)
    }

    fn largest(&self) -> Option<Id> {
        self.by_share.last().map(|(_, client)| Id::from_bytes(*client))
    }

    fn smallest(&self) -> Option<Id> {
        self.by_share.first().map(|(_, client)| Id::from_bytes(*client))
    }
}

pub(super) struct Aside {
    database: Arc<Database>,
    /// It is `None` while no task is writing.
    waiting: Mutex<Option<Shares<Refused>>>,
    /// It is held from taking a batch until that is committed.
    writing: tokio::sync::Mutex<()>,
    count: AtomicI64,
}

impl Aside {
    pub(super) fn new(database: Arc<Database>) -> Arc<Self> {
        Arc::new(Self {
            database,
            waiting: Mutex::new(None),
            writing: Default::default(),
            count: 0.into(),
        })
    }

    /// Takes the request that `make` gives, of about this size, unless its client has the most waiting
    /// and there is no room.
    pub(super) fn offer(self: &Arc<Self>, client: Id, size: usize, make: impl FnOnce() -> Refused) {
        let Ok(runtime) = Handle::try_current() else { return };
        if !self.make_room(client, size as i64 + OVERHEAD) {
            return;
        }
        let refused = make();
        let size = (refused.head.len() + refused.body.len()) as i64 + OVERHEAD;
        let mut waiting = lock(&self.waiting);
        if waiting.is_none() {
            runtime.spawn(self.clone().keep_writing());
        }
        waiting.get_or_insert_with(Shares::new).push(client, size, refused);
    }

    /// A time that is close to this one, and shows the order of requests within one millisecond.
    pub(super) fn next_time(&self, nanos: i64) -> i64 {
        nanos.saturating_add(self.count.fetch_add(1, SeqCst) % 1_000_000)
    }

    fn make_room(&self, client: Id, size: i64) -> bool {
        let mut waiting = lock(&self.waiting);
        while let Some(shares) = waiting.as_mut().filter(|it| it.size + size > BUFFER) {
            let own = shares.share_of(client) + size;
            match shares.largest().filter(|largest| shares.share_of(*largest) > own) {
                Some(largest) => drop(shares.pop(largest)),
                None => return false,
            }
        }
        size <= BUFFER
    }

    async fn keep_writing(self: Arc<Self>) {
        while lock(&self.waiting).take_if(|shares| shares.size == 0).is_none() {
            let began = Instant::now();
            // Real deliveries warn of the database's trouble.
            let _ = self.write_some().await;
            sleep((PAUSE_FACTOR * began.elapsed()).clamp(PAUSE, 25 * PAUSE)).await;
        }
    }

    /// Writes all that is waiting now.
    pub(super) async fn flush(&self) -> Result<()> {
        for _ in 0..=BUFFER / BATCH {
            if !self.write_some().await? {
                break;
            }
        }
        Ok(())
    }

    /// Says whether there was anything to write.
    async fn write_some(&self) -> Result<bool> {
        let _writing = self.writing.lock().await;
        if lock(&self.waiting).as_ref().is_none_or(|shares| shares.size == 0) {
            return Ok(false);
        }
        // They stay in the buffer while the database is down.
        let mut tx = self.database.write().await?;
        let batch = self.take_batch();
        if self.database.disk().is_none_or(|disk| disk.room() > ROOM.unsigned_abs()) {
            tx.run(insert(batch)).await?;
            trim(&mut tx).await?;
        } else {
            tracing::warn!(
                requests = batch.len(),
                "the disk is nearly full, so refused requests are not put aside"
            );
        }
        tx.commit().await.map(|()| true)
    }

    /// The clients that have the least go first.
    fn take_batch(&self) -> Vec<(Id, i64, Refused)> {
        let (mut waiting, mut batch, mut left) = (lock(&self.waiting), Vec::new(), BATCH);
        let Some(shares) = waiting.as_mut() else { return batch };
        while left > 0
            && let Some(client) = shares.smallest()
            && let Some((size, refused)) = shares.pop(client)
        {
            left -= size;
            batch.push((client, size, refused));
        }
        batch
    }
}

fn insert(batch: Vec<(Id, i64, Refused)>) -> Statement {
    let rows = batch.into_iter().map(|(client, size, it)| {
        let [key_id, sender_id, peer] =
            [it.key_id, it.sender_id, it.peer].map(|text| text.as_deref().into());
        let (endpoint, received_at) = ((&*it.endpoint).into(), it.received_at.into());
        [
            it.id.into(),
            endpoint,
            key_id,
            sender_id,
            client.into(),
            peer,
            received_at,
            size.into(),
            it.head.into(),
            it.body.into(),
        ]
    });
    let columns = &[
        "id",
        "endpoint",
        "key_id",
        "sender_id",
        "client",
        "peer",
        "received_at",
        "size",
        "head",
        "body",
    ];
    Statement::insert("refused", columns, rows)
}

/// If they are over their room, deletes the oldest of the clients that have the most.
async fn trim(tx: &mut Transaction<'_>) -> Result<()> {
    row! { struct Kept { id: Id, client: Id, size: i64 } }
    let sum =
        Statement::new("SELECT CAST(coalesce(sum(size), 0) AS BIGINT) AS number FROM {p}refused");
    if tx.fetch::<Number>(sum).await?.pop().is_none_or(|sum| sum.number <= ROOM) {
        return Ok(());
    }
    let (all, mut shares) =
        ("SELECT id, client, size FROM {p}refused ORDER BY received_at", Shares::new());
    for Kept { id, client, size } in tx.fetch(Statement::new(all)).await? {
        shares.push(client, size, id);
    }
    let mut gone = Vec::new();
    // A little more goes, so that the next few batches need not read them all again.
    while shares.size > ROOM - 4 * BATCH
        && let Some(largest) = shares.largest()
    {
        gone.extend(shares.pop(largest).map(|(_, id)| id));
    }
    tx.run(delete(gone)).await
}

pub(super) fn delete(ids: impl IntoIterator<Item = Id>) -> Statement {
    let delete = Statement::new("DELETE FROM {p}refused WHERE id IN (SELECT gone FROM input)");
    delete.input(&["gone"], ids.into_iter().map(|id| [id.into()]))
}

pub(super) fn delete_old(now: i64) -> Statement {
    let delete = format!(
        "DELETE FROM {{p}}refused WHERE id IN (SELECT id FROM {{p}}refused WHERE received_at < ? LIMIT {SWEEP_ROWS})"
    );
    Statement::new(delete).bind(now - after(0, KEPT_FOR))
}

/// Those of these rows that no replica has made a delivery of yet. It needs the store's lock.
pub(super) async fn still_there(
    tx: &mut Transaction<'_>,
    ids: impl IntoIterator<Item = Id>,
) -> Result<HashSet<Id>> {
    row! { struct Found { id: Id } }
    let select = Statement::new("SELECT id FROM input CROSS JOIN {p}refused WHERE id = wanted");
    let found: Vec<Found> =
        tx.fetch(select.input(&["wanted"], ids.into_iter().map(|id| [id.into()]))).await?;
    Ok(found.into_iter().map(|row| row.id).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_keep_their_order_through_pushes_and_pops() {
        let (mut random, mut shares) = (fastrand::Rng::with_seed(1), Shares::new());
        for _ in 0..2000 {
            let client = Id::from_bytes([random.u8(..20); 16]);
            match random.bool() {
                true => shares.push(client, random.i64(1..9), ()),
                false => drop(shares.pop(client)),
            }
            let sums = || shares.clients.values().map(|(_, share)| *share);
            let ends =
                [shares.smallest(), shares.largest()].map(|it| it.map(|id| shares.share_of(id)));
            assert_eq!(ends, [sums().min(), sums().max()]);
        }
    }
}
