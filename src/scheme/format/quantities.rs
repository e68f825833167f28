//! Parses lengths of time and sizes, in the spellings that people use.

use jiff::{Span, SpanRelativeTo};

/// Parses `300s`, `30 seconds`, `1h 30m` and the like into milliseconds. Months and years are
/// refused, because their lengths vary.
pub(super) fn millis(text: &str) -> Option<i64> {
    // An `M` may have been meant as months.
    if text.trim().strip_suffix('M').is_some_and(|count| count.trim().parse::<u64>().is_ok()) {
        return None;
    }
    let span: Span = text.trim().to_ascii_lowercase().parse().ok()?;
    let length = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    length.as_millis().try_into().ok().filter(|_| !length.is_negative())
}

/// Parses `25MiB`, `2 MB`, `1.5m` and the like into bytes. A bare `k`, `m` or `g` is binary, as
/// in nginx.
pub(super) fn bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let count: f64 = text.strip_suffix(unit)?.parse().ok()?;
    let unit: u32 = match unit.trim_start() {
        "" | "b" | "byte" | "bytes" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "k" | "ki" | "kib" => 1 << 10,
        "m" | "mi" | "mib" => 1 << 20,
        "g" | "gi" | "gib" => 1 << 30,
        _ => return None,
    };
    Some((count * f64::from(unit)).round() as u64)
}
