//! Finds the deliveries that a `Filter` asks for, without reading the others.

use std::time::SystemTime;

use super::arrival::MAX_SENDER_ID;
use super::entry::{Entry, Filter, State};
use super::queue::{self, Stage};
use crate::clock;
use crate::crypto::Id;
use crate::store::sql::{Number, Result, Statement, Transaction, row, system_time};

row! {
    pub(super) struct Listed {
        pub(super) seq: i64,
        id: Id,
        pub(super) endpoint: String,
        scheme: String,
        key_id: String,
        sender_id: Option<String>,
        pub(super) state: Stage,
        pub(super) attempts: i64,
        received_at: i64,
        /// For one that is done, this is when its last attempt ended.
        pub(super) due: i64,
        is_behind: bool,
        is_overtaken: bool,
        last_error: Option<String>,
    }
}

impl From<Listed> for Entry {
    fn from(row: Listed) -> Self {
        let is_next = matches!(row.state, Stage::New | Stage::Ready) && !row.is_behind;
        Self {
            seq: row.seq,
            id: row.id.to_string(),
            endpoint: row.endpoint,
            scheme: row.scheme,
            key_id: row.key_id,
            sender_id: row.sender_id,
            state: match row.state {
                Stage::Done => State::Done,
                Stage::Dead => State::Dead,
                _ => State::Pending,
            },
            attempts: row.attempts.unsigned_abs(),
            received_at: system_time(row.received_at),
            next_attempt: is_next.then(|| system_time(row.due.max(row.received_at))),
            last_error: row.last_error,
            is_overtaken: row.is_overtaken && row.state == Stage::Dead,
        }
    }
}

fn parse_id(id: &str) -> Option<Id> {
    const_hex::decode_to_array(id.trim().trim_matches(['"', '\''])).map(Id::from_bytes).ok()
}

/// The delivery that has this id of ours.
pub(super) async fn find(tx: &mut Transaction<'_>, id: &str) -> Result<Option<Listed>> {
    let by_id = |select: Statement| {
        select.and("seq = (SELECT seq FROM {p}receipts WHERE id = ?)").bind(parse_id(id))
    };
    Ok(tx.fetch(select(None, 1, by_id)).await?.pop())
}

pub(super) async fn list(tx: &mut Transaction<'_>, filter: &Filter) -> Result<Vec<Entry>> {
    let mut range = [0, i64::MAX];
    for (end, time) in range.iter_mut().zip(filter.received) {
        if let Some(time) = time {
            *end = first_received_from(tx, time).await?;
        }
    }
    let matching = |mut select: Statement| {
        // An expression keeps the planner off an index.
        let seq = if filter.id.is_some() { "seq + 0" } else { "seq" };
        select = select
            .and(&format!("{seq} >= ? AND {seq} < ?"))
            .bind(range[0])
            .bind(range[1].min(filter.before));
        if let Some(id) = &filter.id {
            // A space sorts just before `!`, so this range has the id alone and with further words.
            let id = &id[..id.floor_char_boundary(MAX_SENDER_ID)];
            select = select.and(
                "AND seq IN (SELECT seq FROM {p}receipts WHERE id = ? \
                 UNION SELECT seq FROM {p}deliveries WHERE sender_id >= ? AND sender_id < ?)",
            );
            select = select.bind(parse_id(id)).bind(id).bind(&*format!("{id}!"));
        }
        if let Some(name) = &filter.endpoint {
            select = select.and("AND endpoint || '' = ?").bind(&**name);
        }
        select
    };
    let rows: Vec<Listed> = tx.fetch(select(filter.state, filter.limit, matching)).await?;
    Ok(rows.into_iter().map(Entry::from).collect())
}

/// The newest deliveries in this state. `matching` adds the condition for one of the two tables.
fn select(
    state: Option<State>,
    limit: u32,
    matching: impl Fn(Statement) -> Statement,
) -> Statement {
    let (done, dead) = (Stage::Done, Stage::Dead);
    let (is_behind, is_overtaken) =
        (queue::is_behind_another("q.ordering_key", "q.seq"), queue::is_overtaken());
    let select = Statement::new(format!(
        "SELECT q.seq, id, endpoint, scheme, d.key_id, sender_id, state, attempts, received_at, due, \
         {is_behind} AS is_behind, {is_overtaken} AS is_overtaken, \
         (SELECT error FROM {{p}}attempts a WHERE a.seq = q.seq AND (state <> {done} OR number = attempts) \
         ORDER BY number DESC LIMIT 1) AS last_error FROM (SELECT * FROM (SELECT * FROM \
         (SELECT seq, endpoint, state, attempts, due, ordering_key, overtaken FROM {{p}}queue WHERE"
    ));
    let (unfinished, finished) = match state {
        None => ("1 = 1".into(), "1 = 1"),
        Some(State::Pending) => (format!("state + 0 < {done}"), "1 = 0"),
        Some(State::Dead) => (format!("state + 0 = {dead}"), "1 = 0"),
        Some(State::Done) => ("1 = 0".into(), "1 = 1"),
    };
    let newest = format!("ORDER BY seq DESC LIMIT {limit})");
    let select = matching(select.and(&format!("{unfinished} AND"))).and(&format!(
        "{newest} unfinished UNION ALL SELECT * FROM (SELECT seq, endpoint, {done}, attempts, ended_at, \
         ordering_key, 0 AS overtaken FROM {{p}}finished WHERE {finished} AND"
    ));
    matching(select).and(&format!(
        "{newest} finished) kept {newest} q CROSS JOIN {{p}}deliveries d WHERE d.seq = q.seq ORDER BY q.seq DESC"
    ))
}

/// Deliveries are numbered as they arrive, so a binary search finds a time with no index to keep up.
async fn first_received_from(tx: &mut Transaction<'_>, time: SystemTime) -> Result<i64> {
    let nanos = clock::unix_millis(time).saturating_mul(1_000_000);
    let last = tx
        .fetch::<Number>(Statement::new(
            "SELECT coalesce(max(seq), 0) AS number FROM {p}deliveries",
        ))
        .await?
        .pop();
    let (mut low, mut high) = (0, last.map_or(0, |row| row.number) + 1);
    while low < high {
        let middle = low.midpoint(high);
        let next = Statement::new(
            "SELECT received_at AS number FROM {p}deliveries WHERE seq >= ? ORDER BY seq LIMIT 1",
        );
        match tx.fetch::<Number>(next.bind(middle)).await?.pop() {
            Some(row) if row.number < nanos => low = middle + 1,
            _ => high = middle,
        }
    }
    Ok(low)
}
