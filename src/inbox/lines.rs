//! Reads the deliveries that could start next, from a few places in an endpoint's queue.
//!
//! There is a line of what is ready to be tried again, one of the oldest new deliveries, and behind a
//! long backlog one of the newest. Where either of the first two is too long to be read whole, a
//! further line goes round the keys. So no retries, backlog or busy key keep a fresh delivery waiting.

use std::collections::HashSet;

use super::stage::Stage;
use crate::crypto::Id;
use crate::store::sql::{Result, Statement, Transaction, row};

pub(super) const READY: usize = 0;
pub(super) const OLDEST: usize = 1;
pub(super) const NEWEST: usize = 2;
/// The line that goes round the keys of `READY`. That of `OLDEST` follows it.
const BY_KEY: usize = 3;
pub(super) const LINES: usize = 5;
const STAGES: [Stage; 2] = [Stage::Ready, Stage::New];

/// Up to this many new deliveries go in order.
const LONG_BACKLOG: i64 = 256;
const SECOND: i64 = 1_000_000_000;
const COLUMNS: &str =
    "seq, key_id, due, size, attempts, failures, losses, replays, scheduled, ordering_key";

row! {
    pub(super) struct Candidate {
        line: i64,
        pub(super) seq: i64,
        pub(super) key_id: String,
        due: i64,
        pub(super) size: i64,
        pub(super) attempts: i64,
        pub(super) failures: i64,
        pub(super) losses: i64,
        pub(super) replays: i64,
        pub(super) scheduled: i64,
        pub(super) ordering_key: Option<Id>,
    }
}

pub(super) type Lines = [Vec<Candidate>; LINES];

/// Where the last look at the queue left off. PostgreSQL keeps old rows in its index for as long as
/// any snapshot is open, and a scan that began at the start would have to step over them all.
#[derive(Clone, Default)]
pub(super) struct Place {
    /// For each of the first three lines, the time before which nothing is due.
    floors: [i64; 3],
    /// For each of the first two, if it was too long to be read whole.
    rounds: [Option<Round>; 2],
    /// The line that goes first.
    pub(super) turn: usize,
    looks: u8,
}

#[derive(Clone)]
struct Round {
    /// It goes on after this key, and leaves it out.
    after: String,
    /// How many keys it found last time, if it has looked.
    keys: Option<usize>,
    /// The line itself had many keys.
    is_mixed: bool,
}

/// What a look is for.
pub(super) struct Look<'a> {
    pub(super) endpoint: &'a str,
    /// How many to read of each line.
    pub(super) length: usize,
    pub(super) largest: i64,
    pub(super) wants_newest: bool,
    /// Another look follows within milliseconds.
    pub(super) is_hurried: bool,
}

impl Place {
    /// Something has been due since this time, which may be before the last look.
    pub(super) fn go_back_to(&mut self, due: i64) {
        self.floors[..NEWEST].iter_mut().for_each(|floor| *floor = due.min(*floor));
    }

    /// The round to make for one of the first two lines. A hurried look seldom goes round where the last
    /// found no other key, or where the line itself gives many keys a turn.
    fn round(&self, line: usize, look: &Look<'_>) -> Option<&Round> {
        let is_skipped = look.is_hurried && !self.looks.is_multiple_of(4);
        let is_needed = |round: &Round| round.keys.is_none_or(|keys| keys > 0 && !round.is_mixed);
        self.rounds[line].as_ref().filter(|round| is_needed(round) || !is_skipped)
    }

    /// Whether every line that is too long to be read whole has been searched for other keys.
    pub(super) fn has_gone_round(&self) -> bool {
        self.rounds.iter().flatten().all(|round| round.keys.is_some())
    }

