//! Timestamp formats, and the window of time in which a timestamp is accepted.

use std::borrow::Cow;

use crate::text::quoted_time;
use crate::{Reason, Refusal, clock};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Seconds,
    Millis,
    Micros,
    Nanos,
    Rfc3339,
    /// RFC 3339 in UTC, without the `Z`.
    Zoneless,
    /// `20260101T000000Z`.
    Compact,
    HttpDate,
}

impl Unit {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("s", Self::Seconds),
        ("ms", Self::Millis),
        ("us", Self::Micros),
        ("ns", Self::Nanos),
        ("rfc3339", Self::Rfc3339),
        ("iso8601-no-zone", Self::Zoneless),
        ("iso8601-basic", Self::Compact),
        ("http-date", Self::HttpDate),
    ];

    /// The units that are written as a number since the Unix epoch.
    pub(crate) const COUNTS: [Self; 4] = [Self::Seconds, Self::Millis, Self::Micros, Self::Nanos];

    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Seconds => "seconds",
            Self::Millis => "milliseconds",
            Self::Micros => "microseconds",
            Self::Nanos => "nanoseconds",
            Self::Rfc3339 => "a time like 2026-01-01T00:00:00.000Z",
            Self::Zoneless => "a UTC time like 2026-01-01T00:00:00",
            Self::Compact => "a time like 20260101T000000Z",
            Self::HttpDate => "a date like Thu, 01 Jan 2026 00:00:00 GMT",
        }
    }

    /// Parses `text` into Unix milliseconds. `fraction` allows decimals. A number that is too large
    /// saturates, and so falls outside any window.
    pub(crate) fn parse(self, text: &str, fraction: bool) -> Option<i64> {
        let count = |digits: &str| {
            let (whole, part) = match fraction.then(|| digits.split_once('.')).flatten() {
                None => return Some((plain_number(digits)?, 0)),
                Some((whole, part)) if part.len() <= 9 && is_digits(part) => (whole, part),
                _ => return None,
            };
            let thousandths = part.bytes().chain([b'0'; 3]).take(3);
            Some((
                plain_number(whole)?,
                thousandths.fold(0, |n, digit| n * 10 + u64::from(digit - b'0')),
            ))
        };
        let millis = match self {
            Self::Seconds => {
                count(text).map(|(n, part)| n.saturating_mul(1000).saturating_add(part))?
            }
            Self::Millis => count(text)?.0,
            Self::Micros => count(text)?.0 / 1000,
            Self::Nanos => count(text)?.0 / 1_000_000,
            Self::Rfc3339 => return parse_rfc3339(text),
            Self::Zoneless => return parse_rfc3339(&format!("{text}Z")),
            Self::Compact if has_shape(text, "00000000T000000Z") => return parse_iso(text),
            Self::Compact => return None,
            Self::HttpDate => return httpdate::parse_http_date(text).ok().map(clock::unix_millis),
        };
        Some(millis.try_into().unwrap_or(i64::MAX))
    }

    pub(crate) fn format(self, millis: i64) -> String {
        let time = clock::from_unix_millis(millis.try_into().unwrap_or(0));
        let instant = jiff::Timestamp::try_from(time).unwrap_or_default();
        match self {
            Self::Seconds => (millis / 1000).to_string(),
            Self::Millis => millis.to_string(),
            Self::Micros => format!("{millis}000"),
            Self::Nanos => format!("{millis}000000"),
            Self::Rfc3339 => format!("{instant:.3}"),
            Self::Zoneless => instant.strftime("%Y-%m-%dT%H:%M:%S").to_string(),
            Self::Compact => instant.strftime("%Y%m%dT%H%M%SZ").to_string(),
            Self::HttpDate => httpdate::fmt_http_date(time),
        }
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Parses digits with no sign and no leading zero. A leading zero is refused because an attacker
/// could have moved it from the end of the signed field before this one.
pub(crate) fn plain_number(text: &str) -> Option<u64> {
    match text.as_bytes() {
        [] | [b'0', _, ..] => None,
        // Nineteen digits cannot overflow.
        digits if digits.len() <= 19 => digits.iter().try_fold(0, |number, digit| {
            digit.is_ascii_digit().then(|| number * 10 + u64::from(digit - b'0'))
        }),
        _ => is_digits(text).then(|| text.parse().unwrap_or(u64::MAX)),
    }
}

/// `0` in the shape stands for any digit.
fn has_shape(text: &str, shape: &str) -> bool {
    let fits = |(byte, wanted): (u8, u8)| match wanted {
        b'0' => byte.is_ascii_digit(),
        _ => byte.eq_ignore_ascii_case(&wanted),
    };
    text.len() == shape.len() && text.bytes().zip(shape.bytes()).all(fits)
}

/// Checks the shape first, because jiff accepts far more than RFC 3339. A loose grammar would let
/// an attacker move bytes between the timestamp and the next signed field.
fn parse_rfc3339(text: &str) -> Option<i64> {
    let (time, rest) = text.split_at_checked(19)?;
    let zone = match rest.strip_prefix('.') {
        Some(rest) => rest.trim_start_matches(|c: char| c.is_ascii_digit()),
        None => rest,
    };
    let zoned = ["Z", "+00:00", "-00:00"].iter().any(|shape| has_shape(zone, shape));
    (zoned && has_shape(time, "0000-00-00T00:00:00")).then(|| parse_iso(text))?
}

fn parse_iso(text: &str) -> Option<i64> {
    text.parse::<jiff::Timestamp>().ok().map(|time| time.as_millisecond())
}

/// A timestamp's text as it was sent, and the time that it stands for.
#[derive(Clone)]
pub(crate) struct Timestamp<'a> {
    pub(crate) text: Cow<'a, str>,
    pub(crate) millis: i64,
    pub(crate) unit: Unit,
}

