//! Decides on deliveries under the store's lock, by the same rules as any other store: copies,
//! deliveries that are charged for, and those for which room may be short. On SQLite, which has one
//! writer in any case, that is all of them.
//!
//! Each batch writes something. So a duplicate's answer waits for a synchronous standby as the first
//! one's did, and that standby then has the first too.

use std::collections::HashSet;
use std::sync::Arc;

use super::capacity::{Capacity, Original};
use super::insert::{self, Accepted, NewDelivery, Stored};
use super::{queue, refused};
use crate::crypto::Id;
use crate::store::sql::{Job, Raced, Records, Result, Statement, Transaction, Wanted, binding};
use crate::store::{Decision, Grant};
use crate::sync::lock;
use crate::verify::Received;

pub(super) struct Checked(pub(super) Arc<NewDelivery>);

pub(super) struct Ruled {
    pub(super) received: Received,
    pub(super) stored: Option<Stored>,
    /// A dead letter was sent again, and is pending since this time.
    pub(super) revived_at: Option<i64>,
    /// What this process may now store in the endpoint unchecked.
    pub(super) allowance: i64,
    pub(super) home: u64,
    /// The landmark's receipt was missing, and that loss is now noted.
    pub(super) lacked_landmark: bool,
}

impl Job for Checked {
    type Output = Ruled;

    fn weight(&self) -> usize {
        self.0.weight()
    }

