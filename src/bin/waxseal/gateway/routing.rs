//! Chooses the route for a path, and refuses a path that a server could place in another route.
//!
//! The path is forwarded unchanged, and servers differ in how they normalise it: what they decode,
//! merge and resolve, and in which order. So this module applies those steps in every order, and
//! requires every resulting variant to have the same route.
//!
//! This file imports nothing from the rest of the program, so that a fuzz target can compile it.

use std::collections::HashSet;

use percent_encoding::percent_decode;

/// The limit on the total size of one path's variants. It bounds the work that an unauthenticated
/// request can cause.
const MAX_VARIANT_BYTES: usize = 256 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    /// The index of the route's prefix in the list.
    Route(usize),
    NoRoute,
    /// Some server would normalise the path into another route, or out of all routes.
    Ambiguous,
    /// The path has too many variants to check.
    TooComplex,
}

/// Validates a route's path and returns it as a prefix for [`choose`]. A prefix has no final slash,
/// so that of `/` is empty.
pub fn prefix(path: &str) -> Result<&str, &'static str> {
    if !path.starts_with('/') {
        return Err("must begin with `/`");
    }
    if path.contains(['*', '{', '}']) {
        return Err("is a prefix and takes no pattern: `/api` covers all that is below it");
    }
    match is_plain(path.as_bytes()) {
        true => Ok(path.strip_suffix('/').unwrap_or(path)),
        false => {
            Err("must be plain ASCII, with no `%`, `;`, `?`, `#`, `\\`, `//`, space or final dot")
        }
    }
}

/// Finds the longest of `prefixes` that matches whole segments of `path`.
pub fn choose(prefixes: &[String], path: &str) -> Choice {
    let path = path.as_bytes();
    let Some(route) = longest_match(prefixes, path, <[u8]>::eq) else { return Choice::NoRoute };
    let has_same_route = |variant: &[u8]| {
        longest_match(prefixes, variant, <[u8]>::eq) == Some(route)
            && longest_match(prefixes, variant, <[u8]>::eq_ignore_ascii_case) == Some(route)
    };
    if !has_same_route(path) {
        return Choice::Ambiguous;
    }
    if is_plain(path) || prefixes == [""] {
        return Choice::Route(route);
    }
    let (mut seen, mut pending) = (HashSet::from([path.to_vec()]), vec![path.to_vec()]);
    let mut spent = 0;
    while let Some(variant) = pending.pop() {
        for next in NORMALISATIONS.iter().map(|step| step(&variant)) {
            if seen.contains(&next) {
                continue;
            }
            if !has_same_route(&next) {
                return Choice::Ambiguous;
            }
            spent += next.len().max(64);
            if spent > MAX_VARIANT_BYTES {
                return Choice::TooComplex;
            }
            seen.insert(next.clone());
            pending.push(next);
        }
    }
    Choice::Route(route)
}

fn longest_match(
    prefixes: &[String],
    path: &[u8],
    same: fn(&[u8], &[u8]) -> bool,
) -> Option<usize> {
    let covers = |prefix: &str| match path.split_at_checked(prefix.len()) {
        Some((start, [] | [b'/', ..])) => same(start, prefix.as_bytes()),
        _ => false,
    };
    let covering = prefixes.iter().enumerate().filter(|(_, prefix)| covers(prefix));
    covering.max_by_key(|(_, prefix)| prefix.len()).map(|(index, _)| index)
}

/// Whether no normalisation changes the path.
fn is_plain(path: &[u8]) -> bool {
    path.iter()
        .all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'%' | b'\\' | b';' | b'?' | b'#'))
        && !path.windows(2).any(|pair| matches!(pair, b"//" | b"./"))
        && !path.ends_with(b".")
}

type Normalisation = fn(&[u8]) -> Vec<u8>;

/// The steps that various servers apply to a path before they route it.
const NORMALISATIONS: [Normalisation; 12] = [
    |path| percent_decode(path).collect(),
    |path| decode_only(path, |byte| byte != b'/'),
    |path| decode_only(path, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)),
    |path| decode_only(path, |byte| byte == b'.'),
    |path| path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect(),
    |path| before(path, b"?#\0").to_vec(),
    |path| join(segments(path).map(|segment| before(segment, b";"))),
    |path| join(segments(path).filter(|segment| !segment.is_empty())),
    resolve_dots,
    drop_host,
    trim_segments,
    fold_to_ascii,
];

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').skip(1)
}

fn join<'a>(segments: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    segments.into_iter().fold(Vec::new(), |mut path, segment| {
        path.push(b'/');
        path.extend_from_slice(segment);
        path
    })
}

