//! What a layer remembers for the console: its outcomes over time, its latest refusals, and when
//! its keys were last used. All of it is bounded, and belongs to this layer alone.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, Request, StatusCode};
use tokio::sync::Semaphore;

use crate::request::{head, original_uri, peer};
use crate::sync::lock;
use crate::verify::Policy;
use crate::{Reason, Refusal, Verified};

/// The most refusals that are kept.
const REFUSALS: usize = 50;
/// A refusal that came before its body is diagnosed with that. This many wait for theirs at a time.
const AWAITED_BODIES: usize = 4;
const PATH_BYTES: usize = 200;

/// How a request ended, as far as a chart tells them apart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Served,
    Duplicate,
    /// The sender is at fault.
    Refused,
    /// The server or the handler is.
    Failed,
}

/// A count for each [`Ending`].
pub(crate) type Counts = [u64; 4];

/// A stretch of time, as bars of a chart.
#[derive(Clone, Copy)]
pub(crate) enum Span {
    Hour,
    Day,
}

impl Span {
    pub(crate) fn bars(self) -> i64 {
        [60, 48][self as usize]
    }

    pub(crate) fn bar_millis(self) -> i64 {
        [60_000, 1_800_000][self as usize]
    }
}

/// A request that was refused, or whose handler failed.
pub(crate) struct Incident {
    pub(crate) number: u64,
    pub(crate) at: i64,
    pub(crate) refusal: Refusal,
    /// The method and the path.
    pub(crate) target: String,
    pub(crate) client: String,
    /// It is `None` if the handler took the request, or if it is too large.
    pub(crate) request: Option<KeptRequest>,
}

pub(crate) struct KeptRequest {
    head: Bytes,
    /// It is `None` if the body was not read.
    pub(crate) body: Option<Bytes>,
    extensions: Extensions,
}

impl KeptRequest {
    pub(crate) fn restore(&self) -> Option<Request<Bytes>> {
        let mut request = head::read(&self.head, self.body.clone().unwrap_or_default())?;
        *request.extensions_mut() = self.extensions.clone();
        Some(request)
    }

    fn size(&self) -> usize {
        self.head.len() + self.body.as_ref().map_or(0, Bytes::len)
    }
}

pub(crate) struct Activity {
    /// The bytes that the incidents may take.
    room: usize,
    pub(super) awaited_bodies: Arc<Semaphore>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// For each [`Span`], the bars that are not empty, by their number since 1970.
    bars: [VecDeque<(i64, Counts)>; 2],
    incidents: VecDeque<Arc<Incident>>,
    /// For each key, when each of its secrets was last used.
    last_use: HashMap<String, Vec<(String, i64)>>,
}

impl Activity {
    pub(crate) fn new(room: usize) -> Self {
        Self {
            room,
            awaited_bodies: Semaphore::new(AWAITED_BODIES).into(),
            state: Mutex::default(),
        }
    }

    /// Keys that come from a lookup are not noted, since nothing bounds their number.
    pub(super) fn count(&self, policy: &Policy, ending: Ending, caller: Option<&Verified>) {
        let (now, mut state) = (policy.now(), lock(&self.state));
        for (bars, span) in state.bars.iter_mut().zip([Span::Hour, Span::Day]) {
            let bar = now / span.bar_millis();
            if bars.back().is_none_or(|(last, _)| *last < bar) {
                bars.retain(|(old, _)| bar - old < span.bars());
                bars.push_back((bar, Counts::default()));
            }
            bars.back_mut().into_iter().for_each(|(_, counts)| counts[ending as usize] += 1);
        }
        let Some(caller) = caller.filter(|_| policy.keys.lookup().is_none()) else { return };
        let (key, secret) = (caller.key_id(), caller.secret_id().unwrap_or_default());
        let noted =
            state.last_use.get_mut(key).and_then(|all| all.iter_mut().find(|it| it.0 == secret));
        match noted {
            Some((_, at)) => *at = now,
            None => {
                state.last_use.entry(key.to_owned()).or_default().push((secret.to_owned(), now))
            }
        }
    }

