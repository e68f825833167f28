//! The limits on what an endpoint holds, as one batch of arrivals finds and changes them.

use std::collections::{HashMap, HashSet};

use super::queue::{self, DONE};
use super::settings::Settings;
use crate::crypto::Id;
use crate::store::sql::{Result, SWEEP_ROWS, Statement, Transaction};

/// The copies of one delivery may be this many, and take this part of the endpoint's size.
const MAX_COPIES: usize = 100;
const COPIES_DIVISOR: i64 = 8;

const FULL: &str = "the endpoint's pending deliveries and dead letters have reached its `max_size`";
const TOO_MANY_COPIES: &str = "too many copies of this delivery are pending or dead";

/// What flagged copies are counted by. Only the sender can sign an equal body at another time, so
/// such a one is not held against the copies that anyone could make.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Original {
    pub(super) id: Id,
    pub(super) signed_at: Option<i64>,
}

pub(super) struct Capacity<'a> {
    /// Each endpoint's size when the batch began, and what the batch has added.
    held: HashMap<&'a str, i64>,
    added: HashMap<&'a str, i64>,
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

impl<'a> Capacity<'a> {
    /// `coming` has the endpoint and size of each delivery that may be stored, and `copied` names
    /// the deliveries of which those are copies. Where they would not fit, old ones are deleted.
    pub(super) async fn load(
        tx: &mut Transaction<'_>,
        coming: Vec<(&'a Settings, i64)>,
        copied: Vec<Original>,
    ) -> Result<Self> {
        let mut wanted = HashMap::new();
        for (endpoint, size) in coming.into_iter().filter(|(it, size)| *size <= limit(it)) {
            wanted.entry(&*endpoint.name).or_insert((endpoint, 0)).1 += size;
        }
        let select = Statement::new(
            "SELECT name, size FROM input CROSS JOIN {p}endpoints WHERE name = wanted",
        );
        let rows =
            tx.run(select.input(&["wanted"], wanted.keys().map(|it| [(*it).into()]))).await?;
        let mut held = HashMap::new();
        for (name, (endpoint, more)) in wanted {
            let size =
                rows.iter().find(|row| row.text(0) == Some(name)).map_or(0, |row| row.int(1));
            held.insert(name, size - free(tx, name, size + more - limit(endpoint)).await?);
        }
        let copies = load_copies(tx, copied).await?;
        Ok(Self { held, added: HashMap::new(), copies, to_delete: Vec::new() })
    }

    /// Says why a delivery of this size cannot be stored, if it cannot.
    pub(super) fn check(
        &mut self,
        endpoint: &Settings,
        size: i64,
        copy_of: Option<Original>,
    ) -> std::result::Result<(), &'static str> {
        let of = |sizes: &HashMap<&str, i64>| sizes.get(&*endpoint.name).copied().unwrap_or(0);
        if of(&self.held) + of(&self.added) + size > limit(endpoint) {
            return Err(FULL);
        }
        let Some(copies) = copy_of.map(|id| self.copies.entry(id).or_default()) else {
            return Ok(());
        };
        while copies.len() >= MAX_COPIES
            || copies.iter().map(|it| it.size).sum::<i64>() + size
                > limit(endpoint) / COPIES_DIVISOR
        {
            let done = copies.iter().position(|copy| copy.done.is_some()).ok_or(TOO_MANY_COPIES)?;
            self.to_delete.extend(copies.remove(done).done);
        }
        Ok(())
    }

    pub(super) fn take(&mut self, endpoint: &'a Settings, size: i64, copy_of: Option<Original>) {
        *self.added.entry(&endpoint.name).or_default() += size;
        if let Some(id) = copy_of {
            self.copies.entry(id).or_default().push(StoredCopy { size, done: None });
        }
    }

    /// The change to the endpoints' sizes, and the copies that are to be deleted after it.
    pub(super) fn changes(self) -> (Statement, Vec<i64>) {
        (queue::add_to_sizes(self.added), self.to_delete)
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
        let needed = oldest.into_iter().take_while(|(_, size)| {
            let is_needed = freed < bytes;
            freed += if is_needed { *size } else { 0 };
            is_needed
        });
        match &*needed.map(|(seq, _)| seq).collect::<Vec<_>>() {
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
    let select = Statement::new(
        "SELECT copy_of, q.seq, state, size, signed_at FROM input CROSS JOIN {p}deliveries d \
         CROSS JOIN {p}queue q WHERE copy_of = wanted AND coalesce(signed_at, 0) = signed AND q.seq = d.seq",
    );
    let wanted = copied.into_iter().collect::<HashSet<_>>().into_iter();
    let wanted = wanted.map(|it| [it.id.into(), it.signed_at.unwrap_or(0).into()]);
    let mut rows = tx.run(select.input(&["wanted", "signed"], wanted)).await?;
    rows.sort_by_key(|row| row.int(1));
    let mut copies = HashMap::<_, Vec<_>>::new();
    for (id, row) in rows.iter().filter_map(|row| Some((row.id(0)?, row))) {
        let done = (row.int(2) == DONE).then_some(row.int(1));
        let original = Original { id, signed_at: row.optional_int(4) };
        copies.entry(original).or_default().push(StoredCopy { size: row.int(3), done });
    }
    Ok(copies)
}
