//! Compiles the filters of a placeholder.

use super::syntax::Call;
use crate::crypto::{Encoding, Hash};
use crate::request::urlencoded;
use crate::scheme::plan::{Atom, Filter, Value, date};
use crate::text;

const MAX_FILTERS: usize = 6;

const FILTERS: &[&str] = &[
    "lower",
    "upper",
    "decode",
    "form-decode",
    "encode",
    "hex",
    "base64",
    "base64url",
    "sha256",
    "sha384",
    "sha512",
    "sha1",
    "md5",
    "hmac",
    "strip",
    "default",
    "replace",
    "field",
    "crc32",
    "date",
    "sorted-json",
    "compact-json",
    "json-string",
    "prefix",
    "suffix",
];

/// Adds the filters to the value. `hash` is the one that `hmac` uses.
pub(super) fn apply(mut value: Value, calls: &[Call<'_>], hash: Hash) -> Result<Value, String> {
    if calls.len() > MAX_FILTERS {
        return Err(format!("a placeholder has over {MAX_FILTERS} filters"));
    }
    for Call { name, arguments } in calls {
        match (*name, arguments.as_slice()) {
            ("prefix", [text]) => value.prefix = (*text).to_owned(),
            ("suffix", [text]) => value.suffix = (*text).to_owned(),
            ("date", _) if !matches!(value.atom, Atom::Timestamp) || !value.filters.is_empty() => {
                return Err("`date` can only be the first filter of {timestamp}".into());
            }
            _ if value.prefix.is_empty() && value.suffix.is_empty() => {
                value.filters.push(filter(name, arguments, hash)?)
            }
            _ => return Err("`prefix` and `suffix` come after every other filter".into()),
        }
    }
    Ok(value)
}

fn filter(name: &str, arguments: &[&str], hash: Hash) -> Result<Filter, String> {
    let first = arguments.first().map(|text| (*text).to_owned());
    Ok(match (name, arguments) {
        ("lower", []) => Filter::Lower,
        ("upper", []) => Filter::Upper,
        ("decode", [] | [_]) => Filter::Decode(first),
        ("form-decode", []) => Filter::FormDecode,
        ("encode", [] | [_]) => {
            Filter::Encode(first.unwrap_or_else(|| urlencoded::UNRESERVED.into()))
        }
        ("hex" | "base64" | "base64url", []) => {
            Filter::Text(text::choose("filter", name, Encoding::NAMES)?)
        }
        ("sha256" | "sha384" | "sha512" | "sha1" | "md5", []) => {
            Filter::Hash(text::choose("filter", name, Hash::NAMES)?)
        }
        ("hmac", [] | [_]) => Filter::Hmac(hash, first),
        ("strip", [text]) => Filter::Strip((*text).to_owned()),
        ("default", [text]) => Filter::Default((*text).to_owned()),
        ("replace", [old, new]) if !old.is_empty() && new.len() <= 3 * old.len() => {
            Filter::Replace((*old).to_owned(), (*new).to_owned())
        }
        ("replace", _) => {
            return Err(
                "write replace('old', 'new'), with `new` at most three times as long".into()
            );
        }
        ("strip" | "default" | "prefix" | "suffix", _) => {
            return Err(format!("write {name}('text')"));
        }
        ("field", [separator, number])
            if let Ok(number @ 1..) = number.parse::<usize>()
                && !separator.is_empty() =>
        {
            Filter::Field((*separator).to_owned(), number - 1)
        }
        ("field", _) => return Err("write field(':', '2'), which counts from 1".into()),
        ("date", []) => Filter::Date("%Y-%m-%d".into()),
        ("date", [format]) if date(0, format).is_some() => Filter::Date((*format).to_owned()),
        ("date", _) => return Err("write date('%Y%m%d'), with a format as for strftime".into()),
        ("crc32", []) => Filter::Crc32,
        ("compact-json", [] | [_]) => Filter::CompactJson(first),
        ("sorted-json", []) => Filter::SortedJson,
        ("json-string", []) => Filter::JsonString,
        _ if FILTERS.contains(&name) => {
            return Err(format!("the filter `{name}` has too many arguments"));
        }
        _ => return Err(text::unsupported("filter", name, FILTERS.iter().copied())),
    })
}
