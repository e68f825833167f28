//! Fits the number of connections to the process's limit on file descriptors.
//!
//! A process that runs out of descriptors can accept nobody, not even to answer `/health`.

use super::listener;
use crate::gateway::admin;
use crate::gateway::config::Config;

/// Raises the soft limit as far as the system allows, and returns how many connections fit in it,
/// and how many attempts of the inbox.
pub fn fit_connections(config: &Config) -> (u32, usize) {
    let (process, wanted) = (&config.process, config.process.connections);
    let descriptors = match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(descriptors) => descriptors,
        Err(error) => {
            tracing::warn!(%error, "cannot raise the limit on file descriptors");
            return (wanted, 128);
        }
    };
    // Each thread's runtime has some, and so have the listeners, Redis and a reload's files.
    let own = 32 + 4 * (process.threads + 3);
    // The database has some too, and so have the inbox's attempts.
    let attempts = (descriptors / 8).clamp(8, 2048) as usize;
    let own = own + config.store().database.as_ref().map_or(0, |_| 16 + attempts);
    let reserved = (own + admin::MAX_CONNECTIONS + listener::MAX_REJECTING) as u64;
    // Each client may need a connection to the upstream too.
    let fitting = (descriptors.saturating_sub(reserved) / 2).max(descriptors / 8).max(1);
    let connections = u32::try_from(fitting).map_or(wanted, |fitting| fitting.min(wanted));
    // The `listening` line gives the limit, which is enough for a small difference.
    if connections < wanted - wanted / 10 {
        let needed = reserved + 2 * u64::from(wanted);
        tracing::warn!(
            connections,
            descriptors,
            needed,
            "`limits.connections` is lowered to fit the hard limit on file descriptors"
        );
    }
    (connections, attempts)
}