impl<'a> Timestamp<'a> {
    /// Parses a timestamp. If several units are allowed, it takes the finest one that gives a date
    /// after 2001.
    pub(crate) fn read(
        text: Cow<'a, str>,
        units: &[Unit],
        fraction: bool,
    ) -> Result<Self, Refusal> {
        let mut candidates =
            units.iter().filter_map(|unit| Some((unit.parse(&text, fraction)?, *unit)));
        let best = match units {
            [_] => candidates.next(),
            _ => candidates.min_by_key(|(millis, _)| (*millis < 1_000_000_000_000, *millis)),
        };
        match best {
            Some((millis, unit)) => Ok(Self { text, millis, unit }),
            None => {
                let wanted = match units.first().copied().unwrap_or(Unit::Seconds) {
                    count if Unit::COUNTS.contains(&count) => {
                        format!("Unix {} in plain digits with no leading zero", count.describe())
                    }
                    date => date.describe().to_owned(),
                };
                Err(Reason::MalformedCredentials
                    .because(format!("The timestamp {} is not {wanted}.", quoted_time(&text))))
            }
        }
    }

    /// The timestamp's resolution in milliseconds: 1,000 if it has whole seconds, and otherwise 1.
    pub(crate) fn resolution(&self) -> i64 {
        match self.unit {
            Unit::Millis | Unit::Micros | Unit::Nanos => 1,
            // In any time since 2001, at least ten characters come before a decimal point.
            _ if self.text.as_bytes().get(10..).is_some_and(|rest| rest.contains(&b'.')) => 1,
            _ => 1000,
        }
    }
}

/// How far from the clock a timestamp may lie, in milliseconds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Window {
    pub(crate) past: i64,
    pub(crate) future: i64,
    /// The longest `past` that a sender may ask for in its request.
    pub(crate) longest: i64,
    /// The timestamp says when the request stops being valid, not when it was made.
    pub(crate) is_deadline: bool,
}

impl Window {
    pub(crate) const DEFAULT: i64 = 300_000;

    pub(crate) fn around(millis: i64) -> Self {
        Self { past: millis, future: millis, longest: millis, is_deadline: false }
    }

    /// Applies the layer's `window` setting. For a deadline, it sets how far ahead that may lie.
    pub(crate) fn resized(self, millis: i64) -> Self {
        if self.is_deadline { Self { future: millis, ..self } } else { Self::around(millis) }
    }
}
