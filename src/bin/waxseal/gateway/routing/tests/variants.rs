//! Lists a path's variants one by one, which is too slow for the gateway but easy to trust.

use std::collections::HashSet;

use percent_encoding::percent_decode;

/// Returns all that the normalisations make of a path, in any order and any number of times.
pub fn variants(path: &[u8]) -> HashSet<Vec<u8>> {
    let (mut seen, mut pending) = (HashSet::from([path.to_vec()]), vec![path.to_vec()]);
    while let Some(variant) = pending.pop() {
        let next = NORMALISATIONS.iter().map(|step| step(&variant));
        pending.extend(next.filter(|next| seen.insert(next.clone())));
    }
    seen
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
