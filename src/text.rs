//! Helpers for the text of error messages, and for tables that map names to values.

use std::fmt;

/// Quotes, escapes and truncates untrusted text, so that it is safe to put into a message.
pub(crate) fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Writes the message for an unknown `name`, with a suggestion from `known`. `what` says what kind
/// of name it is, such as "field".
pub(crate) fn unknown<'a>(
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = name.chars().take(60).collect::<String>().to_lowercase();
    let similarity = |other: &str| strsim::jaro_winkler(&typed, other);
    let nearest = known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let hint = match nearest {
        None => String::new(),
        Some(near) if similarity(near) > 0.75 => format!("; did you mean `{near}`?"),
        Some(near) if known.len() > 30 => format!("; the nearest is `{near}`"),
        Some(_) => format!("; expected one of: {}", known.join(", ")),
    };
    format!("unknown {what} {}{hint}", quoted(name))
}

/// Looks `name` up in a table. The error is the message of [`unknown`].
pub(crate) fn choose<T: Clone>(what: &str, name: &str, table: &[(&str, T)]) -> Result<T, String> {
    let found = table.iter().find(|(known, _)| *known == name);
    found
        .map(|(_, value)| value.clone())
        .ok_or_else(|| unknown(what, name, table.iter().map(|(known, _)| *known)))
}

/// Returns the first name that a table has for `value`.
pub(crate) fn name_of<T: PartialEq>(value: &T, table: &[(&'static str, T)]) -> &'static str {
    table.iter().find(|(_, known)| known == value).map_or("", |(name, _)| name)
}

/// Displays milliseconds as seconds, with decimals only if there is a fraction.
pub(crate) struct Seconds(pub(crate) i64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / 1000, self.0 % 1000) {
            (whole, 0) => write!(f, "{whole} s"),
            (whole, part) => write!(f, "{whole}.{part:03} s"),
        }
    }
}

/// Replaces every `old` in `value` by `new`. `old` must not be empty.
pub(crate) fn replace(value: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let (mut out, mut rest) = (Vec::with_capacity(value.len()), value);
    // A search such as `memmem` is slow to start again, which a stranger can make it do at every byte.
    while let [first, after @ ..] = rest {
        if old.first() == Some(first)
            && rest.len() >= old.len()
            && rest.iter().zip(old).all(|(a, b)| a == b)
        {
            new.iter().for_each(|byte| out.push(*byte));
            rest = &rest[old.len()..];
        } else {
            out.push(*first);
            rest = after;
        }
    }
    out
}

/// The values in a parameter's text, without the spaces and quotes that come with pasting. A list
/// has commas or spaces between its values. There is at least one.
pub(crate) fn param_values<'t>(
    name: &str,
    text: &'t str,
    is_list: bool,
) -> Result<Vec<&'t str>, String> {
    const MAX_BYTES: usize = 64 << 10;
    let is_padding = |c: char| c.is_whitespace() || "\"'`“”‘’\u{feff}\u{200b}".contains(c);
    let pieces = text.split(|c: char| is_list && (c == ',' || c.is_whitespace()));
    let values: Vec<_> =
        pieces.map(|it| it.trim_matches(is_padding)).filter(|it| !it.is_empty()).collect();
    match (values.is_empty(), text.len() > MAX_BYTES) {
        (true, _) => Err(format!("the parameter `{name}` is empty")),
        (_, true) => Err(format!("the parameter `{name}` is over 64 KiB")),
        _ => Ok(values),
    }
}

/// Every issued secret begins with this. It is valid base64, as the rest of the secret is.
pub(crate) const ISSUED_SECRET_PREFIX: &str = "wxsealsk";
/// Stands for what is not shown.
pub(crate) const HIDDEN: &str = "[hidden]";

pub(crate) fn without_issued_secrets(text: &str) -> String {
    let mut pieces = text.split(ISSUED_SECRET_PREFIX);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |shown, piece| {
        shown + HIDDEN + piece.trim_start_matches(|it: char| it.is_ascii_hexdigit())
    })
}
