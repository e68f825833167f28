//! The tables `records` and `shares`. A share counts one owner's rows, expired ones included.

use std::collections::HashMap;
use std::num::NonZeroU32;

use bytes::Bytes;

use super::database::Transaction;
use super::driver::Result;
use super::statement::{Row, Statement, Value};
use super::sweeper::SWEEP_ROWS;
use crate::crypto::Id;
use crate::store::rules::{Record, State};

const DONE: i64 = 0;
const LEASED: i64 = 1;
const RELEASED: i64 = 2;
const COUNTER: i64 = 3;

/// A record with the owner whose share it counts against.
#[derive(Clone, Copy)]
pub(super) struct Owned {
    pub(super) owner: Id,
    pub(super) record: Record,
}

/// The greatest time stands for "never", in a column as in a record.
fn time_column(time: u64) -> Value {
    i64::try_from(time).unwrap_or(i64::MAX).into()
}

fn time_from(column: i64) -> u64 {
    if column == i64::MAX { u64::MAX } else { column.try_into().unwrap_or(0) }
}

/// The records with these names, and these owners' shares. They are read in one round trip.
pub(super) async fn load(
    tx: &mut Transaction<'_>,
    names: Vec<Id>,
    owners: Vec<Id>,
) -> Result<(HashMap<Id, Owned>, HashMap<Id, i64>)> {
    let select = Statement::new(
        "SELECT id, owner, state, number, leased_until, body, expires, needed_until \
         FROM input CROSS JOIN {p}records WHERE id = record UNION ALL \
         SELECT NULL, owner, 0, held, 0, NULL, 0, 0 \
         FROM input CROSS JOIN {p}shares WHERE owner = share AND share IS NOT NULL",
    );
    let count = names.len().max(owners.len());
    let wanted = (0..count).map(|at| [&names, &owners].map(|ids| ids.get(at).copied().into()));
    let rows = tx.run(select.input(&["record", "share"], wanted)).await?;
    let shares = rows.iter().filter(|row| row.id(0).is_none());
    let shares = shares.filter_map(|row| Some((row.id(1)?, row.int(3))));
    Ok((rows.iter().filter_map(read).collect(), shares.collect()))
}

/// Whether any owner but these has ever had a share.
pub(super) async fn has_other_owner(tx: &mut Transaction<'_>, owners: [Id; 3]) -> Result<bool> {
    let select = Statement::new("SELECT held FROM {p}shares WHERE owner NOT IN (?, ?, ?) LIMIT 1");
    Ok(!tx.run(owners.into_iter().fold(select, Statement::bind)).await?.is_empty())
}

fn read(row: &Row) -> Option<(Id, Owned)> {
    let (number, time) = (row.int(3).cast_unsigned(), |column| time_from(row.int(column)));
    let state = match row.int(2) {
        LEASED => State::Leased { token: number, until: time(4) },
        RELEASED => State::Released,
        COUNTER => State::Counter(number),
        _ => State::Done,
    };
    let record = Record { needed_until: time(7), ..Record::new(state, time(6)) };
    let record = read_binding(record, row.bytes(5).map_or(&[], |bytes| bytes));
    Some((row.id(0)?, Owned { owner: row.id(1)?, record }))
}

const HAS_OTHER_VARIANTS: u8 = 1;
const MAY_BE_COPY: u8 = 2;

/// The column `body` has the body's 16 bytes if the record is bound to one. A variant's four bytes
/// and a byte of flags follow, unless all five would be zero.
fn binding(record: &Record) -> Value {
    let flags = (u8::from(record.has_other_variants) * HAS_OTHER_VARIANTS)
        | (u8::from(record.may_be_copy) * MAY_BE_COPY);
    let mut bytes = record.body.map_or(Vec::new(), |body| body.as_bytes().to_vec());
    if record.variant.is_some() || flags != 0 {
        bytes.extend(record.variant.map_or(0, NonZeroU32::get).to_be_bytes());
        bytes.push(flags);
    }
    Value::Bytes((!bytes.is_empty()).then(|| Bytes::from(bytes)))
}