    /// The request is copied, because its own bytes may be slices of a far larger buffer.
    pub(super) fn refused(
        &self,
        policy: &Policy,
        refusal: &Refusal,
        head: &Parts,
        body: Option<Bytes>,
    ) {
        let ending = match refusal.status().as_u16() {
            ..300 => return self.count(policy, Ending::Duplicate, None),
            _ if refusal.reason() == Reason::DeliveryInProgress => Ending::Duplicate,
            500.. => Ending::Failed,
            _ => Ending::Refused,
        };
        self.count(policy, ending, None);
        let uri = original_uri(head);
        let written = head::write(&head.method, uri, head.version, &head.headers);
        let fits = written.len() + body.as_ref().map_or(0, Bytes::len) <= self.room / 2;
        let request = fits.then(|| KeptRequest {
            head: written,
            body: body.as_deref().map(Bytes::copy_from_slice),
            // A lookup may need the route's parameters again, for a diagnosis.
            extensions: policy.keys.lookup().map(|_| head.extensions.clone()).unwrap_or_default(),
        });
        let mut target = format!("{} {}", head.method, uri.path());
        if target.len() > PATH_BYTES {
            // Half a secret would not be recognised, so the cut goes between segments.
            let start = &target[..target.floor_char_boundary(PATH_BYTES)];
            target.truncate(start.rfind('/').map_or(0, |slash| slash + 1));
            target.push('…');
        }
        target.shrink_to_fit();
        let client = policy.clients.address(head).or(peer(head)).map(|it| it.to_string());
        let (refusal, client) = (refusal.clone(), client.unwrap_or_default());
        self.keep(Incident { number: 0, at: policy.now(), refusal, target, client, request });
    }

    pub(super) fn handler_failed(
        &self,
        policy: &Policy,
        detail: String,
        caller: Option<&Verified>,
    ) {
        self.count(policy, Ending::Failed, caller);
        let refusal = Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "handler-error", detail);
        let refusal = caller.iter().fold(refusal, |it, caller| it.of_key(caller.key_id()));
        let refusal =
            caller.and_then(Verified::delivery_id).iter().fold(refusal, Refusal::about_delivery);
        let client = caller.and_then(Verified::client_address).map(|it| it.to_string());
        let (target, client) = (String::new(), client.unwrap_or_default());
        self.keep(Incident { number: 0, at: policy.now(), refusal, target, client, request: None });
    }

    /// The cause that takes the most room gives up its oldest, so a flood of one hides no other.
    fn keep(&self, incident: Incident) {
        let least = self.room.div_ceil(REFUSALS).max(512);
        let weight = |it: &Incident| it.request.as_ref().map_or(0, KeptRequest::size).max(least);
        let incidents = &mut lock(&self.state).incidents;
        let number = incidents.back().map_or(1, |last| last.number + 1);
        incidents.push_back(Arc::new(Incident { number, ..incident }));
        while incidents.len() > 1
            && incidents.iter().map(|it| weight(it)).sum::<usize>() > self.room + least / 2
        {
            let mut causes = [0; Reason::ALL.len()];
            incidents.iter().for_each(|it| causes[it.refusal.reason() as usize] += weight(it));
            let older = incidents.iter().enumerate().take(incidents.len() - 1).rev();
            let heaviest = older.max_by_key(|(_, it)| causes[it.refusal.reason() as usize]);
            incidents.remove(heaviest.map_or(0, |(at, _)| at));
        }
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn erase_requests(&self) {
        for incident in &mut lock(&self.state).incidents {
            let Incident { number, at, refusal, target, client, .. } = &**incident;
            let (refusal, target, client) = (refusal.clone(), target.clone(), client.clone());
            *incident = Arc::new(Incident {
                number: *number,
                at: *at,
                refusal,
                target,
                client,
                request: None,
            });
        }
    }

    /// Each bar's start and its counts, oldest first.
    pub(crate) fn bars(&self, span: Span, now: i64) -> Vec<(i64, Counts)> {
        let (state, last) = (lock(&self.state), now / span.bar_millis());
        let counts = |bar| state.bars[span as usize].iter().find(|it| it.0 == bar).map(|it| it.1);
        let bars = last + 1 - span.bars()..=last;
        bars.map(|bar| (bar * span.bar_millis(), counts(bar).unwrap_or_default())).collect()
    }

    pub(crate) fn incidents(&self) -> Vec<Arc<Incident>> {
        lock(&self.state).incidents.iter().cloned().collect()
    }

    pub(crate) fn last_use(&self, key: &str, secret: &str) -> Option<i64> {
        let state = lock(&self.state);
        state.last_use.get(key)?.iter().find(|it| it.0 == secret).map(|it| it.1)
    }
}