fn before<'a>(bytes: &'a [u8], stops: &[u8]) -> &'a [u8] {
    bytes.split(|byte| stops.contains(byte)).next().unwrap_or_default()
}

fn hex(digits: Option<&[u8]>) -> Option<u32> {
    digits?.iter().try_fold(0, |sum, digit| Some(sum * 16 + char::from(*digit).to_digit(16)?))
}

/// Replaces sequences of bytes with single bytes. `replace` gets the rest of the path, and returns
/// the length of the sequence at its start and the replacement, or `None` to keep one byte.
fn rewrite(mut rest: &[u8], replace: impl Fn(&[u8]) -> Option<(usize, u8)>) -> Vec<u8> {
    let mut path = Vec::with_capacity(rest.len());
    while let Some(first) = rest.first() {
        let (length, byte) = replace(rest).unwrap_or((1, *first));
        path.push(byte);
        rest = rest.get(length..).unwrap_or_default();
    }
    path
}

fn decode_only(path: &[u8], is_decoded: fn(u8) -> bool) -> Vec<u8> {
    rewrite(path, |rest| {
        let byte = u8::try_from(hex(rest.strip_prefix(b"%")?.get(..2))?).ok()?;
        is_decoded(byte).then_some((3, byte))
    })
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for segment in segments(path) {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    join(kept)
}

/// A URL parser takes `//name/rest` for a host and a path.
fn drop_host(path: &[u8]) -> Vec<u8> {
    match path.starts_with(b"//") {
        true => join(segments(path).skip_while(|segment| segment.is_empty()).skip(1)),
        false => path.to_vec(),
    }
}

/// Parsers drop control characters and outer spaces, and Windows drops a name's final dots.
fn trim_segments(path: &[u8]) -> Vec<u8> {
    let visible: Vec<u8> = path.iter().copied().filter(|byte| !byte.is_ascii_control()).collect();
    join(segments(&visible).map(<[u8]>::trim_ascii).map(|segment| {
        let last = segment.iter().rposition(|byte| !b". ".contains(byte));
        last.map_or(segment, |last| &segment[..=last])
    }))
}

/// Converts to ASCII what some servers do: `%uXXXX`, overlong UTF-8, full-width forms, and letters
/// whose other case is ASCII.
fn fold_to_ascii(path: &[u8]) -> Vec<u8> {
    let bits = |byte: &u8, mask: u8, shift: u32| u32::from(byte & mask) << shift;
    rewrite(path, |rest| {
        let (length, point) = match rest {
            [b'%', b'u' | b'U', digits @ ..] => (6, hex(digits.get(..4))?),
            [a @ 0xc0..=0xdf, b @ 0x80..=0xbf, ..] => (2, bits(a, 0x1f, 6) | bits(b, 0x3f, 0)),
            [a @ 0xe0..=0xef, b @ 0x80..=0xbf, c @ 0x80..=0xbf, ..] => {
                (3, bits(a, 0x0f, 12) | bits(b, 0x3f, 6) | bits(c, 0x3f, 0))
            }
            _ => return None,
        };
        let ascii = match point {
            0..=0x7f => point as u8,
            0xff01..=0xff5e => (point - 0xfee0) as u8,
            0x85 | 0xa0 | 0xfeff => b' ',
            0x130 | 0x131 => b'i',
            0x17f => b's',
            0x212a => b'k',
            _ => return None,
        };
        Some((length, ascii))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::random_text;

    /// Returns the first segment after decoding once, merging slashes and resolving dots, as nginx
    /// does.
    fn first_segment(path: &str) -> Option<String> {
        let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        let mut kept = Vec::new();
        for segment in decoded.split('/') {
            match segment {
                "" | "." => {}
                ".." => drop(kept.pop()),
                _ => kept.push(segment),
            }
        }
        kept.first().map(|first| (*first).to_owned())
    }

    #[test]
    fn a_routed_path_stays_in_its_route_after_normalisation() {
        let prefixes = ["/", "/api/"].map(|path| prefix(path).unwrap().to_owned());
        let (mut random, mut routed) = (fastrand::Rng::with_seed(2), [0, 0]);
        for _ in 0..5000 {
            let pieces = "/|/|api|api/|x|..|.|%2e|%2F|%61pi|;|\\|%|%25|é|%u00";
            let path = format!("/{}", random_text(&mut random, pieces));
            if let Choice::Route(route) = choose(&prefixes, &path) {
                assert_eq!(first_segment(&path).as_deref() == Some("api"), route == 1, "{path}");
                routed[route] += 1;
            }
        }
        assert!(routed.iter().all(|count| *count > 100), "{routed:?}");
    }
}