fn read_binding(mut record: Record, mut bytes: &[u8]) -> Record {
    if let Some((body, rest)) = bytes.split_first_chunk() {
        (record.body, bytes) = (Some(Id::from_bytes(*body)), rest);
    }
    if let Some((tag, [flags])) = bytes.split_first_chunk() {
        record.variant = NonZeroU32::new(u32::from_be_bytes(*tag));
        record.has_other_variants = flags & HAS_OTHER_VARIANTS != 0;
        record.may_be_copy = flags & MAY_BE_COPY != 0;
    }
    record
}

const COLUMNS: &[&str; 9] = &[
    "id",
    "owner",
    "state",
    "number",
    "leased_until",
    "body",
    "expires",
    "needed_until",
    "dispensable_from",
];

pub(super) fn insert(rows: Vec<(Id, Owned)>) -> Statement {
    let rows = rows.into_iter().map(|(id, Owned { owner, record })| {
        let (state, number, leased_until) = match record.state {
            State::Done => (DONE, 0, 0),
            State::Leased { token, until } => (LEASED, token, until),
            State::Released => (RELEASED, 0, 0),
            State::Counter(number) => (COUNTER, number, 0),
        };
        [
            id.into(),
            owner.into(),
            state.into(),
            number.cast_signed().into(),
            time_column(leased_until),
            binding(&record),
            time_column(record.expires),
            time_column(record.needed_until),
            time_column(record.dispensable_from()),
        ]
    });
    Statement::insert("records", COLUMNS, rows)
}

pub(super) fn replace(rows: Vec<(Id, Owned)>) -> Statement {
    let changes: Vec<_> = COLUMNS[1..].iter().map(|it| format!("{it} = excluded.{it}")).collect();
    insert(rows).or_update("id", &changes.join(", "))
}

pub(super) fn delete(ids: Vec<Id>) -> Statement {
    let delete = Statement::new("DELETE FROM {p}records WHERE id IN (SELECT gone FROM input)");
    delete.input(&["gone"], ids.into_iter().map(|id| [id.into()]))
}

/// Deletes up to `count` of the owner's oldest rows that stop no replay at `now`. It gives the name
/// and the expiry of each.
pub(super) async fn drop_oldest(
    tx: &mut Transaction<'_>,
    owner: Id,
    now: u64,
    count: i64,
) -> Result<Vec<(Id, u64)>> {
    let delete = Statement::new(
        "DELETE FROM {p}records WHERE id IN (SELECT id FROM {p}records \
         WHERE owner = ? AND dispensable_from <= ? ORDER BY dispensable_from LIMIT ?) \
         RETURNING id, expires",
    );
    let rows = tx.run(delete.bind(owner).bind(time_column(now)).bind(count)).await?;
    Ok(rows.iter().filter_map(|row| Some((row.id(0)?, time_from(row.int(1))))).collect())
}

/// Deletes some of the rows that have expired at `now`. It gives the owner and the expiry of each.
pub(super) async fn drop_expired(tx: &mut Transaction<'_>, now: u64) -> Result<Vec<(Id, u64)>> {
    let delete = Statement::new(
        "DELETE FROM {p}records WHERE id IN \
         (SELECT id FROM {p}records WHERE expires <= ? ORDER BY expires LIMIT ?) \
         RETURNING owner, expires",
    );
    let rows = tx.run(delete.bind(time_column(now)).bind(SWEEP_ROWS)).await?;
    Ok(rows.iter().filter_map(|row| Some((row.id(0)?, time_from(row.int(1))))).collect())
}

pub(super) fn add_to_shares(changes: HashMap<Id, i64>) -> Statement {
    let changes = changes.into_iter().filter(|(_, change)| *change != 0);
    let rows = changes.map(|(owner, change)| [owner.into(), change.into()]);
    let insert = Statement::insert("shares", &["owner", "held"], rows);
    insert.or_update("owner", "held = {p}shares.held + excluded.held")
}
