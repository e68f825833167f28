//! The records and budgets that one batch concerns. They are loaded together, changed in memory by
//! the `rules`, and saved together.
//!
//! A budget is kept as a record that expires when the budget has refilled, and whose number is when
//! it was last charged. A quota's number is its count.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::database::{Database, Transaction};
use super::driver::Result;
use super::losses::{BATCHES, COMPLETE_SINCE, HOME, HostTime, SWEPT_TO};
use super::record_rows::{self as rows, Loaded, Owned, Receipt};
use super::statement::Statement;
use super::sweeper::{Sweep, Swept};
use crate::clock::{self, NANOS_PER_SECOND, nanos};
use crate::crypto::Id;
use crate::rate::Spent;
use crate::store::pressure::{Pressure, is_nearly_full};
use crate::store::rules::{self, Known, Record, Ruling, Settled, State};
use crate::store::{Budget, Charge, Claim, ClaimKind, Decision, Grant, Settlement, Verdict};

/// The owners of all rows that are not requests. Only those that strangers can create have a limit.
static ANONYMOUS: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"anonymous budgets"]));
pub(super) static UNLIMITED: LazyLock<Id> = LazyLock::new(|| Id::of(&[b"budgets"]));
const MAX_ANONYMOUS_BUDGETS: i64 = 1_000_000;
const NEVER: u64 = u64::MAX;

/// What the jobs of a batch may look at.
#[derive(Default)]
pub(crate) struct Wanted {
    names: HashSet<Id>,
    /// Those of the names that an inbox may have a receipt under.
    receipts: HashSet<Id>,
    /// The records that each owner may add.
    claimed: HashMap<Id, HashSet<Id>>,
    looks_for_losses: bool,
}

impl Wanted {
    pub(super) fn record(&mut self, name: Id) {
        self.names.insert(name);
    }

    pub(super) fn complete_since(&mut self) {
        self.looks_for_losses = true;
    }

    pub(crate) fn delivery(&mut self, name: Id) {
        self.names.insert(name);
        self.receipts.insert(name);
    }

    /// All that decides this claim.
    pub(crate) fn decision(&mut self, claim: &Claim) {
        for name in claim.former_ids.iter().chain([&claim.id]) {
            if claim.is_lease() { self.delivery(*name) } else { self.record(*name) }
        }
        self.names.extend(claim.keep_when_full.map(|_| forgotten_cell(claim.owner, claim.id)));
        self.complete_since();
    }

    /// The same, and room for its record.
    pub(super) fn claim(&mut self, claim: &Claim) {
        self.decision(claim);
        self.claimed.entry(claim.owner).or_default().insert(claim.id);
    }

    pub(crate) fn charge(&mut self, charge: &Charge) {
        self.names.extend(charge.budget.map(|budget| budget.name));
        self.names.extend(charge.quota.iter().map(|quota| quota.counter));
        if let Some(budget) = charge.budget.filter(|budget| budget.anonymous) {
            self.names.insert(overflow_cell(charge, &budget));
            self.claimed.entry(*ANONYMOUS).or_default();
        }
    }
}

/// The budget that stands in for this one, and for others, while there is no room for it.
fn overflow_cell(charge: &Charge, budget: &Budget) -> Id {
    let [first, second, ..] = *budget.name.as_bytes();
    Id::of(&[b"cell", charge.partition.as_bytes(), &[first, second & 15]])
}

/// The record that stands in for this delivery, and for others, once it was forgotten early.
fn forgotten_cell(owner: Id, delivery: Id) -> Id {
    Id::of(&[b"forgotten", owner.as_bytes(), &delivery.as_bytes()[..2]])
}

pub(crate) struct Records {
    /// The time by the database's clock, and the same without its jumps.
    calendar: u64,
    now: u64,
    host: HostTime,
    records_per_key: i64,
    /// The rows as they will be saved. Some may have expired.
    rows: HashMap<Id, Owned>,
    receipts: HashMap<Id, Receipt>,
    forgotten_receipts: Vec<Id>,
    /// The names of the rows that are to change, each with whether the table has it now.
    changed: HashMap<Id, bool>,
    /// Each owner's share when the batch began, and the change since.
    held: HashMap<Id, i64>,
    added: HashMap<Id, i64>,
}

