//! A route's refusals: the latest few whole, many more by name, and a count for each client.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, Request};

use crate::layer::sender_id::sender_id;
use crate::request::{head, original_uri};
use crate::verify::Policy;
use crate::{Reason, Refusal};

/// The most refusals that are kept whole.
const INCIDENTS: usize = 50;
/// One is kept by name for this many bytes of the route's room.
const BYTES_FOR_A_NAME: usize = 1024;
/// A larger body is not searched for its id, since that would hold up the thread.
const SEARCHED_BYTES: usize = 128 << 10;
const CLIENTS: usize = 100;
const PATH_BYTES: usize = 200;

/// A request that was refused, or whose handler failed.
#[derive(Clone)]
pub(crate) struct Incident {
    pub(crate) number: u64,
    pub(crate) at: i64,
    pub(crate) refusal: Refusal,
    /// The method and the path.
    pub(crate) target: String,
    pub(crate) client: String,
    /// What the sender calls it. Nothing has proved that.
    pub(crate) sender_id: Option<String>,
    /// It is `None` if the handler took the request, or if it is too large or was erased.
    pub(crate) request: Option<KeptRequest>,
    pub(crate) is_erased: bool,
}

#[derive(Clone)]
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

impl Incident {
    pub(super) fn new(at: i64, refusal: Refusal, client: String) -> Self {
        let (number, target, sender_id, request, is_erased) = Default::default();
        Self { number, at, refusal, target, client, sender_id, request, is_erased }
    }

    fn source(&self) -> (&str, Option<&str>) {
        (&self.client, self.refusal.key_id())
    }

    /// The request is copied, because its own bytes may be slices of a far larger buffer.
    pub(super) fn with_request(
        self,
        policy: &Policy,
        head: &Parts,
        body: Option<Bytes>,
        room: usize,
    ) -> Self {
        let uri = original_uri(head);
        let written = head::write(&head.method, uri, head.version, &head.headers);
        let fits = written.len() + body.as_ref().map_or(0, Bytes::len) <= room / 2;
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
        let body = body.filter(|it| it.len() <= SEARCHED_BYTES).unwrap_or_default();
        let mut schemes =
            policy.schemes.iter().map(|it| it.definition()).filter(|it| it.is_webhook);
        let sender_id = schemes.find_map(|it| sender_id(it, &head.headers, &body, None));
        Self { target, sender_id, request, ..self }
    }
}

/// A refused delivery, by the id under which its sender can send it again.
#[derive(Clone)]
pub(crate) struct Named {
    pub(crate) at: i64,
    pub(crate) code: &'static str,
    pub(crate) client: String,
    pub(crate) sender_id: String,
}

/// How often one address and key got one code.
#[derive(Clone)]
pub(crate) struct ClientCount {
    pub(crate) code: &'static str,
    pub(crate) client: String,
    pub(crate) key_id: Option<String>,
    pub(crate) count: u64,
    pub(crate) last: i64,
}

#[derive(Default)]
pub(crate) struct Refusals {
    /// The bytes that the incidents may take. It is zero unless a console shows them.
    pub(crate) room: usize,
    pub(crate) total: u64,
    pub(crate) incidents: VecDeque<Arc<Incident>>,
    pub(crate) named: VecDeque<Named>,
    pub(crate) clients: Vec<ClientCount>,
}

impl Refusals {
    pub(super) fn add(&mut self, incident: Incident) {
        self.total += 1;
        self.count_client(&incident);
        self.name(&incident);
        self.keep(Incident { number: self.total, ..incident });
    }

    fn count_client(&mut self, Incident { at, refusal, client, .. }: &Incident) {
        let (code, key_id) = (refusal.code(), refusal.key_id());
        let is_same = |it: &&mut ClientCount| {
            it.code == code && it.client == *client && it.key_id.as_deref() == key_id
        };
        if let Some(known) = self.clients.iter_mut().find(is_same) {
            (known.count, known.last) = (known.count + 1, *at);
            return;
        }
        if self.clients.len() >= CLIENTS {
            // A flood from many addresses then pushes out only its own rows.
            let rank = |it: &ClientCount| (at - it.last < 86_400_000, it.count, it.last);
            let least = self.clients.iter().enumerate().min_by_key(|(_, it)| rank(it));
            self.clients.swap_remove(least.map_or(0, |(place, _)| place));
        }
        let (client, key_id) = (client.clone(), key_id.map(str::to_owned));
        self.clients.push(ClientCount { code, client, key_id, count: 1, last: *at });
    }

    /// The client with the most refusals gives up its oldest.
    fn name(&mut self, Incident { at, refusal, client, sender_id, .. }: &Incident) {
        let Some(sender_id) = sender_id.clone() else { return };
        if self.named.len() >= (self.room / BYTES_FOR_A_NAME).max(1) {
            let busiest = self.clients.iter().max_by_key(|it| it.count).map(|it| &it.client);
            let place = self.named.iter().position(|it| Some(&it.client) == busiest);
            self.named.remove(place.unwrap_or(0));
        }
        let (code, client) = (refusal.code(), client.clone());
        self.named.push_back(Named { at: *at, code, client, sender_id });
    }

    /// The cause that takes the most room gives up the oldest of its busiest client, so a flood hides
    /// no other cause and no other client.
    fn keep(&mut self, incident: Incident) {
        let least = self.room.div_ceil(INCIDENTS).max(512);
        let weight = |it: &Incident| it.request.as_ref().map_or(0, KeptRequest::size).max(least);
        let incidents = &mut self.incidents;
        incidents.push_back(Arc::new(incident));
        while incidents.len() > 1
            && incidents.iter().map(|it| weight(it)).sum::<usize>() > self.room + least / 2
        {
            let mut causes = [0; Reason::ALL.len()];
            incidents.iter().for_each(|it| causes[it.refusal.reason() as usize] += weight(it));
            let older = || incidents.iter().enumerate().take(incidents.len() - 1).rev();
            let cause = older().map(|(_, it)| it.refusal.reason());
            let cause = cause.max_by_key(|reason| causes[*reason as usize]);
            let of_cause = || older().filter(|(_, it)| Some(it.refusal.reason()) == cause);
            let mut shares = HashMap::<_, usize>::new();
            of_cause().for_each(|(_, it)| *shares.entry(it.source()).or_default() += 1);
            let heaviest = of_cause().max_by_key(|(_, it)| shares.get(&it.source()).copied());
            incidents.remove(heaviest.map_or(0, |(at, _)| at));
        }
    }

    /// Drops the requests of these incidents.
    pub(crate) fn erase(&mut self, is_chosen: impl Fn(&Incident) -> bool) {
        for incident in self.incidents.iter_mut().filter(|it| is_chosen(it)) {
            let incident = Arc::make_mut(incident);
            incident.is_erased |= incident.request.take().is_some();
        }
    }
}
