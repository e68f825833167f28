//! Reads what people type or paste into a scheme file or the gateway's file.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use toml::de::DeTable;

/// Parses `300s`, `30 seconds`, `1h 30m` and the like. Months and years are refused, because their
/// lengths vary.
pub fn duration(text: &str) -> Option<Duration> {
    // An `M` may have been meant as months.
    if text.trim().strip_suffix('M').is_some_and(|count| count.trim().parse::<u64>().is_ok()) {
        return None;
    }
    // A file may have any white space around the unit and any number of leading zeros. jiff takes
    // neither.
    let mut text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_ascii_lowercase();
    if text.starts_with('0') {
        text = format!("0{}", text.trim_start_matches('0'));
    }
    let span: Span = text.parse().ok()?;
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}

/// Parses `25MiB`, `2 MB`, `1.5m` and the like into bytes. A bare `k`, `m` or `g` is binary, as in
/// nginx. The caller rounds: scheme files take the nearest byte, and the gateway rounds down.
pub fn size(text: &str) -> Option<f64> {
    let (count, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (tens, twos) = match &*unit.trim().to_ascii_lowercase().replace("bytes", "byte") {
        "" | "b" | "byte" => (0, 0),
        "kb" | "kilobyte" => (3, 0),
        "mb" | "megabyte" => (6, 0),
        "gb" | "gigabyte" => (9, 0),
        "k" | "ki" | "kib" => (0, 10),
        "m" | "mi" | "mib" => (0, 20),
        "g" | "gi" | "gib" => (0, 30),
        _ => return None,
    };
    // Multiplying by a million would make 4.1MB a little less than 4,100,000. An exponent is exact.
    let count: f64 = format!("{}e{tens}", ungrouped(count)?).parse().ok()?;
    let bytes = count * f64::from(1 << twos);
    (bytes.is_sign_positive() && bytes < u64::MAX as f64).then_some(bytes)
}

/// Removes the marks that set a number's thousands apart. A comma before fewer than three digits
/// would be a decimal point, and is refused.
pub fn ungrouped(number: &str) -> Option<String> {
    let is_grouped = number.trim().replace('.', "").split(',').skip(1).all(|it| it.len() == 3);
    is_grouped.then(|| number.trim().replace([',', '_'], ""))
}

/// If a Markdown fence surrounds the whole text, returns the blank space before it and what is
/// inside. The fence's own line stays as a blank one, so that errors name the right line.
pub fn fenced(text: &str) -> Option<(&str, &str)> {
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let (before, fenced) = text.split_at(text.len() - text.trim_start_matches(is_blank).len());
    ["```", "~~~"].into_iter().find_map(|fence| {
        let opened = fenced.strip_prefix(fence)?;
        let inside = opened[opened.find(['\r', '\n'])?..].trim_end().strip_suffix(fence)?;
        Some((before, inside.trim_end_matches(['`', '~'])))
    })
}

/// Parses TOML. An error is an offset and a message, which names any damage from pasting. It does
/// not quote the line as the `toml` crate's does, because that may hold a password.
pub fn toml(text: &str) -> Result<DeTable<'_>, (usize, String)> {
    DeTable::parse(text).map(toml::Spanned::into_inner).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let breaks = text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        let hint = match text.split('\n').nth(breaks).unwrap_or_default() {
            line if line.contains(['“', '”', '„', '‘', '’']) => {
                "; replace the curly quotes with straight quotes"
            }
            line if line.contains('\u{a0}') => "; the line has a non-breaking space",
            _ if text.contains("```") => "; keep only the TOML, without the Markdown fence",
            _ => "",
        };
        (offset, format!("{}{hint}", error.message()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_read_in_every_spelling_that_either_file_has_taken() {
        for (texts, bytes) in [
            ("2048|2048 bytes|2_048B|+2048|2048.0|2KiB|2k|2.k| 2 Ki ", 2048.0),
            ("2MB|2 mb|2000kB|2 megabytes|2,000,000", 2e6),
            ("1.5MiB|1.5m|1536K|1.500000000000000000000000m", 1_572_864.0),
            ("4.1MB|.0041GB", 4.1e6),
            ("1.5", 1.5),
        ] {
            texts.split('|').for_each(|text| assert_eq!(size(text), Some(bytes), "{text}"));
        }
        for text in
            "|MB|.|-1|-0|1,5MB|1,5.5k|1.2.3k|2Mbit|1e3|inf|99999999999999999999GiB".split('|')
        {
            assert_eq!(size(text), None, "{text}");
        }
    }
}
