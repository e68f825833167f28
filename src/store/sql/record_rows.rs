//! The tables `records` and `shares`. A share counts one owner's rows, expired ones included.
//!
//! A delivery in an inbox has a row in `receipts` in place of a record, which is read here too.

use std::collections::HashMap;
use std::num::NonZeroU32;

use bytes::Bytes;

use super::database::Transaction;
use super::driver::Result;
use super::row::{Column, Number, row};
use super::statement::{Statement, Value};
use super::sweeper::SWEEP_ROWS;
use crate::crypto::Id;
use crate::store::rules::{Record, State};
use crate::store::{Claim, ClaimKind};

/// What a row is. The first four numbers are stored.
#[derive(Clone, Copy)]
enum Kind {
    Done = 0,
    Leased = 1,
    Released = 2,
    Counter = 3,
    Share = 4,
    Receipt = 5,
}

impl Column for Kind {
    fn read(value: Value) -> Option<Self> {
        let all =
            [Self::Done, Self::Leased, Self::Released, Self::Counter, Self::Share, Self::Receipt];
        all.get(usize::try_from(i64::read(value)?).ok()?).copied()
    }
}

row! {
    /// For a receipt, `number` is its delivery's, `leased_until` is 1 while that is in the queue, and
    /// `expires` is 0 if it was forgotten.
    struct Found {
        id: Id,
        owner: Id,
        state: Kind,
        number: i64,
        leased_until: i64,
        body: Option<Bytes>,
        expires: i64,
        needed_until: i64,
    }
}

row! {
    /// A record that was deleted.
    pub(super) struct Dropped { pub(super) id: Id, pub(super) owner: Id, expires: i64 }
}

impl Dropped {
    pub(super) fn expires(&self) -> u64 {
        time_from(self.expires)
    }
}

/// An inbox's record of a delivery.
#[derive(Clone, Copy)]
pub(crate) struct Receipt {
    /// The delivery's number. The delivery may have been deleted since.
    pub(crate) seq: i64,
    /// The delivery is pending or dead.
    pub(crate) is_unfinished: bool,
    pub(super) record: Record,
}

#[derive(Default)]
pub(super) struct Loaded {
    pub(super) records: HashMap<Id, Owned>,
    pub(super) shares: HashMap<Id, i64>,
    pub(super) receipts: HashMap<Id, Receipt>,
}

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

/// The records and receipts with these names, and these owners' shares, in one round trip.
pub(super) async fn load(
    tx: &mut Transaction<'_>,
    records: Vec<Id>,
    owners: Vec<Id>,
    receipts: Vec<Id>,
) -> Result<Loaded> {
    let mut sql = format!(
        "SELECT id, owner, state, number, leased_until, body, expires, needed_until \
         FROM input CROSS JOIN {{p}}records WHERE id = record UNION ALL \
         SELECT owner, owner, {}, held, 0, NULL, 0, 0 \
         FROM input CROSS JOIN {{p}}shares WHERE owner = share AND share IS NOT NULL",
        Kind::Share as i64
    );
    if !receipts.is_empty() {
        // A receipt lasts for as long as its delivery is kept, whatever the time.
        sql += &format!(
            " UNION ALL SELECT id, id, {}, seq, (SELECT count(*) FROM {{p}}queue q WHERE q.seq = r.seq), \
             binding, CASE WHEN forgotten = 1 THEN 0 \
             WHEN (SELECT count(*) FROM {{p}}deliveries d WHERE d.seq = r.seq) = 1 THEN {} ELSE expires END, 0 \
             FROM input CROSS JOIN {{p}}receipts r WHERE id = receipt",
            Kind::Receipt as i64,
            i64::MAX
        );
    }
    let lists = [&records, &owners, &receipts];
    let count = lists.iter().map(|ids| ids.len()).max().unwrap_or(0);
    let wanted = (0..count).map(|at| lists.map(|ids| ids.get(at).copied().into()));
    let select = Statement::new(sql).input(&["record", "share", "receipt"], wanted);
    let mut loaded = Loaded::default();
    for row in tx.fetch::<Found>(select).await? {
        let (id, owner, record) = (row.id, row.owner, row.record());
        match row.state {
            Kind::Share => drop(loaded.shares.insert(owner, row.number)),
            Kind::Receipt => {
                let (seq, is_unfinished) = (row.number, row.leased_until > 0);
                loaded.receipts.insert(id, Receipt { seq, is_unfinished, record });
            }
            _ => drop(loaded.records.insert(id, Owned { owner, record })),
        }
    }
    Ok(loaded)
}

