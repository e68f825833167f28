//! The rows of a new delivery, and the batch that stores deliveries with no lock.
//!
//! A receipt's id is unique, so inserting it settles which of two copies is the first. Any delivery
//! for which that is not enough is left to `checking`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;

use super::settings::Settings;
use super::sizes::{SizeChanges, Sizes};
use super::stage::Stage;
use crate::crypto::Id;
use crate::store::sql::{
    COMPLETE_SINCE, Job, Lane, Number, Result, Statement, Transaction, after, binding, row,
};
use crate::store::{Charge, Claim};
use crate::sync::lock;
use crate::{Verified, clock};

/// About what a delivery's rows and their index entries take besides its head and body.
const OVERHEAD: usize = 512;

pub(super) struct NewDelivery {
    pub(super) endpoint: Arc<Settings>,
    pub(super) landmark: Arc<Mutex<Landmark>>,
    /// Its id, where its claim's name would not tell it from another event.
    pub(super) random_id: Id,
    pub(super) claim: Claim,
    /// How long its receipt is kept.
    pub(super) remembered: Duration,
    pub(super) copies_are_events: bool,
    pub(super) charge: Option<Charge>,
    pub(super) ordering_key: Option<Id>,
    pub(super) verified: Verified,
    pub(super) signed_at: Option<i64>,
    pub(super) sender_id: Option<String>,
    pub(super) event: Option<String>,
    pub(super) trace: Option<String>,
    /// The id of the refused request that it comes from, if it passed only at a second check.
    pub(super) put_aside_as: Option<Id>,
    pub(super) peer: Option<IpAddr>,
    pub(super) head: Bytes,
    pub(super) body: Bytes,
}

/// How this process tells that the database is still the one that it knew, and has not gone back.
#[derive(Clone, Copy, Default)]
pub(super) struct Landmark {
    /// The number of the tables' home, when that was last checked.
    pub(super) home: u64,
    /// The last receipt that this process has committed, and when that expires.
    pub(super) receipt: Option<(Id, i64)>,
}

impl Landmark {
    pub(super) fn receipt_at(self, now: i64) -> Option<Id> {
        self.receipt.filter(|(_, expires)| *expires > now).map(|(id, _)| id)
    }
}

/// A delivery that was stored.
#[derive(Clone, Copy)]
pub(super) struct Stored {
    pub(super) receipt: (Id, i64),
    pub(super) at: i64,
}

impl NewDelivery {
    pub(super) fn size(&self) -> i64 {
        (self.head.len() + self.body.len() + self.verified.claims().map_or(0, str::len) + OVERHEAD)
            as i64
    }

    /// How many ordinary jobs it counts as in a batch.
    pub(super) fn weight(&self) -> usize {
        1 + self.body.len() / (32 << 10)
    }

    /// Whether nothing but its names and the endpoint's size could keep it out.
    pub(super) fn is_plain(&self) -> bool {
        self.charge.is_none()
            && self.put_aside_as.is_none()
            && self.verified.first_copy().is_none()
            && self.claim.former_ids.len() <= 2
    }

    pub(super) fn expires(&self, now: i64) -> i64 {
        after(now, self.remembered)
    }
}

/// A delivery that is to be stored.
pub(super) struct Accepted<'a> {
    pub(super) delivery: &'a NewDelivery,
    pub(super) id: Id,
    pub(super) copy_of: Option<Id>,
    /// It counts against the limits on copies.
    pub(super) is_copy: bool,
}

/// A plain delivery that is taken for the first of its name.
pub(super) struct Unchecked(pub(super) Arc<NewDelivery>);

impl Job for Unchecked {
    /// It is `None` for a delivery that needs checking.
    type Output = Option<Stored>;

    const LANE: Lane = Lane::Arrivals;

    fn weight(&self) -> usize {
        self.0.weight()
    }

    async fn run(jobs: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Option<Stored>>> {
        let landmark = jobs.first().map(|job| *lock(&job.0.landmark)).unwrap_or_default();
        if landmark.home != tx.home().number {
            return Ok(vec![None; jobs.len()]);
        }
        let accepted: Vec<_> = jobs.iter().map(|job| accept_first(&job.0)).collect();
        store(tx, &accepted, Some(landmark)).await
    }
}

fn accept_first(delivery: &NewDelivery) -> Accepted<'_> {
    Accepted { delivery, id: delivery.claim.id, copy_of: None, is_copy: false }
}

