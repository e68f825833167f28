//! What the `waxseal` program shares with the library. It is no part of the API, and any release
//! may change it.

pub use crate::parse::{duration, fenced, size, toml, ungrouped};
pub use crate::published::exchange;
pub use crate::refusal::problem;
use crate::request::limits::FIELD_BYTES;
pub use crate::request::parse_range;
use crate::scheme::{Components, Place};
pub use crate::sync::lock;
pub use crate::text::{replace, unknown};
use crate::{Keys, Scheme};

pub fn description(scheme: &Scheme) -> &str {
    &scheme.0.about.description
}

/// Whether the scheme's requests carry a key id.
pub fn has_key_id(scheme: &Scheme) -> bool {
    scheme.0.carried.has(Components::KEY_ID)
}

/// Whether the scheme's requests carry the secret itself.
pub fn sends_secret(scheme: &Scheme) -> bool {
    scheme.0.sends_secret()
}

/// These keys, found by the segment of the path that has this many slashes before it.
pub fn keys_by_segment(keys: Keys, place: usize) -> Keys {
    keys.by(move |head| {
        // Servers differ in how they decode a segment, so an id is taken only as they all would.
        let segment =
            head.uri.path().split('/').nth(place).filter(|it| it.len() <= 3 * FIELD_BYTES);
        let decoded = segment.and_then(|it| {
            form_urlencoded::parse(
                it.replace('+', "%2B").replace('&', "%26").replace('=', "%3D").as_bytes(),
            )
            .next()
            .map(|(id, _)| id.into_owned())
        });
        Ok(decoded.filter(|id| id.len() <= FIELD_BYTES && !id.contains(['/', '\\', ';', '%'])))
    })
}

/// A monitor with no routes yet, which goes on where this one is: a route of the same name keeps its
/// counts and refusals, and nothing is announced twice.
pub fn monitor_after(running: &crate::Monitor) -> crate::Monitor {
    running.successor()
}

/// The outcomes of a route that checks nothing, and so has no layer to count them.
pub struct OpenRoute(std::sync::Arc<crate::layer::Activity>);

impl Default for OpenRoute {
    fn default() -> Self {
        Self(crate::layer::Activity::new(crate::clock::system()))
    }
}

impl OpenRoute {
    pub fn add_to(&self, mut monitor: crate::Monitor, name: &str) -> crate::Monitor {
        monitor.open_routes.push((name.into(), self.0.clone()));
        monitor
    }

    pub fn count(&self, status: http::StatusCode) {
        self.0.answered(status);
    }
}

crate::text::debug_only!(OpenRoute);

/// Saves the monitor's counts if it is time to, and asks no store how it is.
pub async fn save_counts(monitor: &crate::Monitor) {
    monitor.save_if_due().await;
}

/// Has the console show what this monitor watches. The caller runs the monitor.
pub fn console_showing(console: crate::Console, monitor: crate::Monitor) -> crate::Console {
    console.showing(monitor)
}

/// What the gateway needs of an inbox.
pub mod inbox {
    use crate::error::BoxError;
    pub use crate::inbox::stranded::Stranded;
    use crate::inbox::{Handlers, Inbox};
    use crate::{ConfigError, Scheme};

    /// Sets how many attempts all endpoints together may have running.
    pub fn limit_attempts(inbox: &Inbox, most: usize) {
        inbox.limit_attempts(most);
    }

    /// Fails if these handlers could not be started for a route with these schemes.
    pub fn check_handlers(handlers: &Handlers, schemes: &[Scheme]) -> Result<(), ConfigError> {
        handlers.check(schemes.iter().any(Scheme::has_event_type))
    }

    pub async fn check_file(inbox: &Inbox) -> Result<(), BoxError> {
        inbox.check_file().await
    }

    pub async fn stranded(inbox: &Inbox, served: &[&str]) -> Result<Vec<Stranded>, BoxError> {
        inbox.stranded(served).await
    }

    pub async fn note_destination(inbox: &Inbox, endpoint: &str, to: &str) -> Result<(), BoxError> {
        inbox.note_destination(endpoint, to).await
    }
}

/// The headers that hold a request's credentials, or the id of its delivery.
pub fn headers_of_one_attempt(scheme: &Scheme) -> Vec<http::HeaderName> {
    let headers =
        scheme.0.engine.credential_places().into_iter().filter_map(|(place, _)| match place {
            Place::Header(name) => Some(name),
            _ => None,
        });
    headers.chain(scheme.0.sender.id_header.clone()).collect()
}