/// Whether any owner but these has ever had a share, or an inbox has had a delivery.
pub(super) async fn has_other_owner(tx: &mut Transaction<'_>, owners: [Id; 3]) -> Result<bool> {
    let select = Statement::new(
        "SELECT held AS number FROM {p}shares WHERE owner NOT IN (?, ?, ?) \
         UNION ALL SELECT seq FROM {p}receipts LIMIT 1",
    );
    Ok(!tx.fetch::<Number>(owners.into_iter().fold(select, Statement::bind)).await?.is_empty())
}

impl Found {
    fn record(&self) -> Record {
        let number = self.number.cast_unsigned();
        let state = match self.state {
            Kind::Leased => State::Leased { token: number, until: time_from(self.leased_until) },
            Kind::Released => State::Released,
            Kind::Counter => State::Counter(number),
            Kind::Done | Kind::Share | Kind::Receipt => State::Done,
        };
        let needed_until = time_from(self.needed_until);
        let record = Record { needed_until, ..Record::new(state, time_from(self.expires)) };
        read_binding(record, self.body.as_deref().unwrap_or_default())
    }
}

const HAS_OTHER_VARIANTS: u8 = 1;
const MAY_BE_COPY: u8 = 2;

/// The column `body` has the body's 16 bytes if the record is bound to one. A variant's four bytes
/// and a byte of flags follow, unless all five would be zero.
fn encode(body: Option<Id>, variant: Option<NonZeroU32>, flags: u8) -> Value {
    let mut bytes = body.map_or(Vec::new(), |body| body.as_bytes().to_vec());
    if variant.is_some() || flags != 0 {
        bytes.extend(variant.map_or(0, NonZeroU32::get).to_be_bytes());
        bytes.push(flags);
    }
    Value::Bytes((!bytes.is_empty()).then(|| Bytes::from(bytes)))
}

/// What a receipt keeps of the claim that made it.
pub(crate) fn binding(claim: &Claim) -> Value {
    let ClaimKind::Lease { body, variant, .. } = claim.kind else { return Value::Bytes(None) };
    encode(body, variant.map(|variant| variant.tag), 0)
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
            State::Done => (Kind::Done, 0, 0),
            State::Leased { token, until } => (Kind::Leased, token, until),
            State::Released => (Kind::Released, 0, 0),
            State::Counter(number) => (Kind::Counter, number, 0),
        };
        let flags = (u8::from(record.has_other_variants) * HAS_OTHER_VARIANTS)
            | (u8::from(record.may_be_copy) * MAY_BE_COPY);
        [
            id.into(),
            owner.into(),
            (state as i64).into(),
            number.cast_signed().into(),
            time_column(leased_until),
            encode(record.body, record.variant, flags),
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

/// The rows stay, because deliveries are found through them.
pub(super) fn forget_receipts(ids: Vec<Id>) -> Statement {
    let update = "UPDATE {p}receipts SET forgotten = 1 WHERE id IN (SELECT gone FROM input)";
    Statement::new(update).input(&["gone"], ids.into_iter().map(|id| [id.into()]))
}

/// Deletes up to `count` of the owner's oldest rows that stop no replay at `now`.
pub(super) async fn drop_oldest(
    tx: &mut Transaction<'_>,
    owner: Id,
    now: u64,
    count: i64,
) -> Result<Vec<Dropped>> {
    let delete = Statement::new(
        "DELETE FROM {p}records WHERE id IN (SELECT id FROM {p}records \
         WHERE owner = ? AND dispensable_from <= ? ORDER BY dispensable_from LIMIT ?) \
         RETURNING id, owner, expires",
    );
    tx.fetch(delete.bind(owner).bind(time_column(now)).bind(count)).await
}

/// Deletes some of the rows that have expired at `now`.
pub(super) async fn drop_expired(tx: &mut Transaction<'_>, now: u64) -> Result<Vec<Dropped>> {
    let delete = Statement::new(
        "DELETE FROM {p}records WHERE id IN \
         (SELECT id FROM {p}records WHERE expires <= ? ORDER BY expires LIMIT ?) \
         RETURNING id, owner, expires",
    );
    tx.fetch(delete.bind(time_column(now)).bind(SWEEP_ROWS)).await
}

pub(super) fn add_to_shares(changes: HashMap<Id, i64>) -> Statement {
    let changes = changes.into_iter().filter(|(_, change)| *change != 0);
    let rows = changes.map(|(owner, change)| [owner.into(), change.into()]);
    let insert = Statement::insert("shares", &["owner", "held"], rows);
    insert.or_update("owner", "held = {p}shares.held + excluded.held")
}
