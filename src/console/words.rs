//! How values are written, on pages and in notices.

use jiff::Timestamp;

use crate::request::urlencoded;

/// A time, from Unix milliseconds.
pub(super) fn time(millis: i64) -> String {
    let time = Timestamp::from_millisecond(millis).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// A number with commas between its thousands.
pub(super) fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// The number with a noun, in the plural unless it is one.
pub(super) fn counted(number: u64, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{} {stem}ries", count(number)),
        None => format!("{} {noun}s", count(number)),
    }
}

/// A value in a link's query.
pub(super) fn encode(text: &str) -> String {
    urlencoded::encode(text.as_bytes(), urlencoded::UNRESERVED)
}

/// Changes only the space in JSON, since parsing it would reorder members and round numbers.
pub(super) fn indent(json: &str) -> String {
    const DEEPEST: usize = 12;
    let (mut out, mut depth, mut is_in_text, mut is_escaped) =
        (String::new(), 0_usize, false, false);
    let mut needs_line = false;
    for character in json.chars() {
        if is_in_text {
            out.push(character);
            is_in_text = is_escaped || character != '"';
            is_escaped = !is_escaped && character == '\\';
        } else if !character.is_ascii_whitespace() {
            let closes = matches!(character, '}' | ']');
            depth = depth.saturating_sub(closes.into());
            // Empty brackets stay together.
            if needs_line != closes {
                out.push('\n');
                out.push_str(&"  ".repeat(depth.min(DEEPEST)));
            }
            out.push(character);
            out.extend((character == ':').then_some(' '));
            depth += usize::from(matches!(character, '{' | '['));
            (needs_line, is_in_text) = (matches!(character, '{' | '[' | ','), character == '"');
        }
    }
    out
}
