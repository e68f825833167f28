//! The limit on lookups that find nothing, which is what a flood of made-up ids causes.
//!
//! It applies only to ids that were never found before, so a flood cannot keep a key out that has
//! been used. Each client has a quarter of the limit, so one alone cannot keep out a new key either.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Semaphore;

use crate::Rate;
use crate::clock::nanos;
use crate::crypto::Id;
use crate::sync::lock;

const CLIENTS_TO_SPEND_ALL: u32 = 4;
const CLIENT_CELLS: usize = 256;
/// Lookups are counted when they end, so this bounds those that a sudden flood has started by then.
const AT_ONCE: usize = 64;
const SHEDDING_LASTS: Duration = Duration::from_secs(1);

pub(crate) struct UnknownLimit {
    pub(super) each_client: Rate,
    pub(super) permits: Semaphore,
    state: Mutex<State>,
}

/// Times are nanoseconds on the layer's clock.
struct State {
    all_refilled_at: u64,
    clients: [Client; CLIENT_CELLS],
}

#[derive(Clone, Copy, Default)]
struct Client {
    refilled_at: u64,
    shed_until: u64,
}

fn cell(client: Option<Id>) -> usize {
    client.map_or(0, |id| id.as_bytes()[0].into())
}

impl UnknownLimit {
    pub(super) const DEFAULT: Rate = Rate::per_second(50).with_burst(100);

    pub(crate) fn new(each_client: Rate) -> Self {
        let state = State { all_refilled_at: 0, clients: [Client::default(); CLIENT_CELLS] };
        Self { each_client, permits: Semaphore::new(AT_ONCE), state: Mutex::new(state) }
    }

    /// What one more lookup would make of the client's budget and the common one.
    fn spend(&self, state: &State, client: Option<Id>, now: u64) -> [Option<u64>; 2] {
        let own = (self.each_client, state.clients[cell(client)].refilled_at);
        let all = (self.each_client.times(CLIENTS_TO_SPEND_ALL), state.all_refilled_at);
        [own, all].map(|(rate, at)| rate.spend(at, now, 1).ok().map(|spent| spent.refilled_at))
    }

    /// Whether this client's new id may be looked up.
    pub(crate) fn admits(&self, client: Option<Id>, now: Duration) -> bool {
        let mut state = lock(&self.state);
        let is_spent = self.spend(&state, client, nanos(now)).contains(&None);
        if is_spent {
            state.clients[cell(client)].shed_until = nanos(now.saturating_add(SHEDDING_LASTS));
        }
        !is_spent
    }

    /// Whether this client's new ids are being turned away, or just were.
    pub(super) fn is_shedding(&self, client: Option<Id>, now: Duration) -> bool {
        let state = lock(&self.state);
        state.clients[cell(client)].shed_until > nanos(now)
            || self.spend(&state, client, nanos(now)).contains(&None)
    }

    pub(crate) fn count_unknown(&self, client: Option<Id>, now: Duration) {
        self.count(&mut lock(&self.state), client, now);
    }

    /// Checks and counts in one step, so that guesses which come together cannot overspend. It gives
    /// `is_right` back, unless the client has no guesses left. The common budget does not apply, or
    /// a few strangers could keep everyone out.
    #[cfg(feature = "console")]
    pub(crate) fn attempt(
        &self,
        client: Option<Id>,
        now: Duration,
        is_right: bool,
    ) -> Option<bool> {
        let mut state = lock(&self.state);
        let [own, _] = self.spend(&state, client, nanos(now));
        own?;
        if !is_right {
            self.count(&mut state, client, now);
        }
        Some(is_right)
    }

    fn count(&self, state: &mut State, client: Option<Id>, now: Duration) {
        let [own, all] = self.spend(state, client, nanos(now));
        let cell = &mut state.clients[cell(client)];
        cell.refilled_at = own.unwrap_or(cell.refilled_at);
        state.all_refilled_at = all.unwrap_or(state.all_refilled_at);
    }
}
