//! The task that takes an endpoint's deliveries from the database, and starts an attempt at each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::attempt::{Report, Runner};
use super::breaker::Breaker;
use super::delivery::StoredRequest;
use super::lines::Place;
use super::metrics;
use super::outcome::{Ended, Lease};
use super::state::{InboxState, Order};
use super::step::{CatchUp, LEASE, RENEW_EVERY, Step, Stepped};
use super::take::{Granted, Wish};
use super::watcher::Signal;
use crate::store;

/// A handler is stopped this long after its worker last asked to be counted as alive, which is before
/// any other replica can take the delivery.
const SAFE_FOR: Duration = LEASE.saturating_sub(Duration::from_secs(3));
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);
/// How often it looks at what time alone may change. That asks nothing of the database.
const TICK: Duration = Duration::from_millis(100);
/// While many attempts are running, a step waits this long for more of them to end.
const LINGER: Duration = Duration::from_millis(10);
const MANY: usize = 8;
/// An attempt that has run for this long may hang, and others no longer wait for it.
const SLOW: Duration = Duration::from_secs(10);
const USUAL_CONCURRENCY: usize = 32;
/// Unless a concurrency was set, this many attempts may run beside the slow ones, up to a limit.
const BESIDE_THE_SLOW: usize = 8;
const MOST_WITH_THE_SLOW: usize = 128;

struct Running {
    lease: Lease,
    key_id: String,
    started: Duration,
    safe_until: watch::Sender<Instant>,
    /// Another worker has the delivery, so the outcome is of no use.
    is_lost: bool,
    /// It is set while a suspect runs alone.
    alone: Option<OwnedSemaphorePermit>,
}

pub(super) struct Dispatcher {
    inbox: Arc<InboxState>,
    runner: Arc<Runner>,
    signal: Arc<Signal>,
    /// The id of these workers' row, and what that said last.
    worker: i64,
    alive_until: i64,
    /// When they last asked for it to be renewed.
    renewed: Instant,
    attempts: JoinSet<Report>,
    running: HashMap<i64, Running>,
    /// These are kept until the database has taken them.
    ended: Vec<Ended>,
    breaker: Breaker,
    catch_up: Option<CatchUp>,
    place: Place,
    may_have_more: bool,
    needs_audit: bool,
    has_met_suspect: bool,
    /// When the last step ended, and when the endpoint's rate allows another attempt.
    stepped: Instant,
    paced_until: Instant,
    is_stopping: bool,
    /// The attempts that were running have been told to stop.
    is_cut_off: bool,
    failing_since: Option<Instant>,
    awaiting_idle: Vec<oneshot::Sender<Result<(), String>>>,
}

impl Dispatcher {
    pub(super) fn new(inbox: Arc<InboxState>, runner: Runner, signal: Arc<Signal>) -> Self {
        let now = Instant::now();
        Self {
            inbox,
            breaker: Breaker::new(&runner.endpoint.waits),
            runner: Arc::new(runner),
            signal,
            worker: (store::random() >> 1).cast_signed() | 1,
            alive_until: 0,
            renewed: now,
            attempts: JoinSet::new(),
            running: HashMap::new(),
            ended: Vec::new(),
            catch_up: None,
            place: Place::default(),
            may_have_more: true,
            needs_audit: true,
            has_met_suspect: false,
            stepped: now,
            paced_until: now,
            is_stopping: false,
            is_cut_off: false,
            failing_since: None,
            awaiting_idle: Vec::new(),
        }
    }

