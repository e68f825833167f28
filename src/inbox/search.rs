//! Finds the deliveries that a `Filter` selects, without reading the others.
//!
//! A queue's statistics are always out of date, so the index is chosen here. Each condition that must
//! stay off its own index is written as an expression, such as `seq + 0`.

use std::time::SystemTime;

use bytes::Bytes;

use super::entry::{Counts, State};
use super::filter::{Filter, IdPart};
use super::queue::{next_batch, on_each};
use super::stage::Stage;
use crate::clock;
use crate::crypto::Id;
use crate::layer::sender_id::MAX_SENDER_ID;
use crate::store::sql::{Database, Lane, Number, Result, Statement, Transaction, row};

/// How many deliveries are looked at in one go, where no index says which will match.
const STEP: usize = 2000;

row! {
    #[derive(Clone, Copy)]
    pub(super) struct Found { pub(super) seq: i64, pub(super) size: i64, pub(super) state: Stage }
}

pub(super) struct Search<'a> {
    database: &'a Database,
    filter: &'a Filter,
    /// The numbers that are left to look at.
    range: std::ops::Range<i64>,
    /// The numbers from here on are read one by one. A pattern's index is not in their order, so
    /// that is far quicker for a pattern that most deliveries match.
    recent_from: i64,
}

pub(super) fn parse_id(id: &str) -> Option<Id> {
    const_hex::decode_to_array(bare(id)).map(Id::from_bytes).ok()
}

fn bare(id: &str) -> &str {
    id.trim().trim_matches(['"', '\''])
}

pub(super) fn nanos(time: SystemTime) -> i64 {
    clock::unix_millis(time).saturating_mul(1_000_000)
}

impl<'a> Search<'a> {
    pub(super) async fn begin(database: &'a Database, filter: &'a Filter) -> Result<Self> {
        let mut tx = database.begin(Lane::Operator).await?;
        let last = Statement::new("SELECT coalesce(max(seq), 0) + 1 AS number FROM {p}deliveries");
        let end = number(&mut tx, last).await?.unwrap_or(0);
        let mut range = [0, end];
        for (bound, time) in range.iter_mut().zip(filter.received) {
            if let Some(time) = time {
                *bound = first_received_from(&mut tx, nanos(time), end).await?;
            }
        }
        let mut before = Some(filter.before);
        if let Some(cursor) = &filter.cursor {
            let select = Statement::new("SELECT seq AS number FROM {p}receipts WHERE id = ?");
            before = number(&mut tx, select.bind(parse_id(cursor))).await?;
        }
        tx.commit().await?;
        let range = range[0]..range[1].min(before.ok_or("the cursor is not one that a page gave")?);
        let has_pattern = filter.id.as_ref().map_or_else(
            || filter.event.as_ref().is_some_and(|it| it.contains('*')),
            |(_, part)| *part == IdPart::Start,
        );
        let recent_from = range.end - if has_pattern { STEP as i64 } else { 0 };
        Ok(Self { database, filter, range, recent_from })
    }

