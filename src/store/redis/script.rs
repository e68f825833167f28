//! Encodes jobs for the script.

use std::fmt::Write;
use std::sync::LazyLock;
use std::time::Duration;

use sha1::{Digest, Sha1};

use super::reply::{NO, Reply};
use crate::clock;
use crate::store::{Charge, Claim, ClaimKind, DeliveryName, Id, Settlement};

const SOURCE: &str = concat!(include_str!("state.lua"), include_str!("decide.lua"));
static DIGEST: LazyLock<String> = LazyLock::new(|| const_hex::encode(Sha1::digest(SOURCE)));

/// The most anonymous budgets that one partition holds. The layer spreads unpaired budgets over 256
/// partitions. Budgets that are charged as a pair with an overall limit all go into one.
const MAX_UNPAIRED_BUDGETS: usize = 2048;
const MAX_PAIRED_BUDGETS: usize = 65_536;
/// Anonymous budgets beyond those limits share this many cells, chosen by hash.
const OVERFLOW_CELLS: u16 = 1024;
/// Durations are capped at a century, so that sums of microseconds stay exact in Lua's doubles.
const MAX_DURATION: Duration = Duration::from_secs(36_500 * 86_400);

pub(super) enum Job {
    Charge(Charge, Option<Charge>),
    Claim(Claim, Option<Charge>),
    Settle {
        claim: Claim,
        token: u64,
        settlement: Settlement,
    },
    Forget(DeliveryName),
    QuotaUsed(Charge),
    Label(Id, Option<Id>),
    CompleteSince,
    /// Forgets some of this owner's oldest deliveries.
    Free(Id),
}

impl Job {
    pub(super) fn partition(&self) -> Id {
        match self {
            Self::Charge(charge, _) | Self::QuotaUsed(charge) => charge.partition,
            Self::Claim(claim, _) | Self::Settle { claim, .. } => claim.partition,
            Self::Forget(delivery) => delivery.owner(),
            Self::Free(owner) => *owner,
            Self::Label(..) | Self::CompleteSince => Id::of(&[b"store"]),
        }
    }

    /// Whether the job is in a partition that has an index of deliveries.
    pub(super) fn uses_index(&self) -> bool {
        match self {
            Self::Claim(claim, _) => is_indexed(claim),
            _ => matches!(self, Self::Free(_)),
        }
    }

    /// The reply to believe from a call that may have run twice, or `None` if there is no telling.
    pub(super) fn after_resend(&self, reply: Reply) -> Option<Reply> {
        match (self, reply.code) {
            // The script knows a lease by its token. Any other record may be the first run's own.
            (Self::Claim(claim, _), NO) => claim.is_lease().then_some(reply),
            _ => Some(reply),
        }
    }
}

/// What the keys of a partition start with.
pub(super) fn key_prefix(prefix: &str, partition: Id) -> String {
    format!("{prefix}:v1:{{{partition}}}:")
}

/// One call of the script.
pub(super) struct Call {
    key_prefix: String,
    /// How much of `key_prefix` a quota's key has. It has the partition only where slots are enforced.
    quota_prefix: usize,
    /// All the Redis keys, concatenated. `ends` has the offset at which each one ends.
    keys: String,
    ends: Vec<usize>,
    /// The kind, name and index of each key that several jobs may use.
    shared: Vec<(char, Option<Id>, usize)>,
    jobs: String,
    records_per_key: u64,
    /// What this process knows of the server and the partition.
    knowledge: String,
}

fn millis(duration: Duration) -> u64 {
    (duration.min(MAX_DURATION).as_nanos() as u64).div_ceil(1_000_000).max(1)
}

/// Whether the record is counted in its owner's index, and not in its share.
fn is_indexed(claim: &Claim) -> bool {
    claim.keep_when_full.is_some() && claim.is_lease()
}

