//! Helpers for the text of error messages, and for tables that map names to values.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;

/// Implements `Debug` with the listed fields alone, so that a secret in another is never printed.
macro_rules! debug_only {
    ($type:ident $(, |$it:ident| $($name:ident: $value:expr),+)?) => {
        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                $(let $it = self;)?
                f.debug_struct(stringify!($type))
                    $($(.field(stringify!($name), &$value))+)?
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use debug_only;

/// Quotes, escapes and truncates untrusted text, so that it is safe to put into a message.
///
/// A sender may have put a secret or a signature in the wrong place. What looks like one is hidden
/// first, since nothing would recognise it once it is cut.
pub(crate) fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    let start = &text[..text.floor_char_boundary(1024)];
    let is_location = start.starts_with('/') || start.contains("://");
    let pieces = start.split(|it| is_location && it == '/');
    let hidden =
        pieces.flat_map(random_words).fold(start.to_owned(), |text, it| text.replace(it, HIDDEN));
    let text = hidden + if start.len() < text.len() { "..." } else { "" };
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The words that are long enough for a secret or a signature, and mixed enough not to be a name.
pub(crate) fn random_words(text: &str) -> impl Iterator<Item = &str> {
    const SHORTEST: usize = 20;
    let has = |word: &str, is_of_kind: fn(&u8) -> bool| word.as_bytes().iter().any(is_of_kind);
    let is_like_hex = move |part: &str| {
        part.len() >= SHORTEST
            && has(part, u8::is_ascii_digit)
            && has(part, u8::is_ascii_alphabetic)
    };
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && !"+/_-%".contains(it));
    words.filter(move |word| {
        let kinds = [u8::is_ascii_digit, u8::is_ascii_lowercase, u8::is_ascii_uppercase];
        word.len() >= SHORTEST && kinds.into_iter().all(|kind| has(word, kind))
            || word.split(['+', '/', '_', '-', '%']).any(is_like_hex)
    })
}

/// Quotes what was sent as a time. A long word that is nothing like one may be a credential in the
/// wrong place.
pub(crate) fn quoted_time(text: &str) -> String {
    let is_separator = |it: char| it.is_whitespace() || ";,&".contains(it);
    let shown = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        let is_like_time = word.chars().filter(|it| it.is_alphabetic()).count() <= 4;
        if word.len() <= 12 || is_like_time {
            piece.to_owned()
        } else {
            [HIDDEN, &piece[word.len()..]].concat()
        }
    };
    quoted(
        &text[..text.floor_char_boundary(1024)]
            .split_inclusive(is_separator)
            .map(shown)
            .collect::<String>(),
    )
}

/// Writes the message for an unknown `name`, with a suggestion from `known`. `what` says what kind
/// of name it is, such as "field".
pub fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = name.chars().take(60).collect::<String>().to_lowercase();
    let similarity = |other: &str| strsim::jaro_winkler(&typed, other);
    let nearest = known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let hint = match nearest {
        None => "; none is defined".to_owned(),
        Some(near) if similarity(near) > 0.75 => format!("; did you mean `{near}`?"),
        Some(near) if known.len() > 30 => format!("; the nearest is `{near}`"),
        Some(_) => format!("; expected one of: {}", known.join(", ")),
    };
    format!("unknown {what} {}{hint}", quoted(name))
}

/// The known name of which `name` is a slip of the hand. Names with other digits are other things,
/// unless the name was only cut short.
pub(crate) fn mistyped<'a>(
    name: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let typed: String = name.chars().take(60).collect::<String>().to_lowercase();
    let digits = |text: &str| {
        let mut digits: Vec<u8> = text.bytes().filter(u8::is_ascii_digit).collect();
        digits.sort_unstable();
        digits
    };
    let slips = if typed.len() < 9 { 1 } else { 2 };
    let is_alike = |other: &&str| digits(other) == digits(&typed) || other.starts_with(&typed);
    let alike = known.into_iter().filter(is_alike);
    let distances = alike.map(|other| (strsim::damerau_levenshtein(&typed, other), other));
    distances.filter(|(distance, _)| *distance <= slips).min().map(|(_, other)| other)
}

/// Adds the way out to a message about what a scheme file cannot say.
pub(crate) fn beyond_the_format(message: &str) -> String {
    format!(
        "{message}. What the format cannot describe can be written in Rust, with the trait `CustomScheme` or `PublicKeyScheme`"
    )
}

/// As [`unknown`], for a name that may well be a real thing which scheme files do not have.
pub(crate) fn unsupported<'a>(
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> String {
    let (known, start): (Vec<_>, _) =
        (known.into_iter().collect(), format!("unknown {what} {}", quoted(name)));
    match mistyped(name, known.iter().copied()) {
        Some(near) => format!("{start}; did you mean `{near}`?"),
        None => beyond_the_format(&format!("{start}; expected one of: {}", known.join(", "))),
    }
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

/// What stands between the `mark`s. `str::split` takes ten times as long over a token.
pub(crate) fn split<'a>(bytes: &'a [u8], mark: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut start = 0;
    let ends = memchr::memmem::find_iter(bytes, mark).chain([bytes.len()]);
    ends.map(move |end| &bytes[std::mem::replace(&mut start, end + mark.len())..end])
}

/// Replaces every `old` in `value` by `new`. `old` must not be empty.
pub fn replace<'a>(value: &'a [u8], old: &[u8], new: &[u8]) -> Cow<'a, [u8]> {
    const BLOCK: usize = 32;
    let Some(&first) = old.first().filter(|first| memchr::memchr(**first, value).is_some()) else {
        return value.into();
    };
    let (mut out, mut at) = (Vec::with_capacity(value.len()), 0);
    // A search such as `memmem` is slow to start again, which a stranger can make it do at every byte.
    while at < value.len() {
        let end = value.len().min(at + BLOCK);
        if !value[at..end].iter().fold(false, |any, byte| any | (*byte == first)) {
            out.extend_from_slice(&value[at..end]);
            at = end;
        }
        while at < end {
            let rest = &value[at..];
            if rest.len() >= old.len() && rest.iter().zip(old).all(|(a, b)| a == b) {
                new.iter().for_each(|byte| out.push(*byte));
                at += old.len();
            } else {
                out.push(rest[0]);
                at += 1;
            }
        }
    }
    out.into()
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

/// Where issued secrets stand, whole or cut short.
pub(crate) fn issued_secrets(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    memchr::memmem::find_iter(text, ISSUED_SECRET_PREFIX).map(|start| {
        let digits = start + ISSUED_SECRET_PREFIX.len();
        start..digits + text[digits..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count()
    })
}

/// Escapes what a terminal would act on, or what would reorder the text around it. Lines and tabs stay.
pub(crate) fn without_controls(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' | '\r' | '\t' => shown.push(character),
            ..' ' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                shown.extend(character.escape_unicode());
            }
            _ => shown.push(character),
        }
    }
    shown
}

/// The one lasting copy of a name, which can be handed out with no reference count.
pub(crate) fn intern(name: &str) -> &'static str {
    static KNOWN: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut known = crate::sync::lock(&KNOWN);
    let name = known.get(name).copied().unwrap_or_else(|| name.to_owned().leak());
    known.insert(name);
    name
}

/// `memchr` takes longer to start than a short field takes to search.
#[inline]
pub(crate) fn has_byte(bytes: &[u8], wanted: u8) -> bool {
    if bytes.len() < 16 {
        bytes.iter().fold(false, |any, byte| any | (*byte == wanted))
    } else {
        memchr::memchr(wanted, bytes).is_some()
    }
}