/// Stores each delivery whose id has no receipt yet. With a landmark, it also leaves out any that
/// the store's records, or a loss of them, may have something to say about.
pub(super) async fn store(
    tx: &mut Transaction<'_>,
    accepted: &[Accepted<'_>],
    unchecked: Option<Landmark>,
) -> Result<Vec<Option<Stored>>> {
    let (now, mut numbers) = (tx.now, insert_receipts(tx, accepted, unchecked).await?);
    // Of two with one id, the first has made the receipt.
    let numbers: Vec<_> = accepted.iter().map(|it| numbers.remove(&it.id)).collect();
    let numbered: Vec<_> =
        numbers.iter().zip(accepted).filter_map(|(seq, it)| Some(((*seq)?, it))).collect();
    let mut sizes = SizeChanges::default();
    for (_, Accepted { delivery, is_copy, .. }) in &numbered {
        let size = Sizes::of(delivery.size(), Stage::New, *is_copy);
        sizes.add(&delivery.endpoint.name, delivery.verified.key_id(), size);
    }
    tx.change([requests(&numbered, now), queue_rows(&numbered, now), sizes.statement()]).await?;
    let stored = |it: &Accepted<'_>| Stored { receipt: (it.id, it.delivery.expires(now)), at: now };
    Ok(numbers.iter().zip(accepted).map(|(seq, it)| seq.map(|_| stored(it))).collect())
}

/// Gives the number of each delivery that got a receipt. The numbers rise in the order of arrival.
async fn insert_receipts(
    tx: &mut Transaction<'_>,
    accepted: &[Accepted<'_>],
    unchecked: Option<Landmark>,
) -> Result<HashMap<Id, i64>> {
    row! { struct Numbered { id: Id, seq: i64 } }
    let (now, mut last) = (tx.now, 0);
    // PostgreSQL numbers the rows itself.
    let (seq, next) =
        if tx.database.dialect().has_one_writer { (", seq", ", next") } else { ("", "") };
    if !seq.is_empty() && !accepted.is_empty() {
        let update = Statement::new("UPDATE {p}sequence SET number = number + ? RETURNING number");
        let row = tx.fetch::<Number>(update.bind(accepted.len() as i64)).await?.pop();
        last = row.ok_or("the table of the deliveries' numbers is empty")?.number
            - accepted.len() as i64;
    }
    let mut insert = Statement::new(format!(
        "INSERT INTO {{p}}receipts (id, binding, expires{seq}) SELECT name, bound, until{next} \
         FROM input WHERE true"
    ));
    if let Some(landmark) = unchecked {
        let mut unknown = vec![("records", "name")];
        let most = accepted.iter().map(|it| it.delivery.claim.former_ids.len()).max().unwrap_or(0);
        for former in ["former", "other_former"].into_iter().take(most) {
            unknown.extend([("records", former), ("receipts", former)]);
        }
        for (table, name) in unknown {
            insert =
                insert.and(&format!("AND (SELECT 1 FROM {{p}}{table} WHERE id = {name}) IS NULL"));
        }
        let is_complete =
            "AND signed_by > coalesce((SELECT number FROM {p}records WHERE id = ?), 0)";
        insert = insert.and(is_complete).bind(*COMPLETE_SINCE);
        if let Some(receipt) = landmark.receipt_at(now) {
            insert =
                insert.and("AND EXISTS (SELECT 1 FROM {p}receipts WHERE id = ?)").bind(receipt);
        }
    }
    let rows = (last + 1..).zip(accepted).map(|(next, Accepted { delivery, id, .. })| {
        let claim = &delivery.claim;
        [
            (*id).into(),
            binding(claim),
            delivery.expires(now).into(),
            next.into(),
            claim.signed_by.map_or(i64::MAX, clock::unix_millis).into(),
            claim.former_ids.first().copied().into(),
            claim.former_ids.get(1).copied().into(),
        ]
    });
    let columns = &["name", "bound", "until", "next", "signed_by", "former", "other_former"];
    let insert = insert.and("ON CONFLICT (id) DO NOTHING RETURNING id, seq").input(columns, rows);
    Ok(tx.fetch::<Numbered>(insert).await?.into_iter().map(|row| (row.id, row.seq)).collect())
}

fn requests(numbered: &[(i64, &Accepted<'_>)], now: i64) -> Statement {
    // Each gets a nanosecond of its own, so that the times show the order too.
    let rows =
        (now..).zip(numbered).map(|(time, (seq, Accepted { delivery, id, copy_of, .. }))| {
            let (verified, key) = (&delivery.verified, delivery.verified.key());
            let scopes = Some(verified.scopes()).filter(|scopes| !scopes.is_empty());
            let scopes = scopes.and_then(|scopes| serde_json::to_string(scopes).ok());
            [
                (*seq).into(),
                (*id).into(),
                (*copy_of).into(),
                verified.scheme().into(),
                verified.key_id().into(),
                verified.tier().into(),
                scopes.as_deref().into(),
                (!key.data().is_empty()).then(|| key.lookup_id().unwrap_or_default()).into(),
                verified.claims().into(),
                delivery.sender_id.as_deref().into(),
                delivery.event.as_deref().into(),
                delivery.trace.as_deref().into(),
                delivery.peer.map(|peer| peer.to_string()).as_deref().into(),
                delivery.signed_at.into(),
                time.into(),
                delivery.head.clone().into(),
                delivery.body.clone().into(),
            ]
        });
    let columns = &[
        "seq",
        "id",
        "copy_of",
        "scheme",
        "key_id",
        "tier",
        "scopes",
        "key_lookup",
        "claims",
        "sender_id",
        "event",
        "trace",
        "peer",
        "signed_at",
        "received_at",
        "head",
        "body",
    ];
    Statement::insert("deliveries", columns, rows)
}

fn queue_rows(numbered: &[(i64, &Accepted<'_>)], now: i64) -> Statement {
    let rows = numbered.iter().map(|(seq, Accepted { delivery, is_copy, .. })| {
        [
            (*seq).into(),
            (&*delivery.endpoint.name).into(),
            delivery.verified.key_id().into(),
            delivery.event.as_deref().into(),
            delivery.ordering_key.into(),
            delivery.size().into(),
            (*is_copy).into(),
            Stage::New.into(),
            now.into(),
        ]
    });
    let columns =
        &["seq", "endpoint", "key_id", "event", "ordering_key", "size", "is_copy", "state", "due"];
    Statement::insert("queue", columns, rows)
}
