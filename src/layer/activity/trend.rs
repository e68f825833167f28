//! Tells a route that has begun to fail, or to refuse its senders, from a stray error and from junk.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Reason, Refusal};

/// A failure adds two to a run's weight and a success takes one off. So three failures in a row make
/// it clear, and so does a lasting share of over a third.
const CLEAR_WEIGHT: u8 = 6;
const MOST_WEIGHT: u8 = 12;
/// On a quiet route, two failures are enough once no success has followed for this long.
const UNANSWERED_MILLIS: i64 = 10_000;
/// A run is over when the latest outcome is good, and the last failure is this old.
const CALM_MILLIS: i64 = 5_000;
const CAUSE_BYTES: usize = 2000;

const LEAST_REFUSALS: u64 = 3;
const LEAST_SILENCE_MILLIS: i64 = 5_000;
const NETWORKS: usize = 64;

/// Bad outcomes that belong together.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) since: i64,
    pub(crate) last: i64,
    pub(crate) count: u64,
    /// The last one's code or status, in brackets after a space. It is empty if there is none.
    pub(crate) brief: String,
    /// The last one's own words. They may quote a request, so they stay out of the database.
    #[serde(skip)]
    pub(crate) cause: String,
    /// For an attempt, the delivery that keeps those words, so that deleting it erases them.
    pub(crate) delivery: Option<String>,
    weight: u8,
    is_clear: bool,
}

/// An error may quote a request or a secret, so only a code or a status that it begins with is taken.
fn brief(cause: &str) -> String {
    let own = ["upstream-unreachable", "upstream-failed", "upstream-timeout"];
    let mut codes = own.into_iter().chain(Reason::ALL.iter().map(|it| it.code()));
    let code = codes.find(|code| cause.split(": ").take(2).any(|part| part == *code));
    let starts = ["the upstream answered ", "The application answered ", ""];
    let status = starts.into_iter().find_map(|start| {
        let word = cause.strip_prefix(start)?.split(' ').next()?;
        word.parse::<http::StatusCode>().ok().filter(|it| it.as_u16() < 600)
    });
    match (code, status) {
        (Some(code), _) => format!(" ({code})"),
        (None, Some(status)) => format!(" (status {})", status.as_u16()),
        (None, None) => String::new(),
    }
}

/// It is kept in the database as JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Trend {
    /// The time of the latest good outcome, or zero.
    good_at: i64,
    is_good: bool,
    run: Option<Run>,
    /// This process has seen its latest outcome, and did not read it from the database.
    #[serde(skip)]
    is_own: bool,
}

impl Trend {
    pub(super) fn bad(&mut self, now: i64, cause: &str) {
        if self.has_calmed(now) {
            self.run = None;
        }
        let run = self.run.get_or_insert_with(|| {
            let (brief, cause, delivery) = Default::default();
            Run {
                since: now,
                last: now,
                count: 0,
                brief,
                cause,
                delivery,
                weight: 0,
                is_clear: false,
            }
        });
        (run.last, run.count) = (now, run.count.saturating_add(1));
        run.weight = run.weight.saturating_add(2).min(MOST_WEIGHT);
        run.is_clear |= run.weight >= CLEAR_WEIGHT;
        // Half a secret would not be recognised, so the cut goes between words.
        let start = &cause[..cause.floor_char_boundary(CAUSE_BYTES)];
        let end =
            if start.len() < cause.len() { start.rfind(' ').unwrap_or(0) } else { start.len() };
        start[..end].clone_into(&mut run.cause);
        run.brief = brief(cause);
        (self.is_good, self.is_own) = (false, true);
    }

    pub(super) fn good(&mut self, now: i64) {
        (self.good_at, self.is_good, self.is_own) = (now, true, true);
        self.run.take_if(|run| {
            run.weight = run.weight.saturating_sub(1);
            run.weight == 0
        });
    }

    fn has_calmed(&self, now: i64) -> bool {
        self.is_good && self.run.as_ref().is_some_and(|run| now - run.last >= CALM_MILLIS)
    }

