//! Turns a verified request into the rows that the inbox keeps of it.

use std::borrow::Cow;
use std::sync::Arc;

use http::Request;

use super::insert::NewDelivery;
use super::secrets::without_secrets;
use super::settings::{Ordering, Settings};
use super::state::InboxState;
use crate::clock;
use crate::crypto::Id;
use crate::request::head;
use crate::request::json::{self, Path};
use crate::request::peer;
use crate::store::{self, Answer};
use crate::verify::{Arrival, Intake, Received};

/// The sender's id is only for an operator to read, so a long one is cut off.
pub(super) const MAX_SENDER_ID: usize = 200;

pub(super) struct EndpointIntake {
    pub(super) inbox: Arc<InboxState>,
    pub(super) endpoint: Arc<Settings>,
}

impl Intake for EndpointIntake {
    fn prepare<'a>(
        &'a self,
        arrival: Arrival<'_>,
    ) -> Box<dyn Fn() -> Answer<'a, Received> + Send + Sync + 'a> {
        let delivery = Arc::new(self.describe(arrival));
        Box::new(move || Answer::later(self.store(delivery.clone())))
    }
}

impl EndpointIntake {
    async fn store(&self, delivery: Arc<NewDelivery>) -> Result<Received, store::StoreError> {
        self.inbox.keep_sweeping();
        let received = self.inbox.arrivals.submit(delivery).await?;
        if matches!(received, Received::Answered(decision) if decision.is_granted()) {
            self.inbox.watcher.wake(&self.endpoint.name);
        }
        Ok(received)
    }

    fn describe(&self, arrival: Arrival<'_>) -> NewDelivery {
        let (request, verified) = (without_secrets(&arrival), arrival.verified);
        let in_body = values(request.body(), arrival.scheme.delivery_id.paths());
        let in_header = arrival
            .scheme
            .sender
            .id_header
            .as_ref()
            .and_then(|name| request.headers().get(name)?.to_str().ok());
        let sender_id =
            in_body.map(|it| it.join(" ")).or(arrival.nonce.or(in_header).map(str::to_owned));
        NewDelivery {
            endpoint: self.endpoint.clone(),
            random_id: Id::of(&[&store::random().to_be_bytes(), &store::random().to_be_bytes()]),
            claim: arrival.claim.clone(),
            copies_are_events: arrival.copies_are_events,
            ordering_key: self.ordering_key(&arrival, &request),
            verified: verified.clone(),
            signed_at: verified
                .timestamp()
                .map(|it| clock::unix_millis(it).saturating_mul(1_000_000)),
            sender_id: sender_id.map(|id| id[..id.floor_char_boundary(MAX_SENDER_ID)].to_owned()),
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
    fn ordering_key(&self, arrival: &Arrival<'_>, request: &Request<bytes::Bytes>) -> Option<Id> {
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

/// The text of each value at these paths, unless one is missing or null, or there are no paths.
fn values<'a>(
    body: &'a [u8],
    paths: impl IntoIterator<Item = &'a Path>,
) -> Option<Vec<Cow<'a, str>>> {
    let mut values = Vec::new();
    let mut add = |raw: &'a str| {
        json::text(raw.as_bytes()).ok().flatten().map(|text| values.push(text)).is_some()
    };
    let has_all = paths.into_iter().all(|path| json::visit(body, path, &mut add));
    (has_all && !values.is_empty()).then_some(values)
}
