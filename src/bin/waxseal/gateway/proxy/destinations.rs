//! Keeps one route from reaching what another guards, on an upstream whose paths are not the gateway's.
//!
//! If `/hook` is sent on as `/stripe`, an open `/` would otherwise let anyone post to `/stripe`.

use std::collections::HashMap;
use std::sync::Arc;

use super::problem::Problem;
use super::route::Route;
use crate::gateway::routing::{Access, Patterns, Router, Unrouted};

/// A route, and what is known of its path.
pub struct Source<'a> {
    pub route: &'a Route,
    pub access: Access,
    pub is_literal: bool,
}

/// Each route's entry, unless no route changes the paths of its upstream.
#[derive(Default)]
pub struct Destinations(HashMap<usize, Entry>);

struct Entry {
    site: Arc<Site>,
    /// The index of the route's own place in the site.
    place: usize,
}

/// The paths of one upstream, as that sees them.
#[derive(Default)]
struct Site {
    router: Router,
    /// The access to each place. Several routes may lead to one.
    places: Vec<Access>,
}

impl Destinations {
    /// Fails with two routes that lead to the same path, and of which only one checks every request.
    pub fn new(sources: &[Source<'_>]) -> Result<Self, [usize; 2]> {
        let mut entries = HashMap::new();
        for members in sites(sources) {
            let (mut site, mut known, mut places) = (Site::default(), HashMap::new(), Vec::new());
            for &index in &members {
                let Source { route, access, is_literal } = sources[index];
                let path = route.new_path.as_ref().map_or(&route.path, |it| &it.path);
                let prefix = path.trim_end_matches('/');
                let (place, first) = *known.entry(prefix).or_insert_with(|| {
                    let is_literal = is_literal || route.new_path.is_some();
                    let patterns =
                        if is_literal { Patterns::default() } else { Patterns::of(prefix) };
                    site.router.add(site.places.len(), access, prefix, &patterns);
                    site.places.push(access);
                    (site.places.len() - 1, index)
                });
                if site.places[place] != access {
                    return Err([first, index]);
                }
                places.push(place);
            }
            let site = Arc::new(site);
            let entry = |place| Entry { site: site.clone(), place };
            entries.extend(members.into_iter().zip(places.into_iter().map(entry)));
        }
        Ok(Self(entries))
    }

    /// Fails if the upstream would get a path that is not for the route at this index to reach.
    pub fn check(&self, index: usize, route: &Route, path: &str) -> Result<(), Problem> {
        let Some(Entry { site, place }) = self.0.get(&index) else { return Ok(()) };
        let reached = match &route.new_path {
            Some(new_path) if new_path.is_exact() => return Ok(()),
            Some(new_path) => site.router.choose(&new_path.of(path)?),
            None => site.router.choose(path),
        };
        match reached {
            Ok(it) if it != *place && site.places.get(it) != Some(&Access::Open) => {
                Err(Problem::NoRoute)
            }
            Ok(_) | Err(Unrouted::NoRoute) => Ok(()),
            Err(Unrouted::Ambiguous) => Err(Problem::AmbiguousPath),
            Err(Unrouted::TooComplex) => Err(Problem::ComplexPath),
        }
    }
}

/// The routes of each upstream whose paths some route changes.
fn sites(sources: &[Source<'_>]) -> Vec<Vec<usize>> {
    let upstream = |index: usize| &sources[index].route.upstream;
    let mut by_address = HashMap::<_, Vec<_>>::new();
    for index in 0..sources.len() {
        let address = upstream(index).name.replace("localhost:", "127.0.0.1:");
        by_address.entry(address).or_default().push(index);
    }
    let mut sites = HashMap::<_, Vec<_>>::new();
    for (address, members) in &by_address {
        // Through a route that passes the client's `Host` on, every site at the address can be reached.
        let has_fixed_hosts = members.iter().all(|index| upstream(*index).host.is_some());
        for &index in members {
            let host = upstream(index).host.as_ref().filter(|_| has_fixed_hosts);
            let host = host.map(|host| host.as_bytes().to_ascii_lowercase());
            sites.entry((address, host)).or_default().push(index);
        }
    }
    let changes_path = |index: &usize| sources[*index].route.new_path.is_some();
    sites.into_values().filter(|members| members.iter().any(changes_path)).collect()
}
