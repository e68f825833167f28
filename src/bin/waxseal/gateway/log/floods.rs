//! Keeps a flood of refusals from filling the log. Past an allowance they are only counted, and the
//! counts are logged every few seconds.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use waxseal::internal::lock;

/// The `tracing` target of each line that a stranger can cause at will.
pub const REFUSALS: &str = "waxseal::refusals";
pub const SUMMARISE_EVERY: Duration = Duration::from_secs(5);

/// The lines that one route and code may have at once, and all together. A tenth of each comes
/// back with every summary.
const LINES_OF_ONE_KIND: u32 = 500;
const LINES_OF_ALL_KINDS: u32 = 5000;
const COUNTED_CLIENTS: usize = 16;
const MOST_SUMMARIES: usize = 50;

static FLOODS: Mutex<Floods> = Mutex::new(Floods::new());

struct Floods {
    /// By route, which is empty if there is none, and by code. A sender chooses neither text.
    kinds: BTreeMap<String, BTreeMap<&'static str, Kind>>,
    spent: u32,
}

#[derive(Default)]
struct Kind {
    /// How much of the allowance is used.
    spent: u32,
    unlogged: Unlogged,
}

/// The refusals since the last summary that have no line.
#[derive(Default)]
struct Unlogged {
    count: u64,
    /// Each count is a lower bound: a client that takes another's place starts from nothing.
    clients: Vec<(IpAddr, u64)>,
    /// Some of the lines would have been warnings.
    has_warnings: bool,
}

impl Unlogged {
    fn add(&mut self, client: IpAddr, is_warning: bool) {
        self.count += 1;
        self.has_warnings |= is_warning;
        if let Some((_, count)) = self.clients.iter_mut().find(|(it, _)| *it == client) {
            *count += 1;
        } else if self.clients.len() < COUNTED_CLIENTS {
            self.clients.push((client, 1));
        } else if let Some(quietest) = self.clients.iter_mut().min_by_key(|(_, count)| *count) {
            *quietest = (client, 1);
        }
    }
}

impl Floods {
    const fn new() -> Self {
        Self { kinds: BTreeMap::new(), spent: 0 }
    }

    fn admits(
        &mut self,
        route: &str,
        code: &'static str,
        client: IpAddr,
        is_warning: bool,
    ) -> bool {
        let codes = match self.kinds.get_mut(route) {
            Some(codes) => codes,
            None => self.kinds.entry(route.to_owned()).or_default(),
        };
        let kind = codes.entry(code).or_default();
        let has_room = kind.spent < LINES_OF_ONE_KIND && self.spent < LINES_OF_ALL_KINDS;
        if has_room {
            kind.spent += 1;
            self.spent += 1;
        } else {
            kind.unlogged.add(client, is_warning);
        }
        has_room
    }

    /// Takes the counts, the largest first, and gives a part of each allowance back.
    fn take_counts(&mut self) -> Vec<(String, &'static str, Unlogged)> {
        let mut counts = Vec::new();
        self.spent = self.spent.saturating_sub(LINES_OF_ALL_KINDS / 10);
        self.kinds.retain(|route, codes| {
            codes.retain(|code, kind| {
                if kind.unlogged.count > 0 {
                    counts.push((route.clone(), *code, std::mem::take(&mut kind.unlogged)));
                }
                kind.spent = kind.spent.saturating_sub(LINES_OF_ONE_KIND / 10);
                kind.spent > 0
            });
            !codes.is_empty()
        });
        counts.sort_by_key(|(.., unlogged)| Reverse(unlogged.count));
        counts
    }
}

/// Whether this refusal may have a line. If not, it is counted for the next summary.
pub fn admits(route: Option<&str>, code: &'static str, client: IpAddr, is_warning: bool) -> bool {
    // A line that the level hides must not use up the allowance of warnings.
    (is_warning || tracing::enabled!(tracing::Level::INFO))
        && lock(&FLOODS).admits(route.unwrap_or_default(), code, client.to_canonical(), is_warning)
}

pub async fn summarise_for_ever() {
    loop {
        tokio::time::sleep(SUMMARISE_EVERY).await;
        summarise();
    }
}

pub fn summarise() {
    const MESSAGE: &str = "more refusals, which have no line of their own";
    let mut counts = lock(&FLOODS).take_counts().into_iter();
    for (route, code, mut unlogged) in counts.by_ref().take(MOST_SUMMARIES) {
        unlogged.clients.sort_by_key(|(_, count)| Reverse(*count));
        let clients = unlogged.clients.iter().map(|(client, count)| format!("{client} ({count})"));
        let clients = clients.collect::<Vec<_>>().join(", ");
        let (route, count) = (Some(&*route).filter(|it| !it.is_empty()), unlogged.count);
        if unlogged.has_warnings {
            tracing::warn!(target: REFUSALS, route, code, count, clients, "{MESSAGE}");
        } else {
            tracing::info!(target: REFUSALS, route, code, count, clients, "{MESSAGE}");
        }
    }
    let (kinds, count) = (counts.len(), counts.map(|(.., it)| it.count).sum::<u64>());
    if kinds > 0 {
        tracing::info!(target: REFUSALS, kinds, count, "{MESSAGE}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(number: u32) -> IpAddr {
        IpAddr::from(number.to_be_bytes())
    }

    #[test]
    fn a_flood_over_many_routes_is_bounded_and_all_of_it_is_counted() {
        let mut floods = Floods::new();
        let admitted =
            (0..20_000).filter(|n| floods.admits(&format!("/{n}"), "a", address(1), false));
        assert_eq!(admitted.count(), 5000);
        assert_eq!(floods.take_counts().iter().map(|(.., it)| it.count).sum::<u64>(), 15_000);
        assert!(floods.kinds.is_empty() && floods.admits("/0", "a", address(1), false));
    }

    #[test]
    fn a_busy_client_is_named_among_many_others() {
        let mut unlogged = Unlogged::default();
        (100..200).for_each(|other| unlogged.add(address(other), false));
        for other in 200..300 {
            [1, 1, other].into_iter().for_each(|client| unlogged.add(address(client), false));
        }
        assert_eq!(unlogged.clients.len(), COUNTED_CLIENTS);
        assert!(unlogged.clients.contains(&(address(1), 200)));
    }
}
