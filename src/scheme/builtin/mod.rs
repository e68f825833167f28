//! The built-in schemes. Each is compiled once, on first use.
//!
//! [`Scheme::coverage`] says what a scheme signs, and [`Scheme::toml`] returns its definition. The
//! manual has [a table of them all](crate::manual::schemes).
//!
//! ```
//! use waxseal::schemes;
//!
//! assert_eq!(schemes::stripe().name(), "stripe");
//! assert!(schemes::by_name("github")?.is_webhook());
//! # Ok::<(), waxseal::ConfigError>(())
//! ```

mod aliases;
mod catalogue;
mod with_params;

use self::aliases::{ALIASES, same_name};
pub use self::catalogue::*;
pub use self::with_params::*;
use crate::{ConfigError, Scheme, text};

/// The names of the built-in schemes that this build has, in alphabetical order.
pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|(name, _)| *name)
}

/// Finds a built-in scheme by its name, or by the name of a sender that uses it, such as `clerk`.
/// Case and the marks between words are ignored.
///
/// # Errors
/// Fails if the name is unknown, and suggests one if it seems mistyped. It also fails if the scheme needs
/// the `public-key` feature and that is off.
pub fn by_name(name: &str) -> Result<Scheme, ConfigError> {
    let own = NAMES_WITH_ALL_FEATURES.iter().map(|name| (*name, *name));
    let known = own.chain(ALIASES.iter().copied());
    let message = match known.clone().find(|(known, _)| same_name(known, name)) {
        Some((_, name)) => match ALL.iter().find(|(built, _)| *built == name) {
            Some((_, scheme)) => return Ok(scheme()),
            None => format!("the scheme {name} needs waxseal's `public-key` feature"),
        },
        None => unknown(name, known.map(|(known, _)| known)),
    };
    Err(ConfigError::invalid("scheme", message))
}

/// A name that is merely like this one is another vendor's, so only a slip of the hand gets a guess.
fn unknown<'a>(name: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let lower = name.to_ascii_lowercase();
    let stem =
        ["webhooks", "webhook", "events", "api"].iter().find_map(|it| lower.strip_suffix(it));
    let shorter = known.clone().find(|known| stem.is_some_and(|stem| same_name(known, stem)));
    let hint = match shorter.or_else(|| text::mistyped(name, known)) {
        Some(near) => format!("did you mean `{near}`?"),
        None => "none of that name is built in. If the sender puts an HMAC of the body in a header, \
                 take the scheme `hmac` with its parameters. Otherwise describe it in a TOML file of your own"
            .into(),
    };
    format!("unknown scheme {}; {hint}", text::quoted(name))
}
