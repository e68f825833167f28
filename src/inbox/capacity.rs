//! The limits on what an endpoint holds, as one batch of arrivals finds and changes them.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::queue;
use super::settings::Settings;
use super::sizes::{self, Sizes};
use crate::crypto::Id;
use crate::store::sql::{Result, SWEEP_ROWS, Statement, Transaction, row};

/// The copies of one delivery may be this many, and take this part of the endpoint's size.
const MAX_COPIES: usize = 100;
const COPIES_DIVISOR: i64 = 8;
/// The copies of all deliveries that are pending or dead may take this part.
const ALL_COPIES_DIVISOR: i64 = 4;
/// A process may fill this part of the room that is left before it looks again. So up to this many
/// replicas stay within the limit together.
const ALLOWANCE_DIVISOR: i64 = 8;
/// This part of the limit is freed beyond what a batch needs, so that the next need not wait.
const SPARE_DIVISOR: i64 = 256;

pub(super) const FULL: &str = "the endpoint's pending deliveries have reached its `max_size`";
pub(super) const DISK_FULL: &str = "the database's disk is nearly full";
const TOO_MANY_COPIES: &str = "too many flagged copies are pending or dead";

/// What flagged copies are counted by. Only the sender can sign an equal body at another time, so
/// such a one is not held against the copies that anyone could make.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Original {
    pub(super) id: Id,
    pub(super) signed_at: Option<i64>,
}

pub(super) struct Capacity {
    sizes: BTreeMap<String, Sizes>,
    /// The bytes that the disk still has room for.
    disk: i64,
    /// The flagged copies of each delivery, oldest first.
    copies: HashMap<Original, Vec<StoredCopy>>,
    to_delete: Vec<i64>,
}

struct StoredCopy {
    size: i64,
    /// Its `seq`, if it is done and so may make room.
    done: Option<i64>,
}

fn limit(endpoint: &Settings) -> i64 {
    endpoint.max_size.try_into().unwrap_or(i64::MAX)
}

impl Capacity {
    /// `coming` has the endpoint and size of each delivery that may be stored, and `copied` names
    /// the deliveries of which those are copies. Where they would not fit, old ones are deleted.
    pub(super) async fn load(
        tx: &mut Transaction<'_>,
        coming: Vec<(&Settings, i64)>,
        copied: Vec<Original>,
    ) -> Result<Self> {
        let mut wanted = HashMap::new();
        for (endpoint, size) in coming.into_iter().filter(|(it, size)| *size <= limit(it)) {
            wanted.entry(&*endpoint.name).or_insert((endpoint, 0)).1 += size;
        }
        let mut sizes = sizes::load(tx).await?;
        for (name, (endpoint, more)) in wanted {
            let held = sizes.entry(name.into()).or_default();
            if let excess @ 1.. = held.counted() + more - limit(endpoint) {
                let spare = (limit(endpoint) / SPARE_DIVISOR).min(4 << 20);
                held.all -= free(tx, name, excess + spare).await?;
            }
        }
        let disk =
            tx.database.disk().and_then(|disk| disk.room().try_into().ok()).unwrap_or(i64::MAX);
        Ok(Self { sizes, disk, copies: load_copies(tx, copied).await?, to_delete: Vec::new() })
    }

    fn held_by(&self, endpoint: &Settings) -> Sizes {
        self.sizes.get(&endpoint.name).copied().unwrap_or_default()
    }

    /// Says why a delivery of this size cannot be stored, if it cannot.
    pub(super) fn check(
        &mut self,
        endpoint: &Settings,
        size: i64,
        copy_of: Option<Original>,
    ) -> std::result::Result<(), &'static str> {
        let held = self.held_by(endpoint);
        if size > self.disk {
            return Err(DISK_FULL);
        } else if held.counted() + size > limit(endpoint) {
            return Err(FULL);
        }
        let Some(copies) = copy_of.map(|id| self.copies.entry(id).or_default()) else {
            return Ok(());
        };
        if held.copies + size > limit(endpoint) / ALL_COPIES_DIVISOR {
            return Err(TOO_MANY_COPIES);
        }
        while copies.len() >= MAX_COPIES
            || copies.iter().map(|it| it.size).sum::<i64>() + size
                > limit(endpoint) / COPIES_DIVISOR
        {
            let done = copies.iter().position(|copy| copy.done.is_some()).ok_or(TOO_MANY_COPIES)?;
            self.to_delete.extend(copies.remove(done).done);
        }
        Ok(())
    }

    pub(super) fn take(&mut self, endpoint: &Settings, size: i64, copy_of: Option<Original>) {
        self.disk -= size;
        let held = self.sizes.entry(endpoint.name.clone()).or_default();
        held.add(Sizes::of(size, false, copy_of.is_some()));
        if let Some(id) = copy_of {
            self.copies.entry(id).or_default().push(StoredCopy { size, done: None });
        }
    }

    pub(super) fn allowance(&self, endpoint: &Settings) -> i64 {
        (limit(endpoint) - self.held_by(endpoint).counted()) / ALLOWANCE_DIVISOR
    }

    /// The copies that are to be deleted, to make way for those that were taken.
    pub(super) fn old_copies(&self) -> &[i64] {
        &self.to_delete
    }
}

/// Deletes the endpoint's oldest deliveries that are done, until they make up `bytes` or there are
/// no more. It gives their size.
async fn free(tx: &mut Transaction<'_>, endpoint: &str, bytes: i64) -> Result<i64> {
    // After the limit was lowered, the rest is left to later batches, so that none takes long.
    const MOST_ROUNDS: usize = 100;
    let mut freed = 0;
    for _ in 0..MOST_ROUNDS {
        if freed >= bytes {
            break;
        }
        let count = ((bytes - freed) / 512 + 1).min(SWEEP_ROWS);
        let oldest = queue::oldest_done(tx, endpoint, i64::MAX, count).await?;
        let needed = oldest.into_iter().take_while(|row| {
            let is_needed = freed < bytes;
            freed += if is_needed { row.size } else { 0 };
            is_needed
        });
        match &*needed.map(|row| row.seq).collect::<Vec<_>>() {
            [] => break,
            needed => queue::delete(tx, needed).await?,
        }
    }
    Ok(freed)
}

async fn load_copies(
    tx: &mut Transaction<'_>,
    copied: Vec<Original>,
) -> Result<HashMap<Original, Vec<StoredCopy>>> {
    row! {
        struct Found { copy_of: Id, signed_at: Option<i64>, seq: i64, done: Option<i64>, unfinished: Option<i64> }
    }
    let select = Statement::new(
        "SELECT copy_of, signed_at, seq, (SELECT size FROM {p}finished f WHERE f.seq = d.seq) AS done, \
         (SELECT size FROM {p}queue q WHERE q.seq = d.seq) AS unfinished \
         FROM input CROSS JOIN {p}deliveries d WHERE copy_of = wanted AND coalesce(signed_at, 0) = signed",
    );
    let wanted = copied.into_iter().collect::<HashSet<_>>().into_iter();
    let wanted = wanted.map(|it| [it.id.into(), it.signed_at.unwrap_or(0).into()]);
    let mut rows: Vec<Found> = tx.fetch(select.input(&["wanted", "signed"], wanted)).await?;
    rows.sort_by_key(|row| row.seq);
    let mut copies = HashMap::<_, Vec<_>>::new();
    for Found { copy_of: id, signed_at, seq, done, unfinished } in rows {
        let copy = StoredCopy { size: done.or(unfinished).unwrap_or(0), done: done.map(|_| seq) };
        copies.entry(Original { id, signed_at }).or_default().push(copy);
    }
    Ok(copies)
}
