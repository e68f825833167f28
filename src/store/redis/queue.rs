//! Batches the jobs that wait for one partition into one call of the script.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::manager::ConnectionManager;
use super::reply::{Replies, Reply, UNREADABLE};
use super::script::{Call, Job, key_prefix};
use super::witness::{self, Witness};
use crate::clock;
use crate::store::pressure::{self, Pressure, PressureLog, is_nearly_full};
use crate::store::{Id, StoreError};
use crate::sync::lock;

/// Redis serves no other client while a script runs. This limit keeps a run well under 1 ms.
const MAX_BATCH: usize = 128;
/// With two calls in flight, Redis runs one while the replies of the other are handed out.
const CALLS_PER_PARTITION: usize = 2;
/// Each try frees about 20 KB, and Redis is seldom further over its limit than a client's buffer.
const TRIES_TO_FREE_MEMORY: usize = 16;
/// After this, a smaller share counts as the largest, since the larger one may have shrunk.
const MOST_HELD_LASTS: Duration = Duration::from_secs(300);
/// A layer has a few, so only a process that keeps making new layers comes to this many.
const MOST_LABELS: usize = 65_536;

type Waiting = (Job, oneshot::Sender<Result<Reply, StoreError>>);

#[derive(Default)]
struct PartitionQueue {
    waiting: VecDeque<Waiting>,
    workers: usize,
}

pub(super) struct Queue {
    pub(super) manager: Arc<ConnectionManager>,
    pub(super) prefix: String,
    records_per_key: u64,
    partitions: Mutex<HashMap<Id, PartitionQueue>>,
    pressure: PressureLog,
    witness: Witness,
    /// The labels that this process has found or set.
    labels: Mutex<HashMap<Id, Id>>,
    /// The owner that was seen to hold the most deliveries, and how many.
    fullest: Mutex<Option<(Id, u64)>>,
    /// The most records that an owner was lately seen to hold, and when.
    most_held: Mutex<(u64, Duration)>,
}

impl Queue {
    pub(super) fn new(manager: ConnectionManager, prefix: String, records_per_key: u64) -> Self {
        let (partitions, pressure, labels, fullest, most_held) = Default::default();
        Self {
            manager: Arc::new(manager),
            prefix,
            records_per_key,
            partitions,
            pressure,
            witness: Witness::new(),
            labels,
            fullest,
            most_held,
        }
    }

    fn note_deliveries_held(&self, owner: Id, held: u64) {
        let mut fullest = lock(&self.fullest);
        if fullest.is_none_or(|(other, most)| other == owner || most < held) {
            *fullest = Some((owner, held));
        }
    }

    /// Asks for a decision. If Redis has no memory for a delivery, the owner with the most deliveries
    /// gives up its oldest. That takes a call of its own, since it is another partition.
    pub(super) async fn decide(
        self: &Arc<Self>,
        is_delivery: bool,
        job: impl Fn() -> Job,
    ) -> Result<Reply, StoreError> {
        for _ in 0..TRIES_TO_FREE_MEMORY {
            let reply = self.submit(job()).await?;
            if !reply.is_out_of_memory() {
                return Ok(reply);
            }
            let Some((owner, _)) = lock(&self.fullest).filter(|_| is_delivery) else { break };
            if self.submit(Job::Free(owner)).await?.settled() != Some(true) {
                break;
            }
        }
        Err(StoreError::new("Redis has reached its maxmemory, and no old delivery made room"))
    }

    /// Reads or sets a label. One that Redis has lost is set to what it was.
    pub(super) async fn label(
        self: &Arc<Self>,
        name: Id,
        first: Option<Id>,
    ) -> Result<Reply, StoreError> {
        let first = lock(&self.labels).get(&name).copied().or(first);
        let reply = self.submit(Job::Label(name, first)).await?;
        let mut labels = lock(&self.labels);
        if labels.len() < MOST_LABELS || labels.contains_key(&name) {
            labels.extend(reply.label().flatten().map(|value| (name, value)));
        }
        Ok(reply)
    }

    /// A layer registers only once. Were its labels to stay lost, another service could take its
    /// endpoint, and a replica that starts would keep a renamed key's records under another name.
    fn restore_labels(self: Arc<Self>) {
        let names: Vec<_> = lock(&self.labels).keys().copied().collect();
        tokio::spawn(async move {
            for names in names.chunks(MAX_BATCH) {
                let replies = join_all(names.iter().map(|name| self.label(*name, None))).await;
                if let Some(Err(cause)) = replies.iter().find(|reply| reply.is_err()) {
                    tracing::warn!(%cause, "the labels that Redis has lost could not be set again");
                    return;
                }
            }
        });
    }

    pub(super) fn fill(&self) -> f64 {
        pressure::fill(lock(&self.most_held).0, self.records_per_key)
    }

    fn report_pressure(&self, replies: &Replies) {
        let (now, held) = (clock::system().elapsed(), replies.most_held);
        let mut most = lock(&self.most_held);
        if held > 0 && (held >= most.0 || now > most.1 + MOST_HELD_LASTS) {
            *most = (held, now);
        }
        drop(most);
        let report = |pressure| {
            let setting = "`records_per_key`, and Redis's `maxmemory` if that is reached";
            self.pressure.report(pressure, now, setting);
        };
        if replies.forgot_deliveries() {
            report(Pressure::Forgetting);
        } else if is_nearly_full(replies.most_held, self.records_per_key) {
            report(Pressure::NearlyFull);
        }
    }

