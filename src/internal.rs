//! What the `waxseal` program shares with the library. It is no part of the API, and any release
//! may change it.

use crate::Scheme;
pub use crate::parse::{duration, fenced, size, toml, ungrouped};
pub use crate::refusal::problem;
pub use crate::request::parse_range;
use crate::scheme::Components;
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