impl Sweep for Arc<Database> {
    async fn sweep(&self) -> Result<Swept> {
        let mut tx = self.write().await?;
        let mut records = Records::new(&tx);
        let gone = rows::drop_expired(&mut tx, records.earlier_time()).await?;
        gone.iter().for_each(|row| *records.added.entry(row.owner).or_default() -= 1);
        let requests = gone.iter().filter(|row| ![*ANONYMOUS, *UNLIMITED].contains(&row.owner));
        if let Some(latest) = requests.map(|row| row.expires()).max() {
            records.load_more(&mut tx, [*SWEPT_TO]).await?;
            records.set_number(*SWEPT_TO, latest.max(records.number(*SWEPT_TO)));
        }
        tx.change(records.changes()).await?;
        tx.commit().await.map(|()| Swept::rows(gone.len()))
    }
}

impl Records {
    pub(crate) fn new(tx: &Transaction<'_>) -> Self {
        let (database, calendar) = (tx.database, tx.now.try_into().unwrap_or(0));
        let (rows, receipts, forgotten_receipts, changed, held, added) = Default::default();
        let now = database.witness.clock.read(calendar, database.elapsed());
        Self {
            calendar,
            now,
            host: database.witness.host_time(),
            records_per_key: database.records_per_key,
            rows,
            receipts,
            forgotten_receipts,
            changed,
            held,
            added,
        }
    }

    /// Loads what is wanted, and makes room for the new records where that is needed and allowed.
    pub(crate) async fn load(tx: &mut Transaction<'_>, wanted: Wanted) -> Result<Self> {
        let mut names: Vec<_> = wanted.names.into_iter().collect();
        let mut owners: Vec<_> = wanted.claimed.keys().copied().collect();
        if wanted.looks_for_losses {
            names.extend([*COMPLETE_SINCE, *SWEPT_TO, *HOME]);
            owners.push(*BATCHES);
        }
        let mut records = Self::new(tx);
        Loaded { records: records.rows, shares: records.held, receipts: records.receipts } =
            rows::load(tx, names, owners, wanted.receipts.into_iter().collect()).await?;
        if wanted.looks_for_losses {
            records.look_at_home(tx).await?;
            records.look_for_losses(tx);
            tx.batches = Some(-records.held_by(*BATCHES));
        }
        for (owner, names) in wanted.claimed {
            if names.iter().any(|name| records.live(*name).is_none()) {
                records.make_room(tx, owner, names.len() as i64).await?;
            }
        }
        Ok(records)
    }

    async fn load_more(
        &mut self,
        tx: &mut Transaction<'_>,
        names: impl IntoIterator<Item = Id>,
    ) -> Result<()> {
        let names = names.into_iter().filter(|name| !self.changed.contains_key(name));
        let loaded = rows::load(tx, names.collect(), Vec::new(), Vec::new()).await?;
        self.rows.extend(loaded.records);
        Ok(())
    }

    /// Tables that are new, or are a copy, may lack what was recorded before this process had them.
    async fn look_at_home(&mut self, tx: &mut Transaction<'_>) -> Result<()> {
        let (home, last) = (tx.home(), self.number(*HOME));
        let is_behind = -self.held_by(*BATCHES) < home.least_batches;
        if home.number == last && !is_behind {
            return Ok(());
        }
        self.set_number(*HOME, home.number);
        let is_copy = last != 0 || is_behind;
        let since = if is_copy {
            home.found_at
        } else if let Some(start) = tx.database.witness.fence_if_new
            // An earlier release may have kept its records here.
            && !rows::has_other_owner(tx, [*ANONYMOUS, *UNLIMITED, *BATCHES]).await?
        {
            start
        } else {
            return Ok(());
        };
        // Behind a pooler, two processes may go on disagreeing about the home. Each then moves this
        // moment only once.
        let since = clock::unix_millis(since).unsigned_abs();
        if since > self.number(*COMPLETE_SINCE) {
            self.set_number(*COMPLETE_SINCE, since);
            if is_copy {
                tracing::warn!(
                    "the database was restored, moved or promoted, so it may lack records. Requests \
                     that were signed before now are refused, and such deliveries pass flagged."
                );
            }
        }
        Ok(())
    }

