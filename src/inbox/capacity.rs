//! The limits on what an endpoint holds, as one batch of arrivals finds and changes them.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::insert::NewDelivery;
use super::queue::{self, Kept};
use super::settings::Settings;
use super::sizes::{self, Sizes};
use super::stage::Stage;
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
const KEY_FULL: &str =
    "the key's pending deliveries take as much of `max_size` as is left for all others";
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
    /// The pending bytes of the batch's keys, by endpoint and key, where those could matter.
    keys: HashMap<(String, String), i64>,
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
    /// `coming` has each delivery that may be stored, and `copied` names the deliveries of which those
    /// are copies. Where they would not fit, old ones are deleted.
    pub(super) async fn load(
        tx: &mut Transaction<'_>,
        mut coming: Vec<&NewDelivery>,
        copied: Vec<Original>,
    ) -> Result<Self> {
        coming.retain(|it| it.size() <= limit(&it.endpoint));
        let mut wanted = HashMap::new();
        for it in &coming {
            wanted.entry(&*it.endpoint.name).or_insert((&*it.endpoint, 0)).1 += it.size();
        }
        let (mut sizes, mut keys) = (sizes::load(tx).await?, HashMap::new());
        for (name, (endpoint, more)) in wanted {
            let held = sizes.entry(name.into()).or_default();
            if endpoint.has_many_keys && 2 * (held.pending() + more) > limit(endpoint) {
                let own = coming.iter().filter(|it| it.endpoint.name == name);
                keys.extend(
                    load_keys(tx, name, own.map(|it| it.verified.key_id()).collect()).await?,
                );
            }
            if let excess @ 1.. = held.counted() + more - limit(endpoint) {
                let spare = (limit(endpoint) / SPARE_DIVISOR).min(4 << 20);
                held.add(Sizes::of(-free(tx, name, excess + spare).await?, Stage::Done, false));
            }
        }
        let disk =
            tx.database.disk().and_then(|disk| disk.room().try_into().ok()).unwrap_or(i64::MAX);
        Ok(Self {
            sizes,
            keys,
            disk,
            copies: load_copies(tx, copied).await?,
            to_delete: Vec::new(),
        })
    }

    fn held_by(&self, endpoint: &Settings) -> Sizes {
        self.sizes.get(&endpoint.name).copied().unwrap_or_default()
    }

    /// Says why the delivery cannot be stored, if it cannot.
    pub(super) fn check(
        &mut self,
        delivery: &NewDelivery,
        copy_of: Option<Original>,
    ) -> std::result::Result<(), &'static str> {
        let (endpoint, size) = (&*delivery.endpoint, delivery.size());
        let (held, of_key) = (self.held_by(endpoint), self.keys.get(&key_of(delivery)).copied());
        if size > self.disk {
            return Err(DISK_FULL);
        } else if of_key.is_some_and(|own| own > 0 && own + size > limit(endpoint) - held.pending())
        {
            // So one key takes half at most, two a third each, and a newcomer always finds room.
            return Err(KEY_FULL);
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

    pub(super) fn take(&mut self, delivery: &NewDelivery, copy_of: Option<Original>) {
        let size = delivery.size();
        self.disk -= size;
        self.keys.entry(key_of(delivery)).and_modify(|own| *own += size);
        let held = self.sizes.entry(delivery.endpoint.name.clone()).or_default();
        held.add(Sizes::of(size, Stage::New, copy_of.is_some()));
        if let Some(id) = copy_of {
            self.copies.entry(id).or_default().push(StoredCopy { size, done: None });
        }
    }

    pub(super) fn allowance(&self, endpoint: &Settings) -> i64 {
        let held = self.held_by(endpoint);
        // No key can be over its share while less than half of the endpoint is pending.
        let taken = held.counted().max(if endpoint.has_many_keys { 2 * held.pending() } else { 0 });
        (limit(endpoint) - taken) / ALLOWANCE_DIVISOR
    }

    /// The copies that are to be deleted, to make way for those that were taken.
    pub(super) fn old_copies(&self) -> &[i64] {
        &self.to_delete
    }
}

fn key_of(delivery: &NewDelivery) -> (String, String) {
    (delivery.endpoint.name.clone(), delivery.verified.key_id().to_owned())
}

row! { struct OfKey { key_id: String, size: i64 } }

async fn load_keys(
    tx: &mut Transaction<'_>,
    endpoint: &str,
    key_ids: HashSet<&str>,
) -> Result<impl Iterator<Item = ((String, String), i64)> + use<>> {
    sizes::add_up(tx).await?;
    let select = Statement::new(
        "SELECT wanted AS key_id, coalesce((SELECT pending_size FROM {p}key_sizes \
         WHERE endpoint = ? AND key_id = wanted), 0) AS size FROM input",
    );
    let select =
        select.bind(endpoint).input(&["wanted"], key_ids.into_iter().map(|id| [id.into()]));
    let (rows, endpoint) = (tx.fetch::<OfKey>(select).await?, endpoint.to_owned());
    Ok(rows.into_iter().map(move |row| ((endpoint.clone(), row.key_id), row.size)))
}

/// Deletes deliveries that are done, until they make up `bytes` or there are no more, and gives their
/// size. They are the oldest of the key that keeps the most, so no key loses its history to another's.
async fn free(tx: &mut Transaction<'_>, endpoint: &str, bytes: i64) -> Result<i64> {
    // After the limit was lowered, the rest is left to later batches, so that none takes long.
    const MOST_ROUNDS: usize = 100;
    sizes::add_up(tx).await?;
    let largest = Statement::new(format!(
        "SELECT key_id, done_size AS size FROM {{p}}key_sizes WHERE endpoint = ? AND done_size > 0 \
         ORDER BY done_size DESC LIMIT {MOST_ROUNDS}"
    ));
    let (mut keys, mut freed) = (tx.fetch::<OfKey>(largest.bind(endpoint)).await?, 0);
    for _ in 0..MOST_ROUNDS {
        let Some(key) =
            keys.iter_mut().filter(|key| key.size > 0 && freed < bytes).max_by_key(|key| key.size)
        else {
            break;
        };
        let goal = freed + (bytes - freed).min(key.size / 4 + 1);
        let oldest = Statement::new(
            "SELECT seq, size FROM {p}finished WHERE key_id = ? AND endpoint || '' = ? ORDER BY seq LIMIT ?",
        );
        let count = ((goal - freed) / 512 + 1).min(SWEEP_ROWS);
        let oldest: Vec<Kept> =
            tx.fetch(oldest.bind(&*key.key_id).bind(endpoint).bind(count)).await?;
        let mut needed = Vec::new();
        for row in oldest {
            if freed < goal {
                (freed, key.size) = (freed + row.size, key.size - row.size);
                needed.push(row.seq);
            }
        }
        if needed.is_empty() {
            key.size = 0;
        }
        queue::delete(tx, &needed).await?;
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
