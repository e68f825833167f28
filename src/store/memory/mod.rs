//! The store that lives in the process.
//!
//! A record's name picks a `shard`. Each shard keeps its records in a few time `slice`s, by when
//! they expire. A moka `cache` owns the slices and drops each one whole when it ends.

mod budgets;
mod cache;
mod counters;
mod entry;
mod forgotten;
mod shard;
mod sharded;
mod shares;
mod slice;
mod start;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use self::budgets::{Budgets, Slot};
use self::cache::SliceCache;
use self::counters::Counters;
use self::entry::{Fingerprint, second_of};
use self::shard::Shard;
use self::sharded::{Sharded, index_from};
use self::start::Start;
use super::answer::{Answer, StoreError};
use super::charge::Charge;
use super::claim::{Claim, Settlement};
use super::clock_jumps::ClockJumps;
use super::contract::{Decision, Grant, ONE_OR_TWO, Store, Verdict, decision};
use super::delivery_name::DeliveryName;
use super::pressure::{self, PressureLog};
use crate::clock::{self, Clock};
use crate::crypto::Id;
use crate::sync::lock;

/// A smaller shard would not fill as evenly as its neighbours.
const MIN_SHARD_CAPACITY: usize = 16_384;

/// There are enough shards that threads seldom contend for one, and few enough to stay cached.
fn max_shards() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    (4 * *CORES).clamp(16, 256)
}

/// The capacity of one among `count` shards.
fn part_of(capacity: usize, index: usize, count: usize) -> usize {
    capacity / count + usize::from(index < capacity % count)
}

/// Keeps replay records, webhook leases and rate budgets in this process. Clones share them.
///
/// A moka cache owns the records and expires them, in time slices. The store needs no clean-up
/// task: it takes memory as records arrive, and gives it back during later calls. It knows
/// nothing from before the process started, so it refuses an API request that was signed earlier, and has
/// such a delivery flagged.
///
/// - A record takes at most 64 bytes under steady traffic. A lease in flight, or a record that is
///   bound to a body, takes more.
/// - An expired record stops counting at once. Its memory is freed with its slice, up to a third
///   of the record's lifetime later.
/// - A key may add a record only while it holds fewer records than the store has free slots. So
///   one key gets at most half the capacity, and leaves room for others.
/// - When a key has no room, the oldest deliveries are forgotten before their retention ends, but
///   never within their window. A late copy of one passes flagged. The log warns of that, first when a share is 80% full.
/// - Budgets of client addresses take at most 32 MiB, which holds a million of them. Beyond that,
///   new addresses share budgets, and no budget is reset.
///
/// Each layer has a store of its own by default. Share one among layers that accept the same keys:
///
/// ```
/// use waxseal::store::MemoryStore;
/// use waxseal::{Secret, VerifyLayer, schemes};
///
/// let store = MemoryStore::with_capacity(1_000_000);
/// let builder = VerifyLayer::builder(schemes::recommended()).keys(Secret::new("a-secret")?);
/// let orders = builder.clone().store(store.clone()).build()?;
/// let uploads = builder.store(store).max_body(50 << 20).build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Inner>);

struct Inner {
    capacity: AtomicUsize,
    pressure: PressureLog,
    clock: Arc<dyn Clock>,
    /// Layers with a clock of their own keep this here, so that it outlives any one of them.
    clock_jumps: Arc<ClockJumps>,
    started: Duration,
    start: Start,
    /// Random for each store, so that no caller can choose names that collide.
    hash_key: [u64; 4],
    cache: SliceCache,
    shards: Sharded<Shard>,
    /// A shard of records is locked first, then a counter, and then a budget.
    counters: Counters,
    budgets: Budgets,
    labels: Mutex<HashMap<Id, Id>>,
}

impl MemoryStore {
    pub(crate) const DEFAULT_CAPACITY: usize = 24_000_000;

    /// A store with room for 24 million records, of which one key can hold half.
    pub fn new() -> Self {
        Self::with_capacity(Self::DEFAULT_CAPACITY)
    }

    /// A store with room for this many records, of which one key can hold half.
    pub fn with_capacity(records: usize) -> Self {
        Self::build(records, None)
    }

    /// A store with room for this many records, which age by `clock`.
    pub fn with_capacity_and_clock(records: usize, clock: impl Clock) -> Self {
        Self::build(records, Some(Arc::new(clock)))
    }

    /// With no clock, records age by the system's.
    pub(crate) fn build(capacity: usize, clock: Option<Arc<dyn Clock>>) -> Self {
        let is_system_clock = clock.is_none();
        let cache = SliceCache::new(is_system_clock);
        let clock = clock.unwrap_or_else(clock::system);
        let count = (capacity / MIN_SHARD_CAPACITY).clamp(1, max_shards());
        let shard =
            |index| Shard::new(part_of(capacity, index, count), (index * 256 / count) as u8);
        Self(Arc::new(Inner {
            capacity: capacity.into(),
            pressure: PressureLog::default(),
            started: clock.elapsed(),
            start: Start::new(&*clock, is_system_clock),
            clock_jumps: ClockJumps::new(clock.clone()),
            clock,
            hash_key: [(); 4].map(|()| super::random()),
            cache,
            shards: Sharded::new(count, shard),
            counters: Counters::new(),
            budgets: Budgets::new(),
            labels: Mutex::default(),
        }))
    }