impl Call {
    pub(super) fn new<'a>(
        key_prefix: &str,
        partition: Id,
        enforces_slots: bool,
        records_per_key: u64,
        knowledge: String,
        jobs: impl Iterator<Item = &'a Job>,
    ) -> Self {
        let before_partition = key_prefix.find('{').filter(|_| !enforces_slots);
        let mut call = Self {
            quota_prefix: before_partition.unwrap_or(key_prefix.len()),
            key_prefix: key_prefix.to_owned(),
            keys: String::new(),
            ends: Vec::new(),
            shared: Vec::new(),
            jobs: String::from("["),
            records_per_key,
            knowledge,
        };
        for (kind, name) in [('m', None), ('l', None), ('i', Some(partition)), ('f', None)] {
            call.shared_key(kind, name);
        }
        for (index, job) in jobs.enumerate() {
            call.jobs.push_str(if index == 0 { "[" } else { ",[" });
            // Writing to a `String` cannot fail.
            let _ = call.job(job);
            call.jobs.push(']');
        }
        call.jobs.push(']');
        call
    }

    fn job(&mut self, job: &Job) -> std::fmt::Result {
        match job {
            Job::Charge(first, second) => {
                self.jobs.push_str("\"charge\"");
                let cap = if second.is_some() { MAX_PAIRED_BUDGETS } else { MAX_UNPAIRED_BUDGETS };
                std::iter::once(first).chain(second).try_for_each(|one| self.charge(one, cap))
            }
            Job::Claim(claim, charge) => {
                let (charge, keep) = (charge.as_ref(), millis(claim.keep));
                match claim.kind {
                    ClaimKind::Once => {
                        self.start_claim("once", 'r', claim, charge)?;
                        // The time is rounded up to seconds, so that the script can reuse its
                        // result across the batch.
                        write!(self.jobs, ",\"{}\"", keep.div_ceil(1000))
                    }
                    ClaimKind::Increasing(number) => {
                        self.start_claim("increasing", 'n', claim, charge)?;
                        write!(self.jobs, ",\"{number:020}\"")
                    }
                    ClaimKind::Lease { token, term, body, variant } => {
                        self.start_claim("lease", 'r', claim, charge)?;
                        let body = body.map_or_else(|| "-".into(), |body| body.to_string());
                        let (term, owner) = (millis(term), claim.owner);
                        let (tag, is_strict) =
                            variant.map_or((0, false), |it| (it.tag.get(), it.is_strict));
                        write!(
                            self.jobs,
                            r#","{token}",{term},{keep},"{body}","{owner}",{tag},{is_strict}"#
                        )?;
                        let needed = |keep: Duration| if keep.is_zero() { 0 } else { millis(keep) };
                        self.number_or_false(claim.keep_when_full.map(needed))?;
                        self.former_keys(&claim.former_ids)
                    }
                }
            }
            Job::Settle { claim, token, settlement } => {
                self.start("settle", 'r', claim)?;
                let (name, life) = match *settlement {
                    Settlement::Renew(term) => ("renew", millis(term)),
                    Settlement::Commit => ("commit", millis(claim.keep)),
                    Settlement::Release => ("release", 0),
                };
                write!(self.jobs, r#","{token}","{name}",{life},{}"#, is_indexed(claim))
            }
            Job::Forget(delivery) => {
                self.start_in_index("forget", delivery.id(), delivery.owner())?;
                self.former_keys(delivery.former_ids())
            }
            Job::QuotaUsed(charge) => {
                self.jobs.push_str("\"used\"");
                self.charge(charge, MAX_UNPAIRED_BUDGETS)
            }
            Job::Label(name, first) => {
                let key = self.key('t', Some(*name));
                match first {
                    Some(first) => write!(self.jobs, r#""label",{key},"{first}""#),
                    None => write!(self.jobs, r#""label",{key},false"#),
                }
            }
            Job::CompleteSince => self.jobs.write_str("\"since\""),
            Job::Free(owner) => self.start_in_index("free", *owner, *owner),
        }
    }

    fn start_in_index(&mut self, name: &str, record: Id, owner: Id) -> std::fmt::Result {
        let (record, index) = (self.key('r', Some(record)), self.shared_key('i', Some(owner)));
        write!(self.jobs, "\"{name}\",{record},{index}")
    }

    fn former_keys(&mut self, names: &[Id]) -> std::fmt::Result {
        let keys: Vec<_> = names.iter().map(|name| self.key('r', Some(*name))).collect();
        write!(self.jobs, ",{keys:?}")
    }

    fn number_or_false(&mut self, number: Option<u64>) -> std::fmt::Result {
        match number {
            Some(number) => write!(self.jobs, ",{number}"),
            None => self.jobs.write_str(",false"),
        }
    }

    fn start(&mut self, name: &str, kind: char, claim: &Claim) -> std::fmt::Result {
        let record = self.key(kind, Some(claim.id));
        let share = self.shared_key(if is_indexed(claim) { 'i' } else { 's' }, Some(claim.owner));
        write!(self.jobs, "\"{name}\",{record},{share}")
    }

    fn start_claim(
        &mut self,
        name: &str,
        kind: char,
        claim: &Claim,
        charge: Option<&Charge>,
    ) -> std::fmt::Result {
        self.start(name, kind, claim)?;
        match charge {
            Some(charge) => self.charge(charge, MAX_UNPAIRED_BUDGETS)?,
            None => self.jobs.write_str(",false")?,
        }
        self.number_or_false(claim.signed_by.map(|it| clock::unix_millis(it).unsigned_abs()))
    }

    fn charge(&mut self, charge: &Charge, cap: usize) -> std::fmt::Result {
        if let Some(budget) = &charge.budget {
            let (name, burst) = (budget.name, budget.rate.burst());
            let interval = budget.rate.interval().as_nanos().div_ceil(1000).max(1);
            if budget.anonymous {
                let (key, cells) = (self.shared_key('a', None), self.shared_key('c', None));
                let [.., high, low] = *name.as_bytes();
                let cell = u16::from_be_bytes([high, low]) % OVERFLOW_CELLS;
                write!(self.jobs, r#",[{key},{interval},{burst},"{name}",{cells},"{cell}",{cap}"#)?;
            } else {
                let key = self.shared_key('b', Some(name));
                write!(self.jobs, ",[{key},{interval},{burst},false,false,false,false")?;
            }
        } else {
            self.jobs.write_str(",[false,false,false,false,false,false,false")?;
        }
        let Some(quota) = &charge.quota else {
            return write!(self.jobs, ",{},false]", charge.cost);
        };
        let key = self.shared_key('q', Some(quota.counter));
        write!(self.jobs, ",{},[{key},{},{}]]", charge.cost, quota.limit, millis(quota.keep))
    }

    /// Adds a key, and returns its index in Lua's `KEYS`, which starts at 1.
    fn key(&mut self, kind: char, name: Option<Id>) -> usize {
        let shown = if kind == 'q' { self.quota_prefix } else { self.key_prefix.len() };
        self.keys.push_str(&self.key_prefix[..shown]);
        self.keys.push(kind);
        if let Some(name) = name {
            self.keys.push(':');
            self.keys.push_str(const_hex::Buffer::<16>::new().format(name.as_bytes()));
        }
        self.ends.push(self.keys.len());
        self.ends.len()
    }

    /// Like `key`, but a key that was added before keeps its index. The script caches shares and
    /// budgets by index, so each must have only one.
    fn shared_key(&mut self, kind: char, name: Option<Id>) -> usize {
        if let Some(found) = self.shared.iter().find(|key| (key.0, key.1) == (kind, name)) {
            return found.2;
        }
        let index = self.key(kind, name);
        self.shared.push((kind, name, index));
        index
    }

    /// Builds `EVALSHA`, or `EVAL` with the source for a server that has not cached the script.
    pub(super) fn command(&self, with_source: bool, is_resent: bool) -> redis::Cmd {
        let (name, script) = if with_source { ("EVAL", SOURCE) } else { ("EVALSHA", &**DIGEST) };
        let bytes = script.len() + self.keys.len() + self.jobs.len() + self.knowledge.len() + 64;
        let mut command = redis::Cmd::with_capacity(self.ends.len() + 7, bytes);
        command.arg(name).arg(script).arg(self.ends.len());
        let mut start = 0;
        for &end in &self.ends {
            command.arg(&self.keys[start..end]);
            start = end;
        }
        command
            .arg(self.records_per_key)
            .arg(&self.jobs)
            .arg(u8::from(is_resent))
            .arg(&self.knowledge);
        command
    }
}