    fn look_for_losses(&mut self, tx: &Transaction<'_>) {
        let has_gone_back = tx.database.witness.has_gone_back(-self.held_by(*BATCHES));
        self.added.insert(*BATCHES, -1);
        let was_swept_early = self.number(*SWEPT_TO) > self.calendar + NANOS_PER_SECOND;
        if was_swept_early {
            self.remove(*SWEPT_TO);
        }
        if has_gone_back || was_swept_early {
            self.note_loss();
        }
        // Timestamps are checked by this host's clock. A moment that was noted while that was
        // ahead must not keep fresh requests out.
        let calendar = UNIX_EPOCH + Duration::from_nanos(self.calendar);
        let is_too_late =
            self.complete_since().is_some_and(|it| self.host.is_too_late(it, calendar));
        if is_too_late {
            self.be_complete_from_now();
        }
    }

    pub(crate) fn note_loss(&mut self) {
        tracing::warn!(
            "the database or its clock has gone back, so it may have lost records. Requests \
             that were signed before now are refused, and such deliveries pass flagged."
        );
        self.be_complete_from_now();
    }

    fn be_complete_from_now(&mut self) {
        self.set_number(*COMPLETE_SINCE, clock::unix_millis(self.host.wall).unsigned_abs());
    }

    pub(super) fn complete_since(&self) -> Option<SystemTime> {
        Some(self.number(*COMPLETE_SINCE)).filter(|it| *it > 0).map(clock::from_unix_millis)
    }

    async fn make_room(&mut self, tx: &mut Transaction<'_>, owner: Id, new: i64) -> Result<()> {
        let (database, now) = (tx.database, self.earlier_time());
        let setting = "the SQL store's `records_per_key`";
        let warn = |it| database.pressure.report(it, database.elapsed(), setting);
        let excess = self.held_by(owner) + new - self.records_per_key;
        if is_nearly_full(self.held_by(owner).unsigned_abs(), self.records_per_key.unsigned_abs()) {
            warn(Pressure::NearlyFull);
        }
        if excess <= 0 {
            return Ok(());
        }
        // After the limit was lowered, this catches up a few hundred rows at a time.
        let gone = rows::drop_oldest(tx, owner, now, excess.min(new + 500)).await?;
        *self.added.entry(owner).or_default() -= gone.len() as i64;
        let mut forgotten = Vec::new();
        for (name, expires) in gone.iter().map(|row| (row.id, row.expires())) {
            let asked_about = self.live(name);
            self.rows.remove(&name);
            match asked_about {
                // It is put back, so that the copy in this batch is still refused.
                Some(record) => self.write(name, owner, record),
                None => forgotten
                    .extend((expires > now).then(|| (forgotten_cell(owner, name), expires))),
            }
        }
        self.load_more(tx, forgotten.iter().map(|(cell, _)| *cell)).await?;
        for (cell, expires) in forgotten {
            let expires = expires.max(self.live(cell).map_or(0, |cell| cell.expires));
            self.write(cell, *UNLIMITED, Record::new(State::Done, expires));
            warn(Pressure::Forgetting);
        }
        Ok(())
    }

