//! Rewrites a JSON body in the styles of common JSON libraries.

use std::fmt::{self, Write};

use crate::request::json;
use crate::request::limits::JSON_DEPTH;

/// A larger body is skipped, or this one kind of mistake would use up the search's work limit.
const MAX_BODY_BYTES: usize = 256 << 10;
/// So is one that is nested so deep, or has so many values, that writing it takes more than this.
const MAX_WORK: usize = 8 << 20;

/// The work of writing this body in one style, in bytes hashed. Each level parses its part again.
pub(super) fn work(body: &[u8]) -> usize {
    let mut depth = 0_usize;
    let work_of = |byte: &u8| {
        depth = (depth + usize::from(b"[{".contains(byte)))
            .saturating_sub(usize::from(b"]}".contains(byte)));
        let of_value = if b",[{".contains(byte) { 128 } else { 0 };
        4 + 2 * depth.min(JSON_DEPTH) + of_value
    };
    body.iter().map(work_of).fold(0, usize::saturating_add)
}

#[derive(Clone, Copy, PartialEq)]
enum Spacing {
    Compact,
    Spaced,
    Indented(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    AsSent,
    Sorted,
    /// The permutation with this number, applied to the members of the outermost object.
    Other(usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Escapes {
    AsSent,
    Fewest,
    Ascii,
    Php,
    Go,
    /// Like `Fewest`, and each number is also converted to an `f64` and back.
    JavaScript,
}

#[derive(Clone, Copy)]
pub(super) struct Style(Spacing, Order, Escapes);

/// The styles that give distinct output for this body, simplest first.
pub(super) fn styles(body: &[u8]) -> Vec<Style> {
    if body.len() > MAX_BODY_BYTES || work(body) > MAX_WORK {
        return Vec::new();
    }
    let (mut styles, mut seen) = (Vec::new(), Vec::new());
    for escapes in [
        Escapes::AsSent,
        Escapes::Fewest,
        Escapes::Ascii,
        Escapes::Php,
        Escapes::Go,
        Escapes::JavaScript,
    ] {
        for order in [Order::AsSent, Order::Sorted] {
            let Some(compact) = Style(Spacing::Compact, order, escapes).write(body) else {
                return styles;
            };
            if !seen.contains(&compact) {
                seen.push(compact);
                let spacings = [Spacing::Compact, Spacing::Spaced]
                    .into_iter()
                    .chain(["  ", "    ", "\t"].map(Spacing::Indented));
                styles.extend(spacings.map(|spacing| Style(spacing, order, escapes)));
            }
        }
    }
    styles
}

impl Style {
    /// Returns this style with each other order of the members, if the body is a small object.
    pub(super) fn reordered(self, body: &[u8]) -> impl Iterator<Item = Self> + use<> {
        let applies = self.1 == Order::AsSent
            && self.2 == Escapes::AsSent
            && !matches!(self.0, Spacing::Indented(_));
        let members =
            applies.then(|| json::members(body).ok()).flatten().map_or(0, |members| members.len());
        let orders = if members <= 5 { (1..=members).product() } else { 0 };
        (1..orders).map(move |number| Self(self.0, Order::Other(number), self.2))
    }

    pub(super) fn write(self, body: &[u8]) -> Option<Vec<u8>> {
        let whole = str::from_utf8(body).ok()?;
        let (value, mut text) = (whole.trim_ascii(), String::with_capacity(body.len()));
        value.starts_with(['{', '[']).then(|| self.value(value.as_bytes(), 0, &mut text))??;
        Some(text.into_bytes())
    }

    fn value(self, raw: &[u8], depth: usize, out: &mut String) -> Option<()> {
        let text = || str::from_utf8(raw).ok();
        let (mut children, brackets): (Vec<(Option<_>, &[u8])>, _) = match raw.first()? {
            _ if depth > JSON_DEPTH => return None,
            b'{' => (
                json::members(raw)
                    .ok()?
                    .into_iter()
                    .map(|(name, value)| (Some(name), value))
                    .collect(),
                ['{', '}'],
            ),
            b'[' => (
                json::Reader::default()
                    .elements(raw, usize::MAX)
                    .ok()??
                    .into_iter()
                    .map(|value| (None, value))
                    .collect(),
                ['[', ']'],
            ),
            b'"' if self.2 != Escapes::AsSent => return self.string(&json::text(raw).ok()??, out),
            b'-' | b'0'..=b'9' if self.2 == Escapes::JavaScript => {
                return write!(out, "{}", text()?.parse::<f64>().ok()?).ok();
            }
            _ => return out.write_str(text()?).ok(),
        };
        match self.1 {
            Order::Sorted => children.sort_by(|a, b| a.0.cmp(&b.0)),
            Order::Other(mut number) if depth == 0 => {
                for index in 0..children.len() {
                    let choices = children.len() - index;
                    children.swap(index, index + number % choices);
                    number /= choices;
                }
            }
            _ => {}
        }
        let new_line = |depth| match self.0 {
            Spacing::Indented(step) if !children.is_empty() => format!("\n{}", step.repeat(depth)),
            _ => String::new(),
        };
        out.push(brackets[0]);
        for (index, (name, value)) in children.iter().enumerate() {
            if index > 0 {
                out.push_str(if self.0 == Spacing::Spaced { ", " } else { "," });
            }
            out.push_str(&new_line(depth + 1));
            if let Some(name) = name {
                self.string(name, out)?;
                out.push_str(if self.0 == Spacing::Compact { ":" } else { ": " });
            }
            self.value(value, depth + 1, out)?;
        }
        write!(out, "{}{}", new_line(depth), brackets[1]).ok()
    }

    fn string(self, text: &str, out: &mut String) -> Option<()> {
        for character in json::string(text).chars() {
            match (self.2, character) {
                (Escapes::Php, '/') => out.push_str("\\/"),
                (Escapes::Ascii | Escapes::Php, '\u{80}'..)
                | (Escapes::Go, '<' | '>' | '&' | '\u{2028}' | '\u{2029}') => {
                    character
                        .encode_utf16(&mut [0; 2])
                        .iter()
                        .try_for_each(|unit| write!(out, "\\u{unit:04x}"))
                        .ok()?;
                }
                _ => out.push(character),
            }
        }
        Some(())
    }
}

impl fmt::Display for Style {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Spacing::Compact => "compact, with no spacing",
            Spacing::Spaced => "with a space after each comma and colon",
            Spacing::Indented(_) => "indented",
        })?;
        f.write_str(match self.1 {
            Order::AsSent => "",
            Order::Sorted => "; keys sorted",
            Order::Other(_) => "; keys in another order",
        })?;
        f.write_str(match self.2 {
            Escapes::AsSent => "",
            Escapes::Fewest => "; escapes undone",
            Escapes::Ascii => "; non-ASCII characters escaped",
            Escapes::Php => "; slashes and non-ASCII characters escaped",
            Escapes::Go => "; <, > and & escaped",
            Escapes::JavaScript => "; numbers respelled",
        })
    }
}
