//! Records a batch of deliveries and stores them, in one transaction.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::capacity::{Capacity, Original};
use super::queue::{self, READY, WAITING};
use super::settings::Settings;
use crate::Verified;
use crate::crypto::Id;
use crate::store::sql::{Job, Records, Result, Statement, Transaction, Wanted};
use crate::store::{Charge, Claim, Decision, Grant, Settlement};
use crate::verify::Received;

/// About what a delivery's rows and their index entries take besides its head and body.
const OVERHEAD: usize = 512;

pub(super) struct NewDelivery {
    pub(super) endpoint: Arc<Settings>,
    /// Its id, where its record's name would not tell it from another event.
    pub(super) random_id: Id,
    pub(super) claim: Claim,
    pub(super) copies_are_events: bool,
    pub(super) charge: Option<Charge>,
    pub(super) ordering_key: Option<Id>,
    pub(super) verified: Verified,
    pub(super) signed_at: Option<i64>,
    pub(super) sender_id: Option<String>,
    pub(super) peer: Option<IpAddr>,
    pub(super) head: Bytes,
    pub(super) body: Bytes,
}

/// A delivery that is to be stored.
struct Accepted<'a> {
    delivery: &'a NewDelivery,
    id: Id,
    copy_of: Option<Id>,
}

impl Job for Arc<NewDelivery> {
    type Output = Received;

    fn weight(&self) -> usize {
        1 + self.body.len() / (32 << 10)
    }

    async fn run(deliveries: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Received>> {
        let mut wanted = Wanted::default();
        deliveries.iter().for_each(|it| wanted.claim(&it.claim));
        deliveries.iter().flat_map(|it| &it.charge).for_each(|charge| wanted.charge(charge));
        let mut records = Records::load(tx, wanted).await?;

        // A duplicate is not stored, so nothing is deleted to make room for it.
        let (mut coming, mut copied, mut ids) = (Vec::new(), Vec::new(), Vec::new());
        for delivery in deliveries {
            let refusal = records.refusal(&delivery.claim);
            if refusal.is_none() || delivery.copies_are_events {
                coming.push((&*delivery.endpoint, delivery.size()));
                copied.extend(delivery.original(refusal.is_some()));
            }
            ids.extend([delivery.claim.id, delivery.random_id]);
        }
        let mut capacity = Capacity::load(tx, coming, copied).await?;
        let (mut taken, last_seq) = taken_ids_and_last_seq(tx, ids).await?;

        let mut accepted = Vec::new();
        let answers = deliveries.iter().map(|delivery| {
            // An earlier try was committed, though its caller was not told.
            if taken.contains(&delivery.random_id) {
                return Received::Answered(Decision::Granted(Grant::FREE));
            }
            let (grant, is_copy) = match delivery.admit(&mut records, &mut capacity) {
                Ok(admitted) => admitted,
                Err(refused) => return refused,
            };
            let (original, name) = (delivery.original(is_copy), delivery.claim.id);
            capacity.take(&delivery.endpoint, delivery.size(), original);
            let copy_of = original.map(|it| it.id).or(grant.may_be_copy.then_some(name));
            // The name is taken if the delivery was forgotten, and has been sent again.
            let id = if !is_copy && taken.insert(name) { name } else { delivery.random_id };
            accepted.push(Accepted { delivery, id, copy_of });
            Received::Answered(Decision::Granted(grant))
        });
        let answers = answers.collect();

        let (sizes, old_copies) = capacity.changes();
        let rows = insert(&accepted, last_seq + 1, tx.now);
        tx.change(records.changes().into_iter().chain(rows).chain([sizes])).await?;
        queue::delete(tx, &old_copies).await?;
        let keys = accepted.iter().filter_map(|it| it.delivery.ordering_key);
        queue::release(tx, keys.collect()).await.map(|()| answers)
    }
}

impl NewDelivery {
    fn size(&self) -> i64 {
        (self.head.len() + self.body.len() + self.verified.claims().map_or(0, str::len) + OVERHEAD)
            as i64
    }

    /// What this is a flagged copy of. `has_met_record` says that its own name was there already.
    fn original(&self, has_met_record: bool) -> Option<Original> {
        let id = self.verified.first_copy().or(has_met_record.then_some(self.claim.id))?;
        Some(Original { id, signed_at: self.signed_at })
    }

    /// Records the delivery and charges for it. It also says whether this is a copy that has no
    /// record of its own.
    fn admit(
        &self,
        records: &mut Records,
        capacity: &mut Capacity<'_>,
    ) -> std::result::Result<(Grant, bool), Received> {
        let mut no_room = None;
        let mut pay = |records: &mut Records, is_copy| {
            no_room = capacity.check(&self.endpoint, self.size(), self.original(is_copy)).err();
            no_room.map_or_else(|| records.charge(self.charge.as_slice()), |_| Err(Decision::Full))
        };
        let admitted = match records.claim(&self.claim, |records| pay(records, false)) {
            Err(Decision::Seen | Decision::Leased { .. }) if self.copies_are_events => {
                pay(records, true).map(|grant| (grant, true))
            }
            Ok(grant) => {
                // The inbox answers for the delivery from here on, so its lease ends at once.
                records.settle(&self.claim, Settlement::Commit);
                Ok((grant, false))
            }
            Err(refused) => Err(refused),
        };
        admitted.map_err(|refused| no_room.map_or(Received::Answered(refused), Received::NoRoom))
    }
}

async fn taken_ids_and_last_seq(
    tx: &mut Transaction<'_>,
    ids: Vec<Id>,
) -> Result<(HashSet<Id>, i64)> {
    let select = Statement::new(
        "SELECT id, 0 FROM input CROSS JOIN {p}deliveries WHERE id = wanted \
         UNION ALL SELECT NULL, max(seq) FROM {p}queue",
    );
    let rows = tx.run(select.input(&["wanted"], ids.into_iter().map(|id| [id.into()]))).await?;
    let last_seq = rows.iter().map(|row| row.int(1)).max().unwrap_or(0);
    Ok((rows.iter().filter_map(|row| row.id(0)).collect(), last_seq))
}

/// The rows of these deliveries, numbered from `first`.
fn insert(accepted: &[Accepted<'_>], first: i64, now: i64) -> [Statement; 2] {
    let numbered = || (first..).zip(accepted);

    let rows = numbered().map(|(seq, Accepted { delivery, id, copy_of })| {
        [
            seq.into(),
            (*id).into(),
            (*copy_of).into(),
            delivery.verified.scheme().into(),
            delivery.verified.key_id().into(),
            delivery.verified.tier().into(),
            delivery.verified.claims().into(),
            delivery.sender_id.as_deref().into(),
            delivery.peer.map(|peer| peer.to_string()).as_deref().into(),
            delivery.signed_at.into(),
            // Each gets a nanosecond of its own, so that the times show the order too.
            (now + seq - first).into(),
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
        "claims",
        "sender_id",
        "peer",
        "signed_at",
        "received_at",
        "head",
        "body",
    ];
    let deliveries = Statement::insert("deliveries", columns, rows);

    let rows = numbered().map(|(seq, Accepted { delivery, .. })| {
        let NewDelivery { endpoint, ordering_key, .. } = delivery;
        let state = if ordering_key.is_some() { WAITING } else { READY };
        let (name, size) = (&*endpoint.name, delivery.size());
        [seq.into(), name.into(), (*ordering_key).into(), size.into(), state.into(), now.into()]
    });
    let columns = &["seq", "endpoint", "ordering_key", "size", "state", "due"];
    [deliveries, Statement::insert("queue", columns, rows)]
}