    /// Queues a job and waits for its reply. A job is never delayed to fill a batch: a batch holds
    /// only the jobs that arrived while earlier calls were in flight.
    pub(super) async fn submit(self: &Arc<Self>, job: Job) -> Result<Reply, StoreError> {
        let runtime = Handle::try_current().map_err(StoreError::new)?;
        let partition = job.partition();
        let (reply_to, reply) = oneshot::channel();
        let start_worker = {
            let mut partitions = lock(&self.partitions);
            let queue = partitions.entry(partition).or_default();
            queue.waiting.push_back((job, reply_to));
            let start = queue.workers < CALLS_PER_PARTITION;
            queue.workers += usize::from(start);
            start
        };
        if start_worker {
            runtime.spawn(Worker { queue: self.clone(), partition, has_stopped: false }.run());
        }
        match tokio::time::timeout(self.manager.deadline, reply).await {
            Ok(Ok(reply)) => reply,
            Ok(Err(_)) => Err(StoreError::new("the runtime that was calling Redis has stopped")),
            Err(_) => Err(StoreError::new(self.manager.timeout_message())),
        }
    }
}

fn reply_to_job(job: &Job, index: usize, replies: &Replies) -> Result<Reply, &'static str> {
    let reply = replies.of_job(index);
    if reply.is_full() && replies.was_forbidden_to_forget() {
        return Err(
            "the key's share of Redis is full, and old deliveries cannot be forgotten: allow the Redis user +zrangebyscore",
        );
    }
    if !replies.is_resent {
        return Ok(reply);
    }
    job.after_resend(reply).ok_or("the connection to Redis broke before its reply arrived")
}

/// A task that sends one partition's jobs until none is left.
struct Worker {
    queue: Arc<Queue>,
    partition: Id,
    has_stopped: bool,
}

impl Worker {
    async fn run(mut self) {
        while let Some(batch) = self.next_batch() {
            let Queue { manager, prefix, records_per_key, witness, .. } = &*self.queue;
            let (partition, keys, mut now) =
                (self.partition, key_prefix(prefix, self.partition), 0);
            let make_call = |enforces_slots| {
                now = witness::now();
                let (knowledge, jobs) =
                    (witness.knowledge(partition, now), batch.iter().map(|it| &it.0));
                Call::new(&keys, partition, enforces_slots, *records_per_key, knowledge, jobs)
            };
            let replies = manager.run(&keys, make_call).await.and_then(|(numbers, is_resent)| {
                Replies::read(&numbers, batch.len(), is_resent).ok_or_else(|| UNREADABLE.into())
            });
            match &replies {
                Ok(replies) => {
                    if witness.note(partition, replies.learned, now) {
                        self.queue.clone().restore_labels();
                    }
                }
                Err(_) => witness.note_failure(),
            }
            let is_out_of_memory = replies.as_ref().is_ok_and(|replies| {
                (0..batch.len()).any(|job| replies.of_job(job).is_out_of_memory())
            });
            // No key has any room left then.
            if is_out_of_memory {
                *lock(&self.queue.most_held) = (*records_per_key, clock::system().elapsed());
            }
            if let Ok(replies) = &replies {
                self.queue.report_pressure(replies);
                if batch.iter().any(|(job, _)| job.uses_index()) {
                    self.queue.note_deliveries_held(self.partition, replies.most_held);
                }
            }
            for (index, (job, reply_to)) in batch.into_iter().enumerate() {
                let replies = replies.as_ref().map_err(String::as_str);
                let reply = replies.and_then(|replies| reply_to_job(&job, index, replies));
                let _ = reply_to.send(reply.map_err(StoreError::new));
            }
            // Yielding lets the callers that were just woken, and any others, join the next batch.
            tokio::task::yield_now().await;
        }
    }

    /// Takes the next batch. If there is none, the worker is removed under the same lock, so that a
    /// job that arrives later is sure to start a new worker.
    fn next_batch(&mut self) -> Option<Vec<Waiting>> {
        let mut partitions = lock(&self.queue.partitions);
        let waiting = &mut partitions.get_mut(&self.partition)?.waiting;
        // Jobs whose caller gave up are skipped. That request was refused, and recording it would
        // make its retry look like a replay.
        let wanted = std::iter::from_fn(|| waiting.pop_front()).filter(|job| !job.1.is_closed());
        let batch: Vec<_> = wanted.take(MAX_BATCH).collect();
        if batch.is_empty() {
            remove_worker(&mut partitions, self.partition);
            self.has_stopped = true;
            return None;
        }
        Some(batch)
    }
}

fn remove_worker(partitions: &mut HashMap<Id, PartitionQueue>, partition: Id) {
    if let Some(queue) = partitions.get_mut(&partition) {
        queue.workers -= 1;
        if queue.workers == 0 {
            partitions.remove(&partition);
        }
    }
}

/// A runtime that stops drops its tasks. The worker count must stay right, because the store may be
/// used again in another runtime.
impl Drop for Worker {
    fn drop(&mut self) {
        if !self.has_stopped {
            remove_worker(&mut lock(&self.queue.partitions), self.partition);
        }
    }
}