    /// How many records are live. It reads the whole store, so do not call it for each request.
    pub fn len(&self) -> usize {
        let now = self.0.now();
        self.0.cache.maintain(second_of(now));
        let lengths = self.0.shards.each().map(|mut shard| {
            shard.advance(now);
            shard.len()
        });
        lengths.sum()
    }

    /// Whether no record is live. It costs as much as [`len`](Self::len).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Changes how many records the store has room for, and keeps those that it has.
    pub fn set_capacity(&self, records: usize) {
        self.0.capacity.store(records, Relaxed);
        for (index, mut shard) in self.0.shards.each().enumerate() {
            shard.capacity = part_of(records, index, self.0.shards.len());
        }
    }

    /// How many records the store has room for.
    pub fn capacity(&self) -> usize {
        self.0.capacity.load(Relaxed)
    }

    pub(crate) fn clock_jumps(&self) -> Arc<ClockJumps> {
        self.0.clock_jumps.clone()
    }

    /// How long until the budget has room, or `None` if it has room now. It spends nothing.
    pub(crate) fn wait(&self, charge: &Charge) -> Option<Duration> {
        self.0.budgets.wait(self.0.slot(charge)?, self.0.now())
    }
}

impl Inner {
    /// Nanoseconds since the store was made. Read it before locking: a clock is the user's code.
    fn now(&self) -> u64 {
        clock::nanos(self.clock.elapsed().saturating_sub(self.started))
    }

    /// Two independent hashes of a name. A name is already the output of SHA-256, which a caller
    /// cannot shape, so multiplying its halves under a key is enough to hide where it goes.
    fn hash(&self, id: &Id) -> (u64, u64) {
        let name = u128::from_le_bytes(*id.as_bytes());
        let fold = |low_key: u64, high_key: u64| {
            let product =
                u128::from(name as u64 ^ low_key) * u128::from((name >> 64) as u64 ^ high_key);
            product as u64 ^ (product >> 64) as u64
        };
        let [a, b, c, d] = self.hash_key;
        (fold(a, b), fold(c, d))
    }

    /// Locks the shard that the record belongs in, and gives the record's name there.
    fn lock_shard(&self, id: &Id, now: u64) -> (MutexGuard<'_, Shard>, Fingerprint) {
        self.cache.maintain(second_of(now));
        let (low, high) = self.hash(id);
        let mut shard = self.shards.lock(index_from((high >> 32) as u32, self.shards.len()));
        shard.advance(now);
        (shard, Fingerprint(low, high as u32))
    }

    fn slot(&self, charge: &Charge) -> Option<Slot> {
        charge.budget.as_ref().map(|budget| Slot::new(self.hash(&budget.name), budget, charge.cost))
    }

    fn charge(&self, charge: &Charge, now: u64) -> Verdict {
        let charge_budget =
            || self.slot(charge).map_or(Ok(Grant::FREE), |slot| self.budgets.charge(slot, now));
        match &charge.quota {
            Some(quota) => self.counters.charge(quota, charge.cost, now, charge_budget),
            None => charge_budget(),
        }
    }
}

impl Store for MemoryStore {
    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        let (store, now) = (&*self.0, self.0.now());
        let spend = || charge.map_or(Ok(Grant::FREE), |charge| store.charge(charge, now));
        let owner = store.hash(&claim.owner).0 as u32;
        let predates = store.start.misses(claim, &*store.clock, Duration::from_nanos(now));
        let (mut shard, name) = store.lock_shard(&claim.id, now);
        let verdict = shard.claim(&store.cache, (name, owner), claim, predates, spend);
        let pressure = shard.pressure.take();
        drop(shard);
        if let Some(pressure) = pressure {
            let setting = "the memory store's capacity (`limits.memory_records` in the gateway)";
            store.pressure.report(pressure, Duration::from_nanos(now), setting);
        }
        Answer::ready(decision(verdict))
    }

    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        let (store, now) = (&*self.0, self.0.now());
        Answer::ready(decision(match charges {
            [only] => store.charge(only, now),
            [a, b] if let Some((a, b)) = store.slot(a).zip(store.slot(b)) => {
                store.budgets.charge_both(a, b, now)
            }
            _ => return Answer::later(async { Err(StoreError::new(ONE_OR_TWO)) }),
        }))
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        let (mut shard, name) = self.0.lock_shard(&claim.id, self.0.now());
        Answer::ready(shard.settle(&self.0.cache, name, claim, settlement))
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        let (mut shard, name) = self.0.lock_shard(&delivery.id(), self.0.now());
        Answer::ready(shard.forget(name))
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        Answer::ready(charge.quota.as_ref().map_or(0, |quota| self.0.counters.used(quota)))
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        let mut labels = lock(&self.0.labels);
        Answer::ready(match first {
            Some(first) => Some(*labels.entry(name).or_insert(first)),
            None => labels.get(&name).copied(),
        })
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        Answer::ready(Some(
            self.0.start.earliest(&*self.0.clock, Duration::from_nanos(self.0.now())),
        ))
    }

    fn fill(&self) -> Answer<'_, f64> {
        let now = self.0.now();
        self.0.cache.maintain(second_of(now));
        let demands = self.0.shards.each().map(|mut shard| {
            shard.advance(now);
            shard.greatest_demand()
        });
        Answer::ready(pressure::fill(demands.sum::<usize>() as u64, self.capacity() as u64))
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

crate::text::debug_only!(MemoryStore, |it| capacity: it.capacity());
