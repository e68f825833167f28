//! The task that takes an endpoint's deliveries from the database, and starts an attempt at each.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::attempt::Runner;
use super::delivery::Delivery;
use super::state::InboxState;
use super::step::{Ended, LEASE, Lease, Next, Step, Stepped};
use super::watcher::Signal;

const RENEW_EVERY: Duration = Duration::from_secs(5);
/// A handler is stopped this long after its lease was last asked for, which is before any other
/// replica can take the delivery.
const SAFE_FOR: Duration = LEASE.saturating_sub(Duration::from_secs(3));
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

pub(super) struct Dispatcher {
    inbox: Arc<InboxState>,
    runner: Arc<Runner>,
    signal: Arc<Signal>,
    attempts: JoinSet<Ended>,
    /// The lease of each running attempt, by its `seq` and token, and until when it may run.
    held: HashMap<(i64, i64), (Lease, watch::Sender<Instant>)>,
    /// These are kept until the database has taken them.
    ended: Vec<Ended>,
    renew_at: Instant,
    may_have_more: bool,
    is_stopping: bool,
    failing_since: Option<Instant>,
}

impl Dispatcher {
    pub(super) fn new(inbox: Arc<InboxState>, runner: Runner, signal: Arc<Signal>) -> Self {
        Self {
            inbox,
            runner: Arc::new(runner),
            signal,
            attempts: JoinSet::new(),
            held: HashMap::new(),
            ended: Vec::new(),
            renew_at: Instant::now(),
            may_have_more: true,
            is_stopping: false,
            failing_since: None,
        }
    }

    pub(super) async fn run(mut self, stop: Arc<Notify>) {
        loop {
            let (is_busy, free) = (!self.held.is_empty(), self.free());
            let has_work = !self.ended.is_empty() || self.may_have_more && free > 0;
            let has_given_up = self.failing_since.is_some_and(|since| since.elapsed() > LEASE);
            if self.is_stopping && !is_busy && (!has_work || has_given_up) {
                return;
            }
            // The step comes last, so that it takes along all attempts that have ended.
            tokio::select! {
                biased;
                () = stop.notified() => self.is_stopping = true,
                Some(joined) = self.attempts.join_next() => {
                    // An attempt catches its own panics, so its task fails only with the runtime.
                    let Ok(ended) = joined else { return };
                    self.held.remove(&(ended.lease.seq, ended.lease.token));
                    self.ended.push(ended);
                }
                () = async {}, if has_work => self.step().await,
                () = sleep_until(self.renew_at), if is_busy => self.step().await,
                () = self.signal.wake.notified(), if free > 0 => self.may_have_more = true,
            }
        }
    }

    fn free(&self) -> usize {
        if self.is_stopping { 0 } else { self.runner.endpoint.concurrency - self.held.len() }
    }

    async fn step(&mut self) {
        let asked = Instant::now();
        let renews = asked >= self.renew_at;
        let step = Step {
            endpoint: self.runner.endpoint.clone(),
            ended: self.ended.clone(),
            to_renew: self.held.values().map(|(lease, _)| *lease).filter(|_| renews).collect(),
            rescues: self.signal.has_lost_leases.swap(false, SeqCst),
            free: self.free(),
        };
        let Stepped { renewed, taken, may_have_more } = match self.inbox.steps.submit(step).await {
            Ok(stepped) => stepped,
            Err(cause) => {
                if self.failing_since.is_none() {
                    let endpoint = &self.runner.endpoint.name;
                    tracing::warn!(endpoint, %cause, "the workers cannot write to the inbox");
                }
                self.failing_since.get_or_insert(asked);
                return sleep(PAUSE_AFTER_ERROR).await;
            }
        };
        (self.failing_since, self.may_have_more) = (None, may_have_more);
        self.ended.clear();
        if renews {
            self.renew_at = asked + RENEW_EVERY;
            for (name, (_, safe_until)) in &self.held {
                let is_held = renewed.contains(name);
                safe_until.send_replace(if is_held { asked + SAFE_FOR } else { asked });
            }
        }
        if !taken.is_empty() {
            self.start(taken, asked + SAFE_FOR).await;
        }
        // Attempts that end at once can then be reported by the very next step.
        tokio::task::yield_now().await;
    }

    async fn start(&mut self, leases: Vec<Lease>, safe_until: Instant) {
        let mut rows = Delivery::load(&self.inbox.store.database, &leases).await;
        for lease in leases {
            match rows.as_mut().map(|rows| rows.remove(&lease.seq)) {
                Ok(row) => {
                    let (safe_until, until) = watch::channel(safe_until);
                    self.held.insert((lease.seq, lease.token), (lease, safe_until));
                    self.attempts.spawn(self.runner.clone().attempt(lease, row, until));
                }
                Err(cause) => {
                    let error = Some(format!("its request could not be read: {cause}"));
                    self.ended.push(Ended { lease, error, next: Next::RetryIn(PAUSE_AFTER_ERROR) });
                }
            }
        }
    }
}
