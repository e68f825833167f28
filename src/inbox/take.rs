//! Chooses the deliveries that an endpoint's workers get next.
//!
//! Three lines take turns: what is ready to be tried again, the oldest new deliveries, and behind a
//! long backlog the newest. So neither retries nor a backlog keep a fresh delivery waiting.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::limits::{Permit, Share};
use super::outcome::Lease;
use super::queue::{self, Stage, on_each};
use super::settings::Settings;
use crate::crypto::Id;
use crate::store::sql::{Number, Result, Statement, Transaction, after, row};

const READY: usize = 0;
const OLDEST: usize = 1;
const NEWEST: usize = 2;
/// Each line is read this much further than there are free workers, since some may have to wait.
const MARGIN: usize = 8;
/// Up to this many new deliveries go in order.
const LONG_BACKLOG: i64 = 256;
/// No more deliveries are taken once they have this many bytes, which are then read in one go.
const MAX_BYTES: i64 = 8 << 20;
const SECOND: i64 = 1_000_000_000;

/// Where the last look at the queue left off. PostgreSQL keeps old rows in its index for as long as
/// any snapshot is open, and a scan that began at the start would have to step over them all.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    /// For each line, the time before which nothing is due.
    floors: [i64; 3],
    has_backlog: bool,
    turn: usize,
}

impl Place {
    /// Something has been due since this time, which may be before the last look.
    pub(super) fn go_back_to(&mut self, due: i64) {
        self.floors[..NEWEST].iter_mut().for_each(|floor| *floor = due.min(*floor));
    }
}

/// What the workers can take.
pub(super) struct Wish {
    pub(super) share: Share,
    pub(super) free: usize,
    /// How many of those may have failed before.
    pub(super) retries: usize,
    /// Nothing else runs, so a suspect may.
    pub(super) is_alone: bool,
    /// The older deliveries may be what hangs or fails, so the newest go first.
    pub(super) prefers_newest: bool,
    /// What these workers are running, whatever the database says.
    pub(super) running: HashSet<i64>,
    pub(super) place: Place,
}

pub(super) struct Granted {
    pub(super) lease: Lease,
    pub(super) is_ordered: bool,
    pub(super) permit: Permit,
}

#[derive(Default)]
pub(super) struct Taken {
    pub(super) granted: Vec<Granted>,
    pub(super) place: Place,
    /// Another look at once may find more.
    pub(super) may_have_more: bool,
    pub(super) has_met_suspect: bool,
    /// When the endpoint's rate allows the next, if that is what keeps it waiting.
    pub(super) paced_for: Option<Duration>,
}

row! {
    struct Candidate {
        line: i64,
        seq: i64,
        due: i64,
        size: i64,
        attempts: i64,
        failures: i64,
        losses: i64,
        replays: i64,
        scheduled: i64,
        ordering_key: Option<Id>,
    }
}

/// The leases are granted by what this adds to `changes`.
pub(super) async fn take(
    tx: &mut Transaction<'_>,
    endpoint: &Settings,
    worker: i64,
    wish: &Wish,
    mut place: Place,
    changes: &mut Vec<Statement>,
) -> Result<Taken> {
    let (now, length) = (tx.now, wish.free + MARGIN);
    let mut lines = read_lines(tx, endpoint, wish, place).await?;
    let is_cut_off = lines.each_ref().map(|line| line.len() == length);
    let behind = those_behind_another(tx, lines.iter().flatten()).await?;
    let last_due = lines.each_ref().map(|line| line.back().map(|it| it.due));
    let mut refilled_at = refilled_at(tx, endpoint).await?;

    let (mut taken, mut seen) = (Taken::default(), HashSet::new());
    let (mut bytes, mut retries, mut first_left) = (0, 0, [None; 3]);
    place.turn = match wish {
        Wish { is_alone: true, .. } => READY,
        Wish { prefers_newest: true, .. } if !lines[NEWEST].is_empty() => NEWEST,
        Wish { prefers_newest: true, .. } if place.turn == READY => OLDEST,
        _ => place.turn,
    };
    while taken.granted.len() < wish.free && bytes < MAX_BYTES {
        let mut turns = (0..3).map(|step| (place.turn + step) % 3);
        let Some((line, it)) = turns.find_map(|line| Some((line, lines[line].pop_front()?))) else {
            break;
        };
        if behind.contains(&it.seq) || !seen.insert(it.seq) {
            continue;
        }
        let Candidate { seq, failures, losses, replays, .. } = it;
        let scheduled = if it.scheduled > now { it.scheduled } else { 0 };
        let lease =
            Lease { seq, worker, attempts: it.attempts + 1, failures, losses, replays, scheduled };
        let must_wait = lease.is_suspect() && !wish.is_alone;
        taken.has_met_suspect |= must_wait;
        let spent =
            endpoint.rate.map(|rate| rate.spend(refilled_at, now.unsigned_abs(), 1)).transpose();
        let may_start =
            !must_wait && !wish.running.contains(&seq) && (failures == 0 || retries < wish.retries);
        taken.paced_for = spent.err().filter(|_| may_start).or(taken.paced_for);
        let permit =
            spent.ok().filter(|_| may_start).and_then(|_| wish.share.take(it.size as usize));
        let Some(permit) = permit else {
            first_left[line].get_or_insert(it.due);
            continue;
        };
        refilled_at = spent.ok().flatten().map_or(0, |spent| spent.refilled_at);
        (bytes, retries) = (bytes + it.size, retries + usize::from(failures > 0));
        taken.granted.push(Granted { lease, is_ordered: it.ordering_key.is_some(), permit });
        place.turn = (line + 1) % 3;
    }

    let left = [READY, OLDEST, NEWEST].map(|line| {
        let next = first_left[line].or(lines[line].front().map(|it| it.due));
        next.or(last_due[line].filter(|_| is_cut_off[line]))
    });
    let newest_floor = left[NEWEST].map_or(now - SECOND, |_| place.floors[NEWEST]);
    place.floors = [left[READY].unwrap_or(now), left[OLDEST].unwrap_or(now), newest_floor];
    place.has_backlog = is_cut_off[OLDEST];
    let has_moved = !taken.granted.is_empty() || !behind.is_empty();
    taken.may_have_more = has_moved && left.iter().any(Option::is_some);

    let (running, waiting) = (Stage::Running, Stage::Waiting);
    let chosen = "WHERE seq IN (SELECT chosen FROM input)";
    let grant = format!(
        "UPDATE {{p}}queue SET state = {running}, attempts = attempts + 1, worker = ? {chosen}"
    );
    changes.push(on_each(grant, taken.granted.iter().map(|it| it.lease.seq)).bind(worker));
    changes.push(on_each(format!("UPDATE {{p}}queue SET state = {waiting} {chosen}"), behind));
    if endpoint.rate.is_some() && !taken.granted.is_empty() {
        let row = [(&*endpoint.name).into(), refilled_at.cast_signed().into()];
        let insert = Statement::insert("controls", &["endpoint", "refilled_at"], [row]);
        changes.push(insert.or_update("endpoint", "refilled_at = excluded.refilled_at"));
    }
    Ok(Taken { place, ..taken })
}

