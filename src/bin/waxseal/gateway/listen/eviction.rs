//! Finds the connection that has stalled the longest, so that it can make room for a new one.
//!
//! Keeping the connections in order would put a shared lock in the way of every request. Instead
//! they are sorted when room is needed, and one sorting serves many evictions.

use std::cmp::Reverse;
use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::client::Client;

#[derive(Default)]
pub struct Evictor {
    clients: Vec<Weak<Client>>,
    /// The stalled connections at the last sorting. The last one has stalled the longest.
    stalled: Vec<(Instant, Weak<Client>)>,
    /// After a sorting that found nobody, the next one waits until this time.
    next_sorting: Option<Instant>,
}

impl Evictor {
    pub fn watch(&mut self, client: &Arc<Client>) {
        if self.clients.len() == self.clients.capacity() {
            self.clients.retain(|client| client.strong_count() > 0);
            self.clients.reserve(self.clients.len());
        }
        self.clients.push(Arc::downgrade(client));
    }

    pub fn clients(&self) -> Vec<Arc<Client>> {
        self.clients.iter().filter_map(Weak::upgrade).collect()
    }

    /// Tells one connection to close. Returns `false` if none is stalled.
    pub fn evict(&mut self) -> bool {
        if self.evict_from_list() {
            return true;
        }
        let started = Instant::now();
        if self.next_sorting.is_some_and(|next| started < next) {
            return false;
        }
        let stalled = |client: &Weak<Client>| {
            Some((client.upgrade()?.activity().stalled_since(started)?, client.clone()))
        };
        self.stalled = self.clients.iter().filter_map(stalled).collect();
        self.stalled.sort_unstable_by_key(|(since, _)| Reverse(*since));
        // The younger half is left for the next sorting, which may well find older ones first.
        self.stalled.drain(..self.stalled.len() / 2);
        // However many clients are turned away, looking for room takes at most half of the time.
        self.next_sorting = self.stalled.is_empty().then(|| Instant::now() + started.elapsed());
        self.evict_from_list()
    }

    /// Skips the connections that have moved on or closed since they were sorted.
    fn evict_from_list(&mut self) -> bool {
        std::iter::from_fn(|| self.stalled.pop())
            .any(|(since, client)| client.upgrade().is_some_and(|it| it.evict_if_stalled(since)))
    }
}
