//! What the `waxseal` program shares with the library. It is no part of the API, and any release
//! may change it.

use crate::Scheme;
pub use crate::parse::{duration, fenced, size, toml, ungrouped};
pub use crate::published::exchange;
pub use crate::refusal::problem;
pub use crate::request::parse_range;
use crate::scheme::{Components, Place};
pub use crate::sync::lock;
pub use crate::text::unknown;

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

/// What the gateway needs of an inbox.
pub mod inbox {
    use crate::error::BoxError;
    use crate::inbox::Inbox;
    pub use crate::inbox::stranded::Stranded;

    /// Sets how many attempts all endpoints together may have running.
    pub fn limit_attempts(inbox: &Inbox, most: usize) {
        inbox.limit_attempts(most);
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