    /// It gives nothing while the endpoint is paused.
    pub(super) async fn read(&self, tx: &mut Transaction<'_>, look: &Look<'_>) -> Result<Lines> {
        let ceilings = [tx.now, i64::MAX];
        let waiting = |line: usize, floor: i64| {
            let sql = format!(
                "FROM {{p}}queue WHERE endpoint = ? AND state = {} AND due >= ? AND due <= ?",
                STAGES[line]
            );
            Statement::new(sql).bind(look.endpoint).bind(floor).bind(ceilings[line])
        };
        let first = |order: &str, count: usize| {
            let sql = format!("AND size <= ? ORDER BY {order} LIMIT ?");
            Statement::new(sql).bind(look.largest).bind(count as i64)
        };
        let start = |line: usize| Statement::new(format!("SELECT {line} AS line, {COLUMNS}"));
        let mut parts = Vec::new();
        for line in [READY, OLDEST] {
            let waiting = || waiting(line, self.floors[line]);
            parts.push(start(line).then(waiting()).then(first("due, seq", look.length)));
            let Some(round) = self.round(line, look) else { continue };
            let depth = look.length.div_ceil(round.keys.unwrap_or(look.length).max(1));
            // With `key_id = k`, PostgreSQL might go through the index by time, past all other keys.
            let same_key = match tx.database.dialect().has_one_writer {
                true => Statement::new("AND key_id = k"),
                false => Statement::new("AND key_id BETWEEN k AND k"),
            };
            let of_key =
                Statement::new("FROM turns CROSS JOIN {p}queue WHERE n > 0 AND seq <[SELECT seq");
            let of_key = of_key
                .then(waiting())
                .then(same_key)
                .then(first("key_id, due, seq", depth))
                .and("]>");
            let rest = Statement::new("LIMIT ?").bind(2 * look.length as i64);
            parts.push(
                keys_in_turn(&round.after, look.length, waiting)
                    .then(start(BY_KEY + line))
                    .then(of_key)
                    .then(rest),
            );
        }
        if look.wants_newest || self.rounds[OLDEST].is_some() {
            let mut newest = start(NEWEST).then(waiting(OLDEST, self.floors[NEWEST]));
            if !look.wants_newest {
                newest = newest.and("AND (SELECT 1").then(waiting(OLDEST, self.floors[OLDEST]));
                newest = newest.and(&format!("LIMIT 1 OFFSET {LONG_BACKLOG}) = 1"));
            }
            parts.push(newest.then(first("due DESC, seq DESC", look.length)));
        }
        let parts = parts
            .into_iter()
            .map(|part| Statement::new("SELECT * FROM (").then(part).and(") line"));
        let all =
            parts.reduce(|all, part| all.and("UNION ALL").then(part)).ok_or("there is no line")?;
        let select = Statement::new("SELECT * FROM (").then(all).and(
            ") lines WHERE NOT EXISTS (SELECT 1 FROM {p}controls WHERE endpoint = ? AND paused_at IS NOT NULL)",
        );
        let mut lines = Lines::default();
        for row in tx.fetch::<Candidate>(select.bind(look.endpoint)).await? {
            lines.get_mut(row.line as usize).ok_or("there is no such line")?.push(row);
        }
        lines[..=NEWEST].iter_mut().for_each(|line| line.sort_by_key(|it| (it.due, it.seq)));
        lines[NEWEST].reverse();
        Ok(lines)
    }

    /// Moves past the candidates that are gone, and says whether any others may be left.
    pub(super) fn advance(
        &mut self,
        lines: &Lines,
        look: &Look<'_>,
        now: i64,
        is_gone: impl Fn(&Candidate) -> bool,
    ) -> bool {
        let cut_off = |line: usize| lines[line].get(look.length - 1);
        let left = |line: usize| lines[line].iter().find(|it| !is_gone(it)).or(cut_off(line));
        for line in [READY, OLDEST] {
            self.floors[line] = left(line).map_or(now, |it| it.due);
            if self.round(line, look).is_none()
                && self.rounds[line].is_some()
                && cut_off(line).is_some()
            {
                continue;
            }
            let by_key = &lines[BY_KEY + line];
            let keys = self.rounds[line]
                .as_ref()
                .map(|_| by_key.chunk_by(|a, b| a.key_id == b.key_id).count());
            let in_line: HashSet<_> = lines[line].iter().map(|it| &it.key_id).collect();
            let is_mixed = in_line.len() > look.length / 2;
            // If all keys were seen, the one to leave out is the one that the main line is at.
            let is_unfinished = by_key.len() >= look.length && keys > Some(look.length / 2);
            let served =
                by_key.iter().rfind(|it| is_gone(it)).or(by_key.last()).filter(|_| is_unfinished);
            self.rounds[line] = cut_off(line).map(|last| Round {
                after: served.unwrap_or(last).key_id.clone(),
                keys,
                is_mixed,
            });
        }
        if left(NEWEST).is_none() {
            self.floors[NEWEST] = now - SECOND;
        }
        self.looks = self.looks.wrapping_add(1);
        (0..=NEWEST).any(|line| left(line).is_some())
    }
}

/// The table `turns`, which has up to `count` keys as `k`. They come after this one, from the start
/// again after the last, and up to this one. Each costs one descent of an index.
fn keys_in_turn(after: &str, count: usize, waiting: impl Fn() -> Statement) -> Statement {
    let least = |range: &str| {
        Statement::new("(SELECT key_id")
            .then(waiting())
            .and(&format!("AND {range} ORDER BY key_id LIMIT 1)"))
    };
    Statement::new("WITH RECURSIVE turns (k, n) AS (SELECT CAST(? AS TEXT), 0 UNION ALL SELECT CASE WHEN k < ? THEN")
        .bind(after)
        .bind(after)
        .then(least("key_id > k AND key_id < ?").bind(after))
        .and("ELSE coalesce(")
        .then(least("key_id > k"))
        .and(",")
        .then(least("key_id < ?").bind(after))
        .and(") END, n + 1 FROM turns WHERE k IS NOT NULL AND n < ?)")
        .bind(count as i64)
}
