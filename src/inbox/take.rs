//! Chooses the deliveries that an endpoint's workers get next. Keys take turns, and so do the lines.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::limits::{Permit, Share};
use super::lines::{Candidate, LINES, Lines, Look, NEWEST, OLDEST, Place, READY};
use super::outcome::Lease;
use super::queue::{self, on_each};
use super::settings::Settings;
use super::stage::Stage;
use crate::store::sql::{Number, Result, Statement, Transaction, after};
use crate::sync::lock;

/// Each line is read this much further than there are free workers, since some may have to wait.
const MARGIN: usize = 8;
/// No more deliveries are taken once they have this many bytes, which are then read in one go.
const MAX_BYTES: i64 = 8 << 20;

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
    /// The keys whose attempts keep failing, while others' may not.
    pub(super) held_off: Vec<String>,
    /// Attempts end quickly, so another step soon follows.
    pub(super) is_hurried: bool,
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

/// The leases are granted by what this adds to `changes`.
pub(super) async fn take(
    tx: &mut Transaction<'_>,
    endpoint: &Settings,
    worker: i64,
    wish: &Wish,
    mut place: Place,
    changes: &mut Vec<Statement>,
) -> Result<Taken> {
    let look = Look {
        endpoint: &endpoint.name,
        length: wish.free + MARGIN,
        largest: i64::try_from(wish.share.room().1).unwrap_or(i64::MAX),
        wants_newest: wish.prefers_newest,
        is_hurried: wish.is_hurried && wish.free >= MARGIN,
    };
    let (now, lines) = (tx.now, place.read(tx, &look).await?);
    let behind = those_behind_another(tx, lines.iter().flatten()).await?;
    let mut refilled_at = refilled_at(tx, endpoint).await?;

    let (mut taken, mut bytes, mut retries) = (Taken::default(), 0, 0);
    for (line, it) in in_turn(&lines, place.turn, &behind, wish) {
        if taken.granted.len() == wish.free || bytes >= MAX_BYTES {
            break;
        }
        let Candidate { seq, failures, losses, replays, .. } = *it;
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
        let permit = spent
            .ok()
            .filter(|_| may_start)
            .and_then(|_| wish.share.take(it.size as usize, &it.key_id));
        let Some(permit) = permit else { continue };
        refilled_at = spent.ok().flatten().map_or(0, |spent| spent.refilled_at);
        (bytes, retries) = (bytes + it.size, retries + usize::from(failures > 0));
        taken.granted.push(Granted { lease, is_ordered: it.ordering_key.is_some(), permit });
        place.turn = (line + 1) % LINES;
    }

    let gone: HashSet<_> =
        taken.granted.iter().map(|it| it.lease.seq).chain(behind.iter().copied()).collect();
    let had_seen_all_keys = place.has_gone_round();
    let are_left = place.advance(&lines, &look, now, |it| gone.contains(&it.seq));
    taken.may_have_more =
        are_left && (!gone.is_empty() || had_seen_all_keys && !place.has_gone_round());

    let (running, waiting) = (Stage::Running, Stage::Waiting);
    let chosen = "WHERE seq <[SELECT chosen FROM input]>";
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

/// The candidates with their lines, in the order in which they get a worker. The key with the fewest
/// attempts running goes first, and of equal ones the one whose last turn is longest ago.
fn in_turn<'a>(
    lines: &'a Lines,
    turn: usize,
    behind: &HashSet<i64>,
    wish: &Wish,
) -> Vec<(usize, &'a Candidate)> {
    let first = match wish {
        Wish { is_alone: true, .. } => READY,
        Wish { prefers_newest: true, .. } if !lines[NEWEST].is_empty() => NEWEST,
        Wish { prefers_newest: true, .. } if turn == READY || turn > NEWEST => OLDEST,
        _ => turn,
    };
    let longest = lines.iter().map(Vec::len).max().unwrap_or(0);
    let places =
        (0..longest).flat_map(|at| (first..first + LINES).map(move |line| (line % LINES, at)));
    let mut seen = behind.clone();
    let mut all: Vec<_> = places
        .filter_map(|(line, at)| Some((line, lines[line].get(at)?)))
        .filter(|(_, it)| !wish.held_off.contains(&it.key_id) && seen.insert(it.seq))
        .collect();
    // The suspect that is to run alone is among the first of its line.
    if !wish.is_alone {
        let (turns, mut standings) = (lock(&wish.share.local.turns), HashMap::new());
        let mut next = |it: &'a Candidate| {
            let standing =
                standings.entry(&it.key_id).or_insert_with(|| turns.standing(&it.key_id));
            standing.running += 1;
            *standing
        };
        let ranks: HashMap<_, _> = all.iter().map(|(_, it)| (it.seq, next(it))).collect();
        all.sort_by_key(|(_, it)| ranks[&it.seq]);
    }
    all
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