    /// The changes that save the records, for [`Transaction::change`].
    pub(crate) fn changes(self) -> [Statement; 5] {
        let (mut new, mut replaced, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
        self.changed.into_iter().for_each(|(name, is_stored)| match self.rows.get(&name) {
            Some(row) if is_stored => replaced.push((name, *row)),
            Some(row) => new.push((name, *row)),
            None => deleted.extend(is_stored.then_some(name)),
        });
        let shares = rows::add_to_shares(self.added);
        let receipts = rows::forget_receipts(self.forgotten_receipts);
        [rows::insert(new), rows::replace(replaced), rows::delete(deleted), shares, receipts]
    }

    /// What the claim would get for its record alone. It changes nothing.
    pub(crate) fn verdict(&self, claim: &Claim) -> Verdict {
        let former = self.former(claim);
        let known = self.known(claim, &former);
        rules::decide(known, claim, self.now, || true, || Ok(Grant::FREE)).verdict
    }

    /// The receipt of this name, even one that no longer counts.
    pub(crate) fn receipt(&self, name: Id) -> Option<Receipt> {
        self.receipts.get(&name).copied()
    }

    /// Has later claims of this batch meet the receipt that an inbox is about to write.
    pub(crate) fn add_receipt(&mut self, claim: &Claim) {
        let mut record = Record::new(State::Done, NEVER);
        if let ClaimKind::Lease { body, variant, .. } = claim.kind {
            (record.body, record.variant) = (body, variant.map(|variant| variant.tag));
        }
        self.receipts.insert(claim.id, Receipt { seq: 0, is_unfinished: false, record });
    }

    /// As [`Store::claim`](crate::store::Store::claim). `last_check` may refuse the claim, and
    /// otherwise charges for it.
    pub(super) fn claim(
        &mut self,
        claim: &Claim,
        last_check: impl FnOnce(&mut Self) -> Verdict,
    ) -> Verdict {
        let former = self.former(claim);
        let known = self.known(claim, &former);
        let (now, has_room) = (self.now, self.held_by(claim.owner) < self.records_per_key);
        let Ruling { write, verdict } =
            rules::decide(known, claim, now, || has_room, || last_check(self));
        if let Some(mut record) = write.filter(|_| self.live_receipt(claim.id).is_none()) {
            // Another process may go by the calendar already.
            record.expires = record.expires.saturating_add(self.calendar.saturating_sub(now));
            self.write(claim.id, claim.owner, record);
        }
        verdict
    }

    fn former(&self, claim: &Claim) -> Vec<Record> {
        // Distinct deliveries may share a former name, and a receipt outlasts a record by far. So
        // once only the receipt of a finished delivery is left, the next passes flagged.
        let by_receipt = |name: &Id| {
            let Receipt { record, is_unfinished, .. } = self.live_receipt(*name)?;
            let doubtful = Record { state: State::Released, may_be_copy: true, ..record };
            Some(if is_unfinished { record } else { doubtful })
        };
        claim.former_ids.iter().filter_map(|name| self.live(*name).or(by_receipt(name))).collect()
    }

    fn known<'a>(&self, claim: &Claim, former: &'a [Record]) -> Known<'a> {
        let record = self.live_receipt(claim.id).map(|it| it.record).or(self.live(claim.id));
        let was_forgotten = || self.live(forgotten_cell(claim.owner, claim.id)).is_some();
        let may_be_lost = (claim.signed_by.zip(self.complete_since()))
            .is_some_and(|(signed_by, since)| self.host.is_before(signed_by, since))
            || record.is_none() && claim.keep_when_full.is_some() && was_forgotten();
        Known { record, former, may_be_lost }
    }

    pub(super) fn settle(&mut self, claim: &Claim, settlement: Settlement) -> bool {
        match self.live(claim.id).map(|found| rules::settle(found, claim, settlement, self.now)) {
            None | Some(Settled::NotHeld) => return false,
            Some(Settled::Updated(record)) => self.write(claim.id, claim.owner, record),
            Some(Settled::Deleted) => self.remove(claim.id),
        }
        true
    }

    /// Removes the record of this name, and says whether there was one.
    pub(super) fn forget(&mut self, name: Id) -> bool {
        let receipt = self.live_receipt(name).and_then(|_| self.receipts.remove(&name));
        self.forgotten_receipts.extend(receipt.map(|_| name));
        self.live(name).inspect(|_| self.remove(name)).is_some() || receipt.is_some()
    }

    pub(super) fn label(&mut self, name: Id, first: Option<Id>) -> Option<Id> {
        if first.is_some() && self.live(name).is_none() {
            self.write(name, *UNLIMITED, Record { body: first, ..Record::new(State::Done, NEVER) });
        }
        self.live(name)?.body
    }

    /// Makes none, one or two charges.
    pub(crate) fn charge(&mut self, charges: &[Charge]) -> Verdict {
        let [Charge { quota: Some(quota), cost, .. }] = charges else {
            return self.charge_budgets(charges);
        };
        let used = self.number(quota.counter);
        let verdict = rules::charge_quota(quota, used, *cost, || self.charge_budgets(charges));
        if let Ok(Grant { used: Some(used), .. }) = verdict {
            let expires = self.now.max(self.calendar).saturating_add(nanos(quota.keep));
            self.write(quota.counter, *UNLIMITED, Record::new(State::Counter(used), expires));
        }
        verdict
    }

    fn charge_budgets(&mut self, charges: &[Charge]) -> Verdict {
        let mut spent = Vec::new();
        for (charge, budget) in charges.iter().filter_map(|it| Some((it, it.budget?))) {
            // A budget with no row may have been spent in its cell, so it starts there.
            let refilled_at = match self.refilled_at(budget.name) {
                None if budget.anonymous => self.refilled_at(overflow_cell(charge, &budget)),
                refilled_at => refilled_at,
            };
            let result = budget.rate.spend(refilled_at.unwrap_or(0), self.now, charge.cost);
            spent.push(result.map(|spent| (charge, budget, spent)));
        }
        if let Some(wait) = spent.iter().filter_map(|it| it.err()).max() {
            return Err(Decision::Limited { wait });
        }
        for (charge, budget, Spent { refilled_at, .. }) in spent.iter().flatten() {
            self.save_budget(charge, budget, *refilled_at);
        }
        let remaining = spent.iter().flatten().map(|(.., spent)| spent.remaining).min();
        Ok(Grant { remaining, ..Grant::FREE })
    }

    /// A budget that was charged by a later clock is moved back to this one.
    fn refilled_at(&mut self, name: Id) -> Option<u64> {
        let Record { expires, .. } = self.live(name)?;
        let ahead = self.number(name).saturating_sub(self.now);
        let refilled_at = expires.saturating_sub(ahead);
        if ahead > 0 {
            self.write(name, *UNLIMITED, Record::new(State::Counter(self.now), refilled_at));
        }
        Some(refilled_at)
    }

    fn save_budget(&mut self, charge: &Charge, budget: &Budget, refilled_at: u64) {
        let has_room = self.rows.contains_key(&budget.name)
            || self.held_by(*ANONYMOUS) < MAX_ANONYMOUS_BUDGETS.min(self.records_per_key);
        let (name, owner) = if !budget.anonymous {
            (budget.name, *UNLIMITED)
        } else if has_room {
            (budget.name, *ANONYMOUS)
        } else {
            (overflow_cell(charge, budget), *UNLIMITED)
        };
        let expires = refilled_at.max(self.refilled_at(name).unwrap_or(0));
        self.write(name, owner, Record::new(State::Counter(self.now), expires));
    }

    /// The number in the record of this name, or zero.
    pub(super) fn number(&self, name: Id) -> u64 {
        match self.live(name) {
            Some(Record { state: State::Counter(number), .. }) => number,
            _ => 0,
        }
    }

    fn set_number(&mut self, name: Id, number: u64) {
        self.write(name, *UNLIMITED, Record::new(State::Counter(number), NEVER));
    }

    /// A record is live until it has expired by both clocks.
    pub(crate) fn earlier_time(&self) -> u64 {
        self.now.min(self.calendar)
    }

    fn live(&self, name: Id) -> Option<Record> {
        let record = self.rows.get(&name).map(|row| row.record);
        record.filter(|record| record.expires > self.earlier_time())
    }

    fn live_receipt(&self, name: Id) -> Option<Receipt> {
        self.receipt(name).filter(|receipt| receipt.record.expires > self.earlier_time())
    }

    fn held_by(&self, owner: Id) -> i64 {
        self.held.get(&owner).unwrap_or(&0) + self.added.get(&owner).unwrap_or(&0)
    }

    /// A live record stays with the owner that made it.
    fn write(&mut self, name: Id, owner: Id, record: Record) {
        let owner = self.live(name).and(self.rows.get(&name)).map_or(owner, |row| row.owner);
        self.remove(name);
        *self.added.entry(owner).or_default() += 1;
        self.rows.insert(name, Owned { owner, record });
    }

    fn remove(&mut self, name: Id) {
        self.changed.entry(name).or_insert(self.rows.contains_key(&name));
        if let Some(row) = self.rows.remove(&name) {
            *self.added.entry(row.owner).or_default() -= 1;
        }
    }
}