    /// The failures, if they are more than stray ones and have not ended.
    pub(crate) fn failures(&self, now: i64) -> Option<Run> {
        let is_unanswered = |run: &Run| {
            run.count > 1 && self.good_at <= run.since && now - run.since >= UNANSWERED_MILLIS
        };
        let run = self.run.as_ref().filter(|_| !self.has_calmed(now));
        run.filter(|run| run.is_clear || !self.is_good && is_unanswered(run)).cloned()
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
impl Trend {
    pub(super) fn bad_attempt(&mut self, now: i64, error: &str, delivery: Option<String>) {
        self.bad(now, error);
        if let Some(run) = &mut self.run {
            (run.cause, run.delivery) = (String::new(), delivery);
        }
    }

    /// The time of its latest outcome, if this process has seen that.
    pub(crate) fn own_time(&self) -> Option<i64> {
        self.is_own.then(|| self.time())
    }

    fn time(&self) -> i64 {
        self.run.as_ref().map_or(0, |run| run.last).max(self.good_at)
    }

    /// Takes over what another process has seen since. One replica's upstream may fail while another's
    /// works, so a run that this one has seen itself gives way only once it has stopped growing.
    pub(crate) fn follow(&mut self, stored: Self) {
        let margin = if self.is_own && self.run.is_some() { UNANSWERED_MILLIS } else { 0 };
        if stored.time() > self.time() + margin || !self.is_own {
            *self = stored;
        }
    }
}

/// Whose requests a route has accepted, and whether it now refuses them.
#[derive(Default)]
pub(crate) struct Senders {
    /// The latest is last. `None` stands for requests with no address.
    pub(crate) networks: Vec<Option<IpNet>>,
    pub(crate) trend: Trend,
    /// The usual time between two accepted requests.
    pub(super) gap: i64,
}

/// A sender's servers are usually neighbours. On a private network, neighbours have nothing in common.
fn network(address: Option<IpAddr>) -> Option<IpNet> {
    let address = address?.to_canonical();
    let length = match address {
        IpAddr::V4(it) if it.is_private() || it.is_loopback() || it.is_documentation() => 32,
        IpAddr::V4(_) => 24,
        IpAddr::V6(_) => 64,
    };
    IpNet::new(address, length).ok().map(|it| it.trunc())
}

impl Senders {
    pub(super) fn accepted(&mut self, now: i64, address: Option<IpAddr>) {
        let network = network(address);
        if self.networks.last() != Some(&network) {
            self.networks.retain(|known| *known != network);
            self.networks.drain(..self.networks.len().saturating_sub(NETWORKS - 1));
            self.networks.push(network);
        }
        if self.trend.is_own && self.trend.good_at > 0 && !self.is_refusing(now) {
            self.gap += ((now - self.trend.good_at).max(0) - self.gap) / 4;
        }
        self.verified(now);
    }

    /// A signature was right, so the secret is.
    pub(super) fn verified(&mut self, now: i64) {
        self.trend.run = None;
        self.trend.good(now);
    }

    /// It counts only what an honest sender could get after a change, and only from one that is known
    /// by its signature or its address.
    pub(super) fn refused(&mut self, now: i64, refusal: &Refusal, address: Option<IpAddr>) {
        use Reason::*;
        let is_plausible = matches!(
            refusal.reason(),
            BadSignature
                | BadPassphrase
                | DigestMismatch
                | KeyExpired
                | WrongScope
                | StaleTimestamp
                | FutureTimestamp
                | MissingScope
                | AddressNotAllowed
                | UntrustedCertificate
                | Misconfigured
                | KeyLookupFailed
        );
        if is_plausible && (refusal.key_id().is_some() || self.networks.contains(&network(address)))
        {
            self.trend.bad(now, refusal.code());
        }
    }

    /// Behind a proxy all addresses are known, so the honest requests must also have stopped.
    fn is_refusing(&self, now: i64) -> bool {
        let Trend { good_at, run, .. } = &self.trend;
        *good_at > 0
            && run.as_ref().is_some_and(|run| run.count >= LEAST_REFUSALS)
            && now - good_at >= (3 * self.gap).max(LEAST_SILENCE_MILLIS)
    }

    pub(crate) fn refusals(&self, now: i64) -> Option<Run> {
        self.trend.run.clone().filter(|_| self.is_refusing(now))
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn add_networks(&mut self, others: impl Iterator<Item = Option<IpNet>>) {
        for network in others {
            if self.networks.len() < NETWORKS && !self.networks.contains(&network) {
                self.networks.insert(0, network);
            }
        }
    }
}
