//! Turns a verified request into the rows that the inbox keeps of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use http::Request;

use super::capacity::FULL;
use super::checking::Checked;
use super::insert::{NewDelivery, Stored, Unchecked};
use super::local::Local;
use super::refused::{PutAsideAs, Refused};
use super::secrets::{kept_headers, without_secrets};
use super::settings::{Ordering, Settings};
use super::state::InboxState;
use super::trace;
use crate::crypto::Id;
use crate::layer::sender_id::{sender_id, values};
use crate::request::head;
use crate::request::{original_uri, peer};
use crate::store::{self, Answer, Decision, Grant, StoreError};
use crate::sync::lock;
use crate::verify::{Arrival, Intake, Mismatch, Received};
use crate::{VerifyLayerBuilder, clock};

pub(super) struct EndpointIntake {
    pub(super) inbox: Arc<InboxState>,
    pub(super) endpoint: Arc<Settings>,
    pub(super) local: Arc<Local>,
    /// How long a delivery's id is remembered, at least.
    pub(super) remembered: Duration,
    /// It is kept for as long as the layer, to check refused requests again.
    pub(super) _builder: Arc<VerifyLayerBuilder>,
}

impl Intake for EndpointIntake {
    fn prepare<'a>(
        &'a self,
        arrival: Arrival<'_>,
    ) -> Box<dyn Fn() -> Answer<'a, Received> + Send + Sync + 'a> {
        let delivery = Arc::new(self.describe(arrival));
        Box::new(move || Answer::later(self.store(delivery.clone())))
    }

    fn put_aside(&self, refused: Mismatch<'_>) {
        let Mismatch { head, body, scheme, client, key_id, received_at } = refused;
        // These could be checked again only if their secret were stored.
        if scheme.sends_secret() || scheme.needs_passphrase() || scheme.is_reusable {
            return;
        }
        self.inbox.keep_sweeping();
        self.inbox.aside.offer(client, head.headers.len() * 64 + body.len(), || Refused {
            id: random_id(),
            endpoint: self.endpoint.name.clone(),
            key_id,
            sender_id: sender_id(scheme, &head.headers, body, None),
            peer: peer(head).map(|peer| peer.to_string()),
            received_at: self.inbox.aside.next_time(received_at.saturating_mul(1_000_000)),
            head: head::write(
                &head.method,
                original_uri(head),
                head.version,
                &kept_headers(head, scheme, &[]),
            ),
            // The body's own bytes count against the limit on those of requests.
            body: Bytes::copy_from_slice(body),
        });
    }
}

impl EndpointIntake {
    async fn store(&self, delivery: Arc<NewDelivery>) -> Result<Received, StoreError> {
        self.inbox.keep_sweeping();
        self.try_to_store(delivery).await.inspect_err(|cause| {
            let now = self.inbox.store.database.elapsed();
            *lock(&self.inbox.last_failure) = Some((now, cause.to_string()));
        })
    }

    async fn try_to_store(&self, delivery: Arc<NewDelivery>) -> Result<Received, StoreError> {
        let (inbox, local, size) = (&self.inbox, &self.local, delivery.size());
        if !inbox.store.database.dialect().has_one_writer
            && delivery.is_plain()
            && local.allowance.fetch_sub(size, SeqCst) >= size
            && let Some(stored) = inbox.unchecked.submit(Unchecked(delivery.clone())).await?
        {
            self.note(stored);
            return Ok(Received::Answered(Decision::Granted(Grant::FREE)));
        }
        let ruled = inbox.checked.submit(Checked(delivery)).await?;
        {
            let mut landmark = lock(&inbox.landmark);
            landmark.home = ruled.home;
            landmark.receipt.take_if(|_| ruled.lacked_landmark);
        }
        local.allowance.store(ruled.allowance, SeqCst);
        // A delivery that could never fit says nothing about the room for others.
        if matches!(ruled.received, Received::NoRoom(FULL))
            && size.unsigned_abs() <= self.endpoint.max_size
        {
            local.turned_away.store(size, SeqCst);
        }
        ruled.revived_at.into_iter().for_each(|at| inbox.watcher.wake(&self.endpoint.name, at));
        ruled.stored.into_iter().for_each(|stored| self.note(stored));
        Ok(ruled.received)
    }

    fn note(&self, stored: Stored) {
        lock(&self.inbox.landmark).receipt = Some(stored.receipt);
        *lock(&self.inbox.last_failure) = None;
        self.local.turned_away.store(0, SeqCst);
        self.inbox.watcher.wake(&self.endpoint.name, stored.at);
    }

    fn describe(&self, arrival: Arrival<'_>) -> NewDelivery {
        let (request, verified) = (without_secrets(&arrival), arrival.verified);
        NewDelivery {
            endpoint: self.endpoint.clone(),
            landmark: self.inbox.landmark.clone(),
            remembered: self.remembered.max(arrival.claim.keep),
            random_id: random_id(),
            claim: arrival.claim.clone(),
            copies_are_events: arrival.copies_are_events,
            ordering_key: self.ordering_key(&arrival, &request),
            verified: verified.clone(),
            signed_at: verified
                .timestamp()
                .map(|it| clock::unix_millis(it).saturating_mul(1_000_000)),
            sender_id: sender_id(arrival.scheme, request.headers(), request.body(), arrival.nonce),
            event: arrival.scheme.event.read(&request),
            trace: trace::current(),
            put_aside_as: arrival.head.extensions.get().map(|PutAsideAs(id)| *id),
            peer: peer(arrival.head),
            head: head::write(
                request.method(),
                request.uri(),
                request.version(),
                request.headers(),
            ),
            body: request.into_body(),
            charge: arrival.charge,
        }
    }

    /// Keys belong to one endpoint and one signing key, so that no sender can hold up another.
    fn ordering_key(&self, arrival: &Arrival<'_>, request: &Request<Bytes>) -> Option<Id> {
        let values = match &self.endpoint.ordering {
            Ordering::Scheme => values(request.body(), &arrival.scheme.ordering_key)?,
            Ordering::Json(paths) => values(request.body(), paths)?,
            Ordering::Custom(key) => vec![key(request)?.into()],
        };
        let scope = [&self.endpoint.name, arrival.verified.key_id()];
        let parts = scope.into_iter().chain(values.iter().map(AsRef::as_ref));
        Some(Id::of(&parts.map(str::as_bytes).collect::<Vec<_>>()))
    }
}

fn random_id() -> Id {
    Id::of(&[&store::random().to_be_bytes(), &store::random().to_be_bytes()])
}
