//! Tells the filters that only respell a value from those that let someone change it unnoticed.

use crate::crypto::Encoding;
use crate::scheme::plan::{Atom, Filter, Place, Source};

/// Whether two values that mean different things can come out of these filters alike.
pub(super) fn loses_bytes(atom: &Atom, filters: &[&Filter], signature: &Source) -> bool {
    filters.iter().enumerate().any(|(index, filter)| {
        let earlier = &filters[..index];
        let is_digest = earlier.iter().any(|it| matches!(it, Filter::Hash(_) | Filter::Hmac(..)));
        match filter {
            Filter::Field(..) | Filter::Crc32 | Filter::Date(_) => true,
            Filter::CompactJson(Some(left_out)) => !signature.places.iter().any(
                |place| matches!(place, Place::Json(path) if path.name_within(None) == Some(left_out)),
            ),
            // Nobody can choose a digest's bytes or a secret's, so respelling those helps no one.
            _ if is_digest || matches!(atom, Atom::Secret | Atom::Passphrase) => false,
            Filter::Lower | Filter::Upper => {
                let is_hex = matches!(earlier.last(), Some(Filter::Text(Encoding::Hex)));
                !is_hex && !ignores_case(atom)
            }
            // A route's prefix or a parameter's name is no part of what a request says.
            Filter::Strip(start) => !is_url(atom) && !start.ends_with('='),
            Filter::Replace(old, new) => !only_escapes(old, new, atom, earlier),
            _ => false,
        }
    })
}

/// A nonce is among these because a request whose nonce can be respelled is also recorded by its MAC.
fn ignores_case(atom: &Atom) -> bool {
    matches!(
        atom,
        Atom::Method
            | Atom::Host
            | Atom::Hostname
            | Atom::Origin
            | Atom::Name
            | Atom::KeyId
            | Atom::Timestamp
            | Atom::Nonce
    )
}

fn is_url(atom: &Atom) -> bool {
    matches!(atom, Atom::Path | Atom::Target | Atom::Url | Atom::Origin)
}

/// Whether putting `new` for `old` is one of the ways in which senders escape a character.
fn only_escapes(old: &str, new: &str, atom: &Atom, earlier: &[&Filter]) -> bool {
    let is_mark =
        |text: &str| text.len() == 1 && !text.bytes().any(|it| it.is_ascii_alphanumeric());
    let is_escape = |text: &str| text.len() == 3 && text.starts_with('%');
    let is_json_escape =
        serde_json::from_str::<String>(&format!("\"{new}\"")).is_ok_and(|it| it == old);
    let hides_separator =
        matches!(atom, Atom::PairValue) && matches!(old, "&" | "=") && is_mark(new);
    let encoding = earlier.iter().rfind(|it| matches!(it, Filter::Text(_) | Filter::Encode(_)));
    let changes_alphabet = match encoding {
        Some(Filter::Text(_)) => is_mark(old) && is_mark(new) || old == "=",
        Some(_) => {
            is_mark(old) && is_escape(new) || is_escape(old) && (is_mark(new) || is_escape(new))
        }
        None => false,
    };
    // Text has no NUL of its own, so that stands for `old` and for nothing else.
    is_json_escape || hides_separator || changes_alphabet || new == "\0"
}