    async fn run(jobs: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Ruled>> {
        let (deliveries, now) = (|| jobs.iter().map(|job| &*job.0), tx.now);
        let landmark = jobs.first().and_then(|job| lock(&job.0.landmark).receipt_at(now));
        let mut wanted = Wanted::default();
        landmark.into_iter().for_each(|name| wanted.delivery(name));
        for delivery in deliveries() {
            wanted.decision(&delivery.claim);
            delivery.charge.iter().for_each(|charge| wanted.charge(charge));
            if delivery.copies_are_events {
                wanted.delivery(delivery.random_id);
            }
        }
        let mut records = Records::load(tx, wanted).await?;
        let lacked_landmark = landmark.is_some_and(|name| records.receipt(name).is_none());
        if lacked_landmark {
            records.note_loss();
        }

        // A duplicate is not stored, so nothing is deleted to make room for it.
        let (mut coming, mut copied) = (Vec::new(), Vec::new());
        for delivery in deliveries() {
            let is_known = records.verdict(&delivery.claim).is_err();
            if !is_known || delivery.copies_are_events {
                coming.push(delivery);
                copied.extend(original(delivery, is_known));
            }
        }
        let capacity = Capacity::load(tx, coming, copied).await?;
        let (accepted, renewed, resent) = Default::default();
        let put_aside =
            refused::still_there(tx, deliveries().filter_map(|it| it.put_aside_as)).await?;
        let mut batch = Batch { records, capacity, accepted, renewed, resent, put_aside };
        let answers: Vec<_> = deliveries().map(|delivery| batch.decide(delivery)).collect();

        let Batch { records, capacity, accepted, renewed, resent, .. } = batch;
        tx.run(refused::delete(accepted.iter().filter_map(|it| it.delivery.put_aside_as))).await?;
        let stored = insert::store(tx, &accepted, None).await?;
        if stored.iter().any(Option::is_none) {
            return Err(Raced.into());
        }
        tx.change(records.changes().into_iter().chain([renew_receipts(&renewed, now)])).await?;
        queue::delete(tx, capacity.old_copies()).await?;
        tx.lock(resent.iter().map(|(endpoint, _)| *endpoint)).await?;
        let resent: Vec<_> = resent.iter().map(|(_, seq)| *seq).collect();
        let revived_at = (queue::revive(tx, &resent, false).await? > 0).then_some(now);

        let home = tx.home().number;
        let rule =
            |(delivery, (received, place)): (&NewDelivery, (Received, Option<usize>))| Ruled {
                received,
                stored: place.and_then(|place| stored[place]),
                revived_at,
                allowance: capacity.allowance(&delivery.endpoint),
                home,
                lacked_landmark,
            };
        Ok(deliveries().zip(answers).map(rule).collect())
    }
}

struct Batch<'a> {
    records: Records,
    capacity: Capacity,
    accepted: Vec<Accepted<'a>>,
    /// The deliveries whose name has a receipt that no longer counted.
    renewed: Vec<&'a NewDelivery>,
    /// The endpoint and number of each unfinished delivery that its sender has sent again.
    resent: Vec<(&'a str, i64)>,
    /// The refused requests that deliveries of this batch come from, and that nothing has used yet.
    put_aside: HashSet<Id>,
}

impl<'a> Batch<'a> {
    /// Gives the answer, and the delivery's place among the accepted ones if it is to be stored.
    fn decide(&mut self, delivery: &'a NewDelivery) -> (Received, Option<usize>) {
        let (claim, endpoint) = (&delivery.claim, &*delivery.endpoint);
        // An earlier try was committed, though its caller was not told.
        if self.records.receipt(delivery.random_id).is_some() {
            return (Received::Answered(Decision::Granted(Grant::FREE)), None);
        }
        if delivery.put_aside_as.is_some_and(|id| !self.put_aside.remove(&id)) {
            return (Received::Answered(Decision::Seen), None);
        }
        let (may_be_copy, is_known) = match self.records.verdict(claim) {
            Ok(grant) => (grant.may_be_copy, false),
            Err(Decision::Seen | Decision::Leased { .. }) if delivery.copies_are_events => {
                (false, true)
            }
            Err(refusal) => {
                let mut names = [&claim.id].into_iter().chain(&claim.former_ids);
                let first = names.find_map(|name| self.records.receipt(*name));
                let is_resent = refusal == Decision::Seen && delivery.put_aside_as.is_none();
                let first = first.filter(|it| it.is_unfinished && is_resent);
                self.resent.extend(first.map(|it| (&*endpoint.name, it.seq)));
                return (Received::Answered(refusal), None);
            }
        };
        let original = original(delivery, is_known);
        if let Err(cause) = self.capacity.check(delivery, original) {
            return (Received::NoRoom(cause), None);
        }
        let grant = match self.records.charge(delivery.charge.as_slice()) {
            Ok(grant) => Grant { may_be_copy, ..grant },
            Err(refusal) => return (Received::Answered(refusal), None),
        };
        self.capacity.take(delivery, original);
        // The name is taken if the delivery was forgotten, and has been sent again.
        let is_taken = self.records.receipt(claim.id).is_some();
        if !is_known {
            self.renewed.extend(is_taken.then_some(delivery));
            self.records.add_receipt(claim);
        }
        self.accepted.push(Accepted {
            delivery,
            id: if is_known || is_taken { delivery.random_id } else { claim.id },
            copy_of: original.map(|it| it.id).or(may_be_copy.then_some(claim.id)),
            is_copy: original.is_some(),
        });
        (Received::Answered(Decision::Granted(grant)), Some(self.accepted.len() - 1))
    }
}

/// What this is a flagged copy of. `is_known` says that its own name was there already.
fn original(delivery: &NewDelivery, is_known: bool) -> Option<Original> {
    let id = delivery.verified.first_copy().or(is_known.then_some(delivery.claim.id))?;
    Some(Original { id, signed_at: delivery.signed_at })
}

fn renew_receipts(deliveries: &[&NewDelivery], now: i64) -> Statement {
    let update = Statement::new(
        "UPDATE {p}receipts SET forgotten = 0, binding = bound, expires = until FROM input WHERE id = name",
    );
    let rows = deliveries
        .iter()
        .map(|it| [it.claim.id.into(), binding(&it.claim), it.expires(now).into()]);
    update.input(&["name", "bound", "until"], rows)
}
