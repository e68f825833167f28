//! A path with all its escapes decoded, and what follows from it about the path's variants.
//!
//! A *segment* lies between two slashes of the path as it was sent, which every server honours. A
//! segment falls into *pieces* at the characters where only some servers split or cut it: `\`, `;`,
//! `?`, `#` and an escaped `/`.

use memchr::{memchr, memchr_iter, memchr2, memmem};

/// In the decoded path, this stands for each character that divides a segment into pieces.
const DIVIDER: u8 = b';';
/// The path is read in blocks of this size, and a block with nothing to decode is just copied.
const BLOCK_BYTES: usize = 16;
/// The limit on the work of decoding, in bytes of the other blocks. Copying counts an eighth as
/// much. Any path of 8 KiB fits, and most servers refuse a longer one anyway.
const MAX_WORK: usize = 9 * 1024;
/// The limit on the places inside segments where a server may split the path.
const MAX_DIVIDERS: usize = 512;
/// The limit on the pieces of a path that may hold a `..`.
const MAX_PIECES: usize = 512;

pub struct Decoded {
    bytes: Vec<u8>,
    /// How many of the segments that begin with a name are in every variant, from the start.
    kept: usize,
}

pub struct Piece<'a> {
    /// The piece without leading spaces.
    pub text: &'a [u8],
    /// The piece without final dots and spaces either. A piece such as `..` has an empty name.
    pub name: &'a [u8],
    /// Whether it is a whole segment that was sent just like this.
    pub is_as_sent: bool,
    /// Whether some variant may lack it.
    pub is_optional: bool,
}

impl Decoded {
    pub fn new(path: &[u8]) -> Result<Self, Unrouted> {
        let bytes = decode(path)?;
        if memchr_iter(DIVIDER, &bytes).count() > MAX_DIVIDERS {
            return Err(Unrouted::TooComplex);
        }
        Ok(Self { kept: kept_segments(&bytes)?, bytes })
    }

    /// Returns the shortest form of each leading segment that has the same place in every variant.
    pub fn fixed_start(&self) -> impl Iterator<Item = &[u8]> {
        let mut is_in_place = true;
        segments(&self.bytes).take(self.kept).map_while(move |segment| {
            let first = pieces_of(segment).next().filter(|_| is_in_place)?;
            is_in_place = first.len() == segment.len();
            Some(name_of(first)).filter(|name| !name.is_empty())
        })
    }

    /// Returns all pieces in order. `sent` is the path that was decoded.
    pub fn pieces<'a>(&'a self, sent: &'a [u8]) -> impl Iterator<Item = Piece<'a>> {
        let pieces = segments(&self.bytes).zip(segments(sent)).flat_map(|(segment, sent)| {
            pieces_of(segment).enumerate().map(move |(index, text)| (index, text, text == sent))
        });
        let mut kept = self.kept;
        pieces.map(move |(index, text, is_as_sent)| {
            let name = name_of(text);
            let is_kept = index == 0 && !name.is_empty() && kept > 0;
            kept -= usize::from(is_kept);
            Piece { text: text.trim_ascii_start(), name, is_as_sent, is_optional: !is_kept }
        })
    }
}

/// Whether no server changes this byte, or splits the path at it unless it is a slash.
pub fn is_plain(byte: u8) -> bool {
    byte.is_ascii_graphic() & !matches!(byte, b'%' | b'\\' | b';' | b'?' | b'#')
}

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    split(path, b'/').skip(1)
}

fn pieces_of(segment: &[u8]) -> impl Iterator<Item = &[u8]> {
    split(segment, DIVIDER)
}

/// A segment may be 64 KiB long, and `slice::split` would look at one byte at a time.
fn split(bytes: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(bytes);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = memchr(separator, bytes).unwrap_or(bytes.len());
        rest = bytes.get(end + 1..);
        Some(&bytes[..end])
    })
}

/// Parsers drop outer spaces, and Windows drops a name's final dots.
fn name_of(piece: &[u8]) -> &[u8] {
    let last = piece.iter().rposition(|byte| !matches!(byte, b'.' | b' '));
    last.map_or(&[], |last| piece[..=last].trim_ascii_start())
}