    pub(super) async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>) {
        loop {
            while let Some(joined) = self.attempts.try_join_next() {
                // An attempt catches its own panics, so its task fails only with the runtime.
                let Ok(report) = joined else { return };
                self.note(report);
            }
            let has_given_up =
                self.failing_since.is_some_and(|since| self.is_cut_off || since.elapsed() > LEASE);
            if self.is_stopping
                && self.running.is_empty()
                && (self.ended.is_empty() || has_given_up)
            {
                return;
            }
            let (step_at, now) = (self.next_step(), Instant::now());
            let is_due = step_at.is_some_and(|at| at <= now);
            let is_paced = step_at.is_none_or(|at| !is_due && at == self.paced_until);
            if self.running.is_empty() && is_paced && self.failing_since.is_none() {
                self.awaiting_idle.drain(..).for_each(|reply| drop(reply.send(Ok(()))));
            }
            let is_waiting =
                !self.running.is_empty() || self.has_met_suspect || self.breaker.is_watching();
            let wake_at = step_at.into_iter().chain(is_waiting.then(|| now + TICK)).min();
            tokio::select! {
                biased;
                Some(order) = orders.recv() => self.obey(order),
                () = async {}, if is_due => self.step().await,
                Some(joined) = self.attempts.join_next() => {
                    let Ok(report) = joined else { return };
                    self.note(report);
                }
                () = self.signal.wake.notified() => self.heed_signal(),
                () = sleep_until(wake_at.unwrap_or(now)), if wake_at.is_some() => {}
            }
        }
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Stop => self.is_stopping = true,
            Order::CutOff => {
                (self.is_stopping, self.is_cut_off) = (true, true);
                self.running.values().for_each(|it| _ = it.safe_until.send_replace(Instant::now()));
            }
            Order::SayWhenIdle(reply) => {
                (self.may_have_more, self.needs_audit, self.paced_until) =
                    (true, true, Instant::now());
                self.awaiting_idle.push(reply);
            }
        }
    }

    fn now(&self) -> Duration {
        self.inbox.store.database.elapsed()
    }

    fn heed_signal(&mut self) {
        let (due, needs_audit) = self.signal.take();
        due.into_iter().for_each(|due| self.place.go_back_to(due));
        self.may_have_more |= due.is_some();
        self.needs_audit |= needs_audit;
    }

    fn note(&mut self, Report { ended, failure }: Report) {
        let (seq, now, was_holding_off) =
            (ended.lease.seq, self.now(), self.breaker.is_holding_off());
        let Some(Running { key_id, is_lost: false, .. }) = self.running.remove(&seq) else {
            return;
        };
        self.ended.push(ended);
        match failure {
            Some(kind) => self.breaker.failed(seq, key_id, kind, now),
            None => {
                let least_failures = self.breaker.succeeded(seq, now);
                let catch_up =
                    least_failures.map(|least_failures| CatchUp { least_failures, progress: None });
                self.catch_up = catch_up.or(self.catch_up);
            }
        }
        let (endpoint, is_holding_off) =
            (&self.runner.endpoint.name, self.breaker.is_holding_off());
        if is_holding_off != was_holding_off {
            metrics::holding_off(endpoint, is_holding_off);
            if is_holding_off {
                tracing::warn!(
                    endpoint,
                    "attempts keep failing, so the workers hold off and probe"
                );
            } else {
                tracing::info!(endpoint, "an attempt has succeeded, so the workers catch up");
            }
        }
    }

    /// When the database is next needed, unless only news can bring that about.
    fn next_step(&self) -> Option<Instant> {
        let (running, can_take) = (self.running.len(), self.free().0 > 0);
        let has_news = !self.ended.is_empty() || self.needs_audit || self.catch_up.is_some();
        let wants_more = can_take
            && (self.may_have_more
                || self.breaker.wants_early_probe(self.now())
                    && self.held_off(self.now()).is_empty());
        let lingers = running >= MANY && self.ended.len() < running;
        let soonest = self.stepped + if lingers { LINGER } else { Duration::ZERO };
        let times = [
            has_news.then_some(soonest),
            wants_more.then_some(soonest.max(self.paced_until)),
            (running > 0).then_some(self.renewed + RENEW_EVERY),
        ];
        times.into_iter().flatten().min()
    }

    /// How many attempts may start, the concurrency that follows from, and how many running are slow.
    fn free(&self) -> (usize, usize, usize) {
        let now = self.now();
        let is_slow = |it: &&Running| now >= it.started + SLOW;
        let slow = self.running.values().filter(is_slow).count();
        let usual = (slow + BESIDE_THE_SLOW).clamp(USUAL_CONCURRENCY, MOST_WITH_THE_SLOW);
        let concurrency = self.runner.endpoint.concurrency.unwrap_or(usual);
        let has_suspect = self.running.values().any(|it| it.alone.is_some() && !is_slow(&it));
        let allowed = match self.breaker.allows(now) {
            _ if self.is_stopping || has_suspect => 0,
            _ if !self.held_off(now).is_empty() && !self.has_met_suspect => usize::MAX,
            allowed if self.has_met_suspect => {
                allowed.min(self.inbox.limits.suspects.available_permits())
            }
            allowed => allowed,
        };
        let room = self.inbox.limits.share(&self.runner.local, concurrency).room().0;
        (room.min(allowed.saturating_sub(self.running.len() - slow)), concurrency, slow)
    }

    /// One tenant's failures do not hold the others off.
    fn held_off(&self, now: Duration) -> &[String] {
        self.breaker
            .suspected_keys(now)
            .filter(|_| self.runner.local.has_many_keys())
            .unwrap_or_default()
    }

    async fn step(&mut self) {
        self.heed_signal();
        let (asked, now, (mut free, concurrency, slow)) = (Instant::now(), self.now(), self.free());
        let mut alone = None;
        if self.has_met_suspect && free > 0 {
            alone = self.inbox.limits.suspects.clone().try_acquire_owned().ok();
            free = usize::from(alone.is_some());
        }
        // Retries may be what hangs, so they leave some of the workers to first attempts.
        let retrying = self.running.values().filter(|it| it.lease.failures > 0).count();
        let wish = Wish {
            share: self.inbox.limits.share(&self.runner.local, concurrency),
            free,
            retries: (concurrency - concurrency / 4).saturating_sub(retrying),
            is_alone: alone.is_some(),
            prefers_newest: 2 * slow > concurrency.max(2) || self.breaker.is_holding_off(),
            running: self.running.keys().copied().collect(),
            held_off: self.held_off(now).to_vec(),
            is_hurried: asked < self.stepped + 2 * LINGER,
            place: self.place.clone(),
        };
        let spares_others = !wish.held_off.is_empty();
        let probes = free > 0 && !spares_others && self.breaker.wants_early_probe(now);
        let step = Step {
            endpoint: self.runner.endpoint.clone(),
            worker: self.worker,
            lease: self.inbox.lease,
            alive_until: if asked >= self.renewed + RENEW_EVERY { 0 } else { self.alive_until },
            ended: self.ended.clone(),
            audits: self.needs_audit,
            catch_up: self.catch_up,
            probes,
            wish,
        };
        let Stepped { alive_until, lost, catch_up, taken } =
            match self.inbox.steps.submit(step).await {
                Ok(stepped) => stepped,
                Err(cause) => {
                    if self.failing_since.is_none() {
                        let endpoint = &self.runner.endpoint.name;
                        tracing::warn!(endpoint, %cause, "the workers cannot write to the inbox");
                    }
                    self.awaiting_idle
                        .drain(..)
                        .for_each(|reply| drop(reply.send(Err(cause.to_string()))));
                    self.failing_since.get_or_insert(asked);
                    // The step may have been committed all the same.
                    (self.needs_audit, self.alive_until) = (true, 0);
                    return sleep(PAUSE_AFTER_ERROR).await;
                }
            };
        if let Some(alive_until) = alive_until {
            (self.alive_until, self.renewed) = (alive_until, asked);
        }
        for (seq, running) in &mut self.running {
            running.is_lost |= lost.contains(seq);
            running.alone.take_if(|_| now >= running.started + SLOW);
            if running.is_lost || alive_until.is_some() && !self.is_cut_off {
                running.safe_until.send_replace(if running.is_lost {
                    asked
                } else {
                    asked + SAFE_FOR
                });
            }
        }
        if probes || !taken.granted.is_empty() && !spares_others {
            self.breaker.probed(now);
        }
        if !self.ended.is_empty() || !taken.granted.is_empty() {
            self.inbox.watcher.hurry();
            self.inbox.keep_sweeping();
        }
        self.ended.clear();
        (self.failing_since, self.needs_audit, self.catch_up) = (None, false, catch_up);
        if free > 0 {
            self.has_met_suspect = taken.has_met_suspect;
        }
        self.place = taken.place;
        self.may_have_more =
            taken.may_have_more || taken.has_met_suspect || taken.paced_for.is_some();
        self.paced_until = asked + taken.paced_for.unwrap_or_default();
        if !taken.granted.is_empty() {
            self.start(taken.granted, alone).await;
        }
        self.stepped = Instant::now();
        // Attempts that end at once can then be reported by the very next step.
        tokio::task::yield_now().await;
    }

    async fn start(&mut self, granted: Vec<Granted>, mut alone: Option<OwnedSemaphorePermit>) {
        let numbers = granted.iter().map(|it| it.lease.seq).collect();
        let mut requests = StoredRequest::load(&self.inbox.store.database, numbers).await;
        for granted in granted {
            let lease = granted.lease;
            let request = match &mut requests {
                Ok(requests) => requests.remove(&lease.seq).ok_or("its row was not found".into()),
                Err(cause) => Err(cause.to_string()),
            };
            let (safe_until, until) = watch::channel(self.renewed + SAFE_FOR);
            let (started, alone) = (self.now(), alone.take_if(|_| lease.is_suspect()));
            let key_id = granted.permit.key_id.clone();
            self.running.insert(
                lease.seq,
                Running { lease, key_id, started, safe_until, is_lost: false, alone },
            );
            self.attempts.spawn(self.runner.clone().attempt(granted, request, until));
        }
    }
}