    /// The newest that are left, up to this many.
    pub(super) async fn take(&mut self, most: usize) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        while found.len() < most && !self.range.is_empty() {
            let length =
                if self.filter.text.is_some() { STEP } else { (most - found.len()).min(25 * STEP) };
            let is_recent = self.range.end > self.recent_from;
            let start =
                if is_recent { self.recent_from.max(self.range.start) } else { self.range.start };
            let newest = format!("ORDER BY seq DESC LIMIT {length}");
            let select = self.both_tables(start, is_recent, &newest).and(&newest);
            let mut rows: Vec<Found> = self.database.select(Lane::Operator, select).await?;
            let before = self.range.end;
            self.range.end = rows.get(length - 1).map_or(start, |last| last.seq);
            // Where an eighth of them match, it goes on in this way.
            if is_recent && 8 * rows.len() as i64 >= before - self.range.end {
                self.recent_from = self.range.end - STEP as i64;
            }
            if let Some(text) = &self.filter.text {
                rows = self.with_text(rows, text).await?;
            }
            found.extend(rows);
        }
        if found.len() > most {
            self.range.end = found[most].seq + 1;
            found.truncate(most);
        }
        Ok(found)
    }

    /// Counts all that are left, or about this many if there are more.
    pub(super) async fn count(mut self, most: usize) -> Result<Counts> {
        row! { struct InState { state: Stage, number: i64 } }
        let mut counts = Counts::default();
        let mut add = |state: Stage, number: u64| match state.into() {
            State::Pending => counts.pending += number,
            State::Done => counts.done += number,
            State::Dead => counts.dead += number,
            State::Unhandled => counts.unhandled += number,
        };
        if self.filter.text.is_some() || self.recent_from < self.range.end {
            self.take(most).await?.into_iter().for_each(|found| add(found.state, 1));
        } else {
            let all =
                self.both_tables(self.range.start, false, &format!("LIMIT {}", most.min(1 << 60)));
            let select = Statement::new("SELECT state, count(*) AS number FROM (")
                .then(all)
                .and(") found GROUP BY state");
            let rows: Vec<InState> = self.database.select(Lane::Operator, select).await?;
            rows.into_iter().for_each(|row| add(row.state, row.number.unsigned_abs()));
        }
        Ok(counts)
    }

    /// One statement reads both, so that a delivery which is finished meanwhile shows once.
    fn both_tables(&self, start: i64, is_recent: bool, end: &str) -> Statement {
        let part = |is_finished: bool| {
            let (table, state) =
                if is_finished { ("finished", Stage::OF_FINISHED) } else { ("queue", "state") };
            let select = Statement::new(format!(
                "SELECT * FROM (SELECT seq, size, {state} AS state FROM {{p}}{table} t WHERE"
            ));
            select.then(self.conditions(is_finished, start, is_recent)).and(&format!("{end}) part"))
        };
        part(false).and("UNION ALL").then(part(true))
    }

    fn conditions(&self, is_finished: bool, start: i64, is_recent: bool) -> Statement {
        let Filter { endpoint, state, key_id, event, id, .. } = self.filter;
        let is_unhandled = match (state, is_finished) {
            (Some(State::Pending | State::Dead), true)
            | (Some(State::Done | State::Unhandled), false) => {
                return Statement::new("1 = 0");
            }
            _ => *state == Some(State::Unhandled),
        };
        let event_start =
            event.as_deref().and_then(|it| it.split('*').next()).filter(|it| !it.is_empty());
        let index = match () {
            _ if is_recent => Index::Seq,
            _ if id.is_some() => Index::Id,
            _ if key_id.is_some() => Index::Key,
            _ if !is_finished && *state == Some(State::Dead) => Index::Stage,
            _ if !is_finished => Index::Seq,
            _ if event_start.is_some() => Index::Event,
            _ if endpoint.is_some() && !is_unhandled => Index::Endpoint,
            _ => Index::Seq,
        };
        let is_pattern = event.as_ref().is_some_and(|it| it.contains('*'));
        let is_by_stage = !is_finished && matches!(index, Index::Key | Index::Stage);
        let is_in_order =
            !is_by_stage && index != Index::Id && !(index == Index::Event && is_pattern);
        let seq = if is_in_order { "seq" } else { "seq + 0" };
        let mut all =
            Statement::new(format!("{seq} >= ? AND {seq} < ?")).bind(start).bind(self.range.end);

        if !is_finished {
            let stages = Stage::IN_QUEUE
                .into_iter()
                .filter(|it| state.is_none_or(|state| state == (*it).into()));
            let stages = stages.map(|it| it.to_string()).collect::<Vec<_>>().join(", ");
            all = all
                .and(&format!("AND state {} IN ({stages})", if is_by_stage { "" } else { "+ 0" }));
        } else if state.is_some() {
            let column = if index == Index::Seq { "unhandled" } else { "unhandled + 0" };
            all = all.and(&format!("AND {column} = {}", u8::from(is_unhandled)));
        }
        if is_by_stage && endpoint.is_none() {
            all = all.and("AND endpoint IN (SELECT name FROM {p}endpoints UNION SELECT endpoint FROM {p}size_changes)");
        }
        for (column, value, is_indexed) in [
            ("endpoint", endpoint.as_ref(), is_by_stage || index == Index::Endpoint),
            ("key_id", key_id.as_ref(), index == Index::Key),
            ("event", event.as_ref().filter(|_| !is_pattern), index == Index::Event),
        ] {
            if let Some(value) = value {
                all = all
                    .and(&format!("AND {column} {} = ?", if is_indexed { "" } else { "|| ''" }))
                    .bind(&**value);
            }
        }
        if let Some(pattern) = event.as_ref().filter(|_| is_pattern) {
            let (operator, translate) = self.database.dialect().wildcard;
            all = all.and(&format!("AND event || '' {operator} ?")).bind(&*translate(pattern));
            if let Some(start) = event_start.filter(|_| index == Index::Event) {
                all = all
                    .and("AND event >= ? AND event < ?")
                    .bind(start)
                    .bind(&*format!("{start}{}", char::MAX));
            }
        }
        let Some([own, senders]) = id.as_ref().map(|(id, part)| id_conditions(id, *part)) else {
            return all;
        };
        if is_recent {
            all.and("AND (SELECT")
                .then(own)
                .and("OR")
                .then(senders)
                .and("FROM {p}deliveries d WHERE d.seq = t.seq)")
        } else {
            let select = "SELECT seq FROM {p}deliveries WHERE";
            all.and(&format!("AND seq <[{select}"))
                .then(own)
                .and(&format!("UNION {select}"))
                .then(senders)
                .and("]>")
        }
    }

    async fn with_text(&self, rows: Vec<Found>, text: &str) -> Result<Vec<Found>> {
        let place = self.database.dialect().place_in_body;
        let sql = format!(
            "SELECT seq AS number FROM input CROSS JOIN {{p}}deliveries WHERE seq = chosen AND {place} > 0"
        );
        let (mut found, mut rows) = (Vec::new(), &rows[..]);
        while let Some(some) = next_batch(&mut rows, |it| it.size) {
            let select = on_each(&sql, some.iter().map(|it| it.seq))
                .bind(Bytes::copy_from_slice(text.as_bytes()));
            let numbers: Vec<Number> = self.database.select(Lane::Operator, select).await?;
            found.extend(some.iter().filter(|it| numbers.iter().any(|row| row.number == it.seq)));
        }
        Ok(found)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Index {
    Seq,
    Id,
    Key,
    Stage,
    Event,
    Endpoint,
}

impl From<Stage> for State {
    fn from(stage: Stage) -> Self {
        match stage {
            Stage::Done => Self::Done,
            Stage::Dead => Self::Dead,
            Stage::Unhandled => Self::Unhandled,
            _ => Self::Pending,
        }
    }
}

/// The conditions on our own id and on the sender's, of which one must hold.
fn id_conditions(id: &str, part: IdPart) -> [Statement; 2] {
    let id = bare(id);
    let filled = |digit: &str| {
        let missing = if part == IdPart::Start && !id.is_empty() {
            32_usize.saturating_sub(id.len())
        } else {
            0
        };
        parse_id(&[id, &digit.repeat(missing)].concat())
    };
    let own = Statement::new("id >= ? AND id <= ?").bind(filled("0")).bind(filled("f"));
    let start = &id[..id.floor_char_boundary(MAX_SENDER_ID)];
    let end = match part {
        IdPart::Start if !id.is_empty() => format!("{start}{}", char::MAX),
        // A space sorts just before `!`, so this range has the id alone and with further words.
        IdPart::Whole => format!("{start}!"),
        _ => String::new(),
    };
    [own, Statement::new("sender_id >= ? AND sender_id < ?").bind(start).bind(&*end)]
}

async fn number(tx: &mut Transaction<'_>, select: Statement) -> Result<Option<i64>> {
    Ok(tx.fetch::<Number>(select).await?.pop().map(|row| row.number))
}

/// Deliveries are numbered as they arrive, so a binary search finds a time with no index to keep up.
async fn first_received_from(tx: &mut Transaction<'_>, time: i64, end: i64) -> Result<i64> {
    let (mut low, mut high) = (0, end);
    while low < high {
        let middle = low.midpoint(high);
        let next = Statement::new(
            "SELECT received_at AS number FROM {p}deliveries WHERE seq >= ? ORDER BY seq LIMIT 1",
        );
        match number(tx, next.bind(middle)).await? {
            Some(received_at) if received_at < time => low = middle + 1,
            _ => high = middle,
        }
    }
    Ok(low)
}