/// Counts the leading segments that no `..` can remove.
fn kept_segments(decoded: &[u8]) -> Result<usize, Unrouted> {
    // A URL parser takes `//name/rest` for a host and a path, and can be made to do so repeatedly.
    let rest = decoded.get(1..).unwrap_or_default();
    if name_of(&rest[..memchr2(b'/', DIVIDER, rest).unwrap_or(rest.len())]).is_empty() {
        return Ok(0);
    }
    let mut kept = usize::MAX;
    if memmem::find(decoded, b"..").is_none() {
        return Ok(kept);
    }
    let pieces = segments(decoded).flat_map(|segment| pieces_of(segment).enumerate());
    // This is the least depth that any variant has at the piece in hand.
    let mut depth = 0_usize;
    for (count, (index, piece)) in pieces.enumerate() {
        if count == MAX_PIECES {
            return Err(Unrouted::TooComplex);
        }
        if !name_of(piece).is_empty() {
            depth += usize::from(index == 0);
        // A longer run of dots counts, since trimming `%2e%2e.` before decoding it leaves `..`.
        } else if piece.trim_ascii_start().starts_with(b"..") {
            depth = depth.saturating_sub(1);
            kept = kept.min(depth);
        }
    }
    Ok(kept)
}

/// Decodes, folds to ASCII and drops control characters until none of those steps has any effect.
/// The sequences that they replace cannot overlap, so the order of the steps does not matter.
fn decode(path: &[u8]) -> Result<Vec<u8>, Unrouted> {
    let (mut decoded, mut work) = (Vec::with_capacity(path.len()), path.len() / 8);
    let mut is_in_escape = false;
    for block in path.chunks(BLOCK_BYTES) {
        // `all` would stop early, and so could not test many bytes in one instruction.
        let has_no_escape = block.iter().fold(true, |all, byte| all & is_plain(*byte));
        // A long run of dots needs no decoding, but trimming it is as slow.
        if has_no_escape && !is_in_escape && block != [b'.'; BLOCK_BYTES] {
            decoded.extend_from_slice(block);
            continue;
        }
        work += block.len();
        if work > MAX_WORK {
            return Err(Unrouted::TooComplex);
        }
        for byte in block {
            match byte {
                b'/' => decoded.push(b'/'),
                _ => push(&mut decoded, *byte)?,
            }
        }
        is_in_escape = decoded.iter().rev().take("%u000".len()).any(|byte| *byte == b'%');
    }
    Ok(decoded)
}

/// A replacement may complete an earlier sequence, as the `%65` in `%2%65` does.
fn push(decoded: &mut Vec<u8>, mut byte: u8) -> Result<(), Unrouted> {
    while let Some((length, replacement)) = completed_sequence(decoded, byte) {
        decoded.truncate(decoded.len() - length);
        byte = replacement;
    }
    match byte {
        // One server drops a NUL, and another takes it for the end of the path.
        0 => return Err(Unrouted::Ambiguous),
        b'/' | b'\\' | b';' | b'?' | b'#' => decoded.push(DIVIDER),
        _ if byte.is_ascii_control() => {}
        _ => decoded.push(byte),
    }
    Ok(())
}

/// If `last` completes a sequence that some server replaces, returns how many bytes of `before`
/// belong to it, and the replacement.
fn completed_sequence(before: &[u8], last: u8) -> Option<(usize, u8)> {
    let hex = |byte: u8| char::from(byte).to_digit(16);
    let bits = |byte: u8, mask: u8| u32::from(byte & mask);
    match (before, last) {
        (&[.., b'%', high], low) if low.is_ascii() => {
            Some((2, (hex(high)? << 4 | hex(low)?) as u8))
        }
        (&[.., b'%', b'u' | b'U', a, b, c], d) if d.is_ascii() => {
            Some((5, fold(hex(a)? << 12 | hex(b)? << 8 | hex(c)? << 4 | hex(d)?)?))
        }
        (&[.., a @ 0xc0..=0xdf], b @ 0x80..=0xbf) => {
            Some((1, fold(bits(a, 0x1f) << 6 | bits(b, 0x3f))?))
        }
        (&[.., a @ 0xe0..=0xef, b @ 0x80..=0xbf], c @ 0x80..=0xbf) => {
            Some((2, fold(bits(a, 0x0f) << 12 | bits(b, 0x3f) << 6 | bits(c, 0x3f))?))
        }
        _ => None,
    }
}

/// Returns what some servers make of a code point: overlong UTF-8, full-width forms, odd spaces,
/// and letters whose other case is ASCII.
fn fold(point: u32) -> Option<u8> {
    match point {
        0..=0x7f => Some(point as u8),
        0xff01..=0xff5e => Some((point - 0xfee0) as u8),
        0x85 | 0xa0 | 0xfeff => Some(b' '),
        0x130 | 0x131 => Some(b'i'),
        0x17f => Some(b's'),
        0x212a => Some(b'k'),
        _ => None,
    }
}

/// Why a path gets no route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unrouted {
    NoRoute,
    /// Some server could normalise the path into another route, or out of all routes.
    Ambiguous,
    /// Checking the path would take more work than a stranger may cause.
    TooComplex,
}
