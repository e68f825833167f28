//! Reads what an operator is told about deliveries that a search has found.

use bytes::Bytes;

use super::entry::{Attempt, Details, Entry, State, WaitsFor};
use super::queue::{self, on_each};
use super::stage::Stage;
use crate::crypto::Id;
use crate::request::head;
use crate::store::sql::{Result, Statement, Transaction, row, system_time};

row! {
    pub(super) struct Listed {
        pub(super) seq: i64,
        id: Id,
        pub(super) endpoint: String,
        scheme: String,
        pub(super) key_id: String,
        sender_id: Option<String>,
        event: Option<String>,
        pub(super) state: Stage,
        attempts: i64,
        replays: i64,
        received_at: i64,
        // For one that is finished, this is when its last attempt ended.
        due: i64,
        behind: Option<Id>,
        is_overtaken: bool,
        is_paused: bool,
        pub(super) is_in_hand: bool,
        last_error: Option<String>,
        last_answer: Option<String>,
    }
}

/// The deliveries with these numbers, newest first.
pub(super) async fn load(
    tx: &mut Transaction<'_>,
    numbers: impl IntoIterator<Item = i64>,
) -> Result<Vec<Listed>> {
    use Stage::{Held, New, Ready, Running, Waiting};
    let (finished, is_overtaken) = (Stage::OF_FINISHED, queue::is_overtaken());
    let last = |column: &str| {
        format!(
            "(SELECT {column} FROM {{p}}attempts a WHERE a.seq = q.seq AND (q.ended = 0 OR number = q.attempts) \
             ORDER BY number DESC LIMIT 1) AS last_{column}"
        )
    };
    let others =
        "SELECT min(o.seq) FROM {p}queue o WHERE o.ordering_key = q.ordering_key AND o.state";
    let select = format!(
        "SELECT q.seq, id, endpoint, scheme, d.key_id, sender_id, d.event, state, attempts, replays, received_at, due, \
         (SELECT id FROM {{p}}deliveries e WHERE e.seq = coalesce(({others} IN ({Running}, {Held})), \
         ({others} IN ({New}, {Ready}, {Waiting}) AND o.seq < q.seq))) AS behind, {is_overtaken} AS is_overtaken, \
         EXISTS (SELECT 1 FROM {{p}}controls c WHERE c.endpoint = q.endpoint AND paused_at IS NOT NULL) AS is_paused, \
         EXISTS (SELECT 1 FROM {{p}}workers w WHERE w.id = worker AND alive_until > ?) AS is_in_hand, {}, {} \
         FROM (SELECT seq, endpoint, state, attempts, replays, due, ordering_key, overtaken, worker, 0 AS ended \
         FROM input CROSS JOIN {{p}}queue WHERE seq = chosen UNION ALL \
         SELECT seq, endpoint, {finished}, attempts, replays, ended_at, NULL, 0, 0, 1 \
         FROM input CROSS JOIN {{p}}finished WHERE seq = chosen) q \
         CROSS JOIN {{p}}deliveries d WHERE d.seq = q.seq ORDER BY q.seq DESC",
        last("error"),
        last("answer"),
    );
    tx.fetch(on_each(select, numbers).bind(tx.now)).await
}

impl Listed {
    pub(super) fn into_entry(self, now: i64) -> Entry {
        let is_next = matches!(self.state, Stage::New | Stage::Ready) && self.behind.is_none();
        let waits_for = match (self.state, self.behind) {
            (Stage::Running, _) if self.is_in_hand => WaitsFor::Handler,
            (Stage::Held, _) => WaitsFor::UnknownOutcome,
            _ if self.is_paused => WaitsFor::Resume,
            (stage, Some(id)) if stage != Stage::Running => WaitsFor::Delivery(id.to_string()),
            (Stage::Ready, _) if self.due > now => WaitsFor::Retry,
            _ => WaitsFor::Worker,
        };
        let state = State::from(self.state);
        Entry {
            seq: self.seq,
            id: self.id.to_string(),
            endpoint: self.endpoint,
            scheme: self.scheme,
            key_id: self.key_id,
            sender_id: self.sender_id,
            event_type: self.event,
            state,
            attempts: self.attempts.unsigned_abs(),
            replays: self.replays.unsigned_abs(),
            waits_for: (state == State::Pending).then_some(waits_for),
            received_at: system_time(self.received_at),
            next_attempt: is_next.then(|| system_time(self.due.max(self.received_at))),
            last_error: self.last_error,
            last_answer: self.last_answer,
            is_overtaken: self.is_overtaken && state == State::Dead,
        }
    }
}

pub(super) async fn details(tx: &mut Transaction<'_>, seq: i64) -> Result<Option<Details>> {
    row! { struct Stored { head: Bytes, body: Bytes } }
    row! { struct Recorded { number: i64, ended_at: i64, error: Option<String>, answer: Option<String> } }
    let found = load(tx, [seq]).await?.pop();
    let select = Statement::new("SELECT head, body FROM {p}deliveries WHERE seq = ?");
    let Some((found, Stored { head, body })) = found.zip(tx.fetch(select.bind(seq)).await?.pop())
    else {
        return Ok(None);
    };
    let select = Statement::new(
        "SELECT number, ended_at, error, answer FROM {p}attempts WHERE seq = ? ORDER BY number",
    );
    let mut attempts: Vec<Recorded> = tx.fetch(select.bind(seq)).await?;
    // The attempt that succeeded has no row of its own.
    if found.state == Stage::Done && attempts.last().is_none_or(|it| it.number < found.attempts) {
        attempts.push(Recorded {
            number: found.attempts,
            ended_at: found.due,
            error: None,
            answer: None,
        });
    }
    let attempts = attempts.into_iter().map(|Recorded { number, ended_at, error, answer }| {
        Attempt { number: number.unsigned_abs(), ended_at: system_time(ended_at), error, answer }
    });
    let request = head::read(&head, body).ok_or("the delivery's row is damaged")?;
    Ok(Some(Details { entry: found.into_entry(tx.now), request, attempts: attempts.collect() }))
}