async fn read_lines(
    tx: &mut Transaction<'_>,
    endpoint: &Settings,
    wish: &Wish,
    place: Place,
) -> Result<[VecDeque<Candidate>; 3]> {
    let largest = i64::try_from(wish.share.room().1).unwrap_or(i64::MAX);
    let lines =
        [(Stage::Ready, tx.now, ""), (Stage::New, i64::MAX, ""), (Stage::New, i64::MAX, "DESC")];
    let count = if place.has_backlog || wish.prefers_newest { 3 } else { 2 };
    let (mut select, name) = (Statement::new(""), &*endpoint.name);
    for (line, (stage, ceiling, order)) in lines.into_iter().enumerate().take(count) {
        let union = if line > 0 { "UNION ALL" } else { "" };
        let of_stage =
            format!("FROM {{p}}queue WHERE endpoint = ? AND state = {stage} AND due >= ?");
        select = select.and(&format!(
            "{union} SELECT * FROM (SELECT {line} AS line, seq, due, size, attempts, failures, losses, \
             replays, scheduled, ordering_key {of_stage} AND due <= ? AND size <= ?"
        ));
        select = select.bind(name).bind(place.floors[line]).bind(ceiling).bind(largest);
        if line == NEWEST && !wish.prefers_newest {
            let is_long = format!("AND (SELECT 1 {of_stage} LIMIT 1 OFFSET {LONG_BACKLOG}) = 1");
            select = select.and(&is_long).bind(name).bind(place.floors[OLDEST]);
        }
        select = select.and(&format!("ORDER BY due {order}, seq {order} LIMIT ?) line"));
        select = select.bind((wish.free + MARGIN) as i64);
    }
    let mut rows: Vec<Candidate> = tx.fetch(select).await?;
    rows.sort_by_key(
        |it| if it.line == NEWEST as i64 { (-it.due, -it.seq) } else { (it.due, it.seq) },
    );
    let mut lines: [VecDeque<_>; 3] = Default::default();
    rows.into_iter().for_each(|row| lines[row.line as usize].push_back(row));
    Ok(lines)
}

async fn those_behind_another(
    tx: &mut Transaction<'_>,
    candidates: impl Iterator<Item = &Candidate>,
) -> Result<HashSet<i64>> {
    let is_behind = queue::is_behind_another("wanted", "number");
    let select = Statement::new(format!("SELECT number FROM input WHERE {is_behind}"));
    let ordered = candidates.filter_map(|it| Some([it.ordering_key?.into(), it.seq.into()]));
    let select = select.input(&["wanted", "number"], ordered);
    Ok(tx.fetch::<Number>(select).await?.into_iter().map(|row| row.number).collect())
}

/// When the budget of the endpoint's rate has refilled. All replicas share it.
async fn refilled_at(tx: &mut Transaction<'_>, endpoint: &Settings) -> Result<u64> {
    let Some(rate) = endpoint.rate else { return Ok(0) };
    let select = Statement::new("SELECT refilled_at AS number FROM {p}controls WHERE endpoint = ?");
    let stored = tx.fetch::<Number>(select.bind(&*endpoint.name)).await?.pop();
    // A slower rate, or a clock that was ahead, may have left a debt that this rate could not make.
    let latest = after(tx.now, rate.interval().saturating_mul(rate.burst()));
    Ok(stored.map_or(0, |row| row.number.min(latest)).unsigned_abs())
}
